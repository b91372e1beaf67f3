"""The Bayesian spatially varying coefficient model: arrays in, arrays out."""
