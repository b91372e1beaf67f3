"""The public model functions."""
