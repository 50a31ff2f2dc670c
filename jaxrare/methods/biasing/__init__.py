"""Failure biasing and its kin."""
