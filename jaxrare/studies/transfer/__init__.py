"""Paths at other values of the parameters, under a proposal that was fitted once."""
