"""Particles that follow learned rates, and are resampled by a learned value."""
