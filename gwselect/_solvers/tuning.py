"""The local information criteria that choose a point on a path, and the grid of λ.

A criterion is Σ w r² / σ² + c·df, with the deviance for the sum in a GLM. For the local sample size
m, c is 2 (AIC), log m (BIC), or 2m / (m − df − 1) (AICc; Hurvich and Tsai 1989). df counts the
non-zero coefficients, as Zou, Hastie and Tibshirani (2007) justify for the lasso.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._choices import Tuning
from gwselect._compile import compiled

TUNING_NAMES: dict[Tuning, str] = {"aic": "AIC", "bic": "BIC", "aicc": "AICc"}
TUNINGS = tuple(TUNING_NAMES)  # Compiled code takes a position among these.
_AIC, _BIC = TUNINGS.index("aic"), TUNINGS.index("bic")
GRID = 100


class Tuner(NamedTuple):
    """Each target's penalties, and the criterion that picks their strength."""

    penalties: Floats  # 0 leaves a column free, and infinity leaves it out.
    l1_ratio: float
    variance: Floats  # A target where it is NaN is passed over.
    mass: Floats
    tuning: int


class Tuned(NamedTuple):
    coef: Floats  # About the local centre.
    strength: Floats  # λ.


@compiled
def count_df(coef: Floats, penalty: Floats) -> int:
    """Return the degrees of freedom: the coefficients that are unpenalised or not zero."""
    df = 0
    for j in range(len(penalty)):
        df += coef[j] != 0 or penalty[j] == 0
    return df


@compiled
def complexity(df: float, mass: float, tuning: int) -> float:
    """Return c·df, the criterion's penalty for df coefficients in a sample of size `mass`."""
    if tuning == _AIC:
        return 2.0 * df
    if tuning == _BIC:
        return np.log(mass) * df
    return 2 * df * mass / (mass - df - 1) if mass > df + 1 else 1e100 * df


@compiled
def grid_penalty(largest: float, step: int) -> float:
    """Return λ at a step of the grid, from `largest` at 0 down by 10⁻⁴; at GRID it is 0."""
    if step == 0:
        return largest * (1 + 1e-8)  # Rounding must not let the first column in.
    return largest * 10.0 ** (-4 * step / (GRID - 1)) if step < GRID else 0.0


@compiled
def steps_to_grow(factor: float) -> int:
    """Return how many whole steps of the grid multiply λ by at most `factor`; 1 if none do."""
    return int(min(np.log10(factor) * (GRID - 1) / 4, GRID)) if factor > 1.25 else 1
