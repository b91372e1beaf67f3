"""Runs a local model at many targets, and searches for a bandwidth."""
