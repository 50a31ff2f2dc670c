"""Weighted particles that branch into every event, and are thinned regime by regime."""
