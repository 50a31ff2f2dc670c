"""The cheapest parameter values that meet a target."""
