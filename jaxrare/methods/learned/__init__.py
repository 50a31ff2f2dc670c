"""A learned value function, mode by mode."""
