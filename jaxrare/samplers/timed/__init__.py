"""Paths with sojourn times, to a horizon."""
