"""Exact answers for a condition over independent modules, of which there may be any number."""
