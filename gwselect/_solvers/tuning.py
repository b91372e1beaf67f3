"""The local criteria that choose a point on a path, and the grid of penalties."""

import numpy as np

from gwselect._compile import compiled

TUNINGS = ("aic", "bic", "aicc")
GRID = 100


@compiled
def complexity(df: int, mass: float, tuning: int) -> float:
    """Return the criterion's charge for df coefficients in a sample of size `mass`."""
    if tuning == 0:
        return 2.0 * df
    if tuning == 1:
        return np.log(mass) * df
    return 2 * df * mass / (mass - df - 1) if mass > df + 1 else 1e100 * df


@compiled
def grid_penalty(largest: float, step: int) -> float:
    """Return λ at a step of the grid, from `largest` at 0 down by 10⁻⁴; at GRID it is 0."""
    if step == 0:
        return largest * (1 + 1e-8)  # Rounding must not let the first term in.
    return largest * 10.0 ** (-4 * step / (GRID - 1)) if step < GRID else 0.0


@compiled
def steps_to_grow(factor: float) -> int:
    """Return how many whole steps of the grid multiply λ by at most `factor`; 1 if none do."""
    return int(min(np.log10(factor) * (GRID - 1) / 4, GRID)) if factor > 1.25 else 1
