"""The share of each cause in a measure."""
