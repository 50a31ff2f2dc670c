"""Time-free cycles between regeneration states."""
