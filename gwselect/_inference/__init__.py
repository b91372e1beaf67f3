"""Statistics, intervals and tests of a fitted model: arrays in the engine's order."""
