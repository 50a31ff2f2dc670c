"""Timed paths with the ages of clocks in their state."""
