"""Paths that are forced through an implicant of the failure condition, drawn from its diagram."""
