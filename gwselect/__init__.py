"""Geographically weighted regression with local variable selection."""
