"""Local solvers: arrays in, arrays out."""
