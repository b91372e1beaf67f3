"""Intervals, tests and diagnostics, on arrays."""
