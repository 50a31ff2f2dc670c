"""Derivatives in the model's parameters."""
