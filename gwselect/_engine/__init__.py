"""Runs a local model at many locations, and searches for a bandwidth."""
