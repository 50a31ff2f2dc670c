"""Zero-variance approximations."""
