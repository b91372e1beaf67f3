"""Slow, plain versions of the methods, and simulated data, that the tests compare against."""

from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"
