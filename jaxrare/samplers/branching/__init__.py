"""Cycles that branch at intermediate states."""
