"""Statistics, intervals and tests of a solved model: arrays in the engine's order."""
