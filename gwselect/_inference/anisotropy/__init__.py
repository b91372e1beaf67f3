"""Estimates geometric anisotropy, one for the whole map, from the global model's residuals."""
