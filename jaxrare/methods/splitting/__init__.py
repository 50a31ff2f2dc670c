"""Splitting and conditional Monte Carlo."""
