"""From checked observations to calibrated local models."""
