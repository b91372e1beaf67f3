"""Summaries, saved fits and exported tables."""
