"""Weighted least squares for a block of targets: the steps that every estimator shares.

With the columns centred at each target, b = (X'WX)⁻¹ X'Wy. A reported coefficient, or the fit at x,
is a contrast c'b, whose variance is the sandwich c' (X'WX)⁻¹ M (X'WX)⁻¹ c. The middle M is X'
diag(k²a) X for kernel weights k and prior weights a, as in GWR4; or the clustered one.
"""

import numpy as np

from gwselect._arrays import Array, Floats, Mask
from gwselect._engine.records import Targets
from gwselect._solvers.least_squares import LeastSquares, least_squares, uncentre
from gwselect._space.records import Products


def solve(products: Products, wanted: Mask, x: Floats, invert: bool = False) -> LeastSquares:
    """Regress on the `wanted` leading columns, leaving out those that are aliased."""
    total, p = len(x), products.gram.shape[1] - 1
    used = np.zeros((total, p), bool)
    used[:, : wanted.shape[1]] = wanted
    coef, inverse = np.zeros((total, p)), np.zeros((total if invert else 0, p, p))
    rank, rss, leverage = np.empty(total, np.int64), np.empty(total), np.empty(total)
    squares = LeastSquares(used, coef, rank, rss, leverage, inverse)
    least_squares(products.gram, products.centre, x, squares)
    return squares


def unsolvable(products: Products, squares: LeastSquares, wanted: Mask) -> Mask:
    """Mark the targets whose rank is deficient because they have too few neighbours."""
    few = products.counts <= squares.rank
    if few.any():
        few &= (squares.rank < wanted.sum(axis=1)) | (products.counts == 0)
    return few


def with_offsets(values: Array, degree: int) -> Array:
    """Extend a value for each column to the columns' products with the coordinate offsets."""
    return np.tile(values, 3) if degree else values


def in_data_units(
    coef: Floats, centre: Floats, targets: Targets, blank: Mask
) -> tuple[Floats, Floats]:
    """Return the coefficients as reported, and the linear predictor at each target."""
    params, eta = np.empty(targets.x.shape), np.empty(len(targets))
    uncentre(coef, centre, targets.x, blank, params, eta)
    return params, eta + targets.offset


def contrasts(centre: Floats, x: Floats) -> Floats:
    """Return the columns that turn centred coefficients into the reported ones, then the fit."""
    total, p = x.shape
    columns = np.zeros((total, centre.shape[1] - 1, p + 1))
    columns[:, :p, :p] = np.eye(p)
    columns[:, :p, 0] -= centre[:, :p]
    columns[:, :p, p] = x - centre[:, :p]
    return columns


def sandwich(inverse: Floats, middle: Floats, centre: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Return the variances of the coefficients and of the fit at x, per unit of dispersion."""
    directions = inverse @ contrasts(centre, x)
    variances = np.einsum("tjc,tjc->tc", directions, middle[:, :-1, :-1] @ directions)
    np.maximum(variances, 0, out=variances)
    return variances[:, :-1], variances[:, -1]
