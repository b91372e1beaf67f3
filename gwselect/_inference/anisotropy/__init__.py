"""Estimates one stretch of the map from the global model's residuals."""
