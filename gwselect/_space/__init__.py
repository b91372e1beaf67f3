"""Distances, neighbours, kernels and kernel-weighted sums."""
