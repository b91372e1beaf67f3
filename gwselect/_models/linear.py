"""Weighted least squares for a block of locations: the steps that every model shares."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.neighborhoods import Products
from gwselect._engine.records import Sites
from gwselect._solvers.least_squares import least_squares, uncentre


class Solution(NamedTuple):
    """Coefficients about each location's centre; columns not `used` have zeros."""

    used: Array
    coef: Array
    rank: Array
    rss: Array
    leverage: Array
    inverse: Array


def solve(products: Products, wanted: Array, x: Array, invert: bool = False) -> Solution:
    """Regress on the `wanted` leading columns, leaving out those that are aliased."""
    total, p = len(x), products.gram.shape[1] - 1
    used = np.zeros((total, p), bool)
    used[:, : wanted.shape[1]] = wanted
    solution = Solution(
        used,
        np.zeros((total, p)),
        np.empty(total, np.int64),
        np.empty(total),
        np.empty(total),
        np.zeros((total if invert else 0, p, p)),
    )
    least_squares(products.gram, products.centre, x, *solution)
    return solution


def unsolvable(products: Products, solution: Solution, wanted: Array) -> Array:
    """Mark locations that lose a term for want of rows, rather than of variation."""
    few = products.count <= solution.rank
    if few.any():
        few &= (solution.rank < wanted.sum(axis=1)) | (products.count == 0)
    return few


def with_offsets(terms: Array, degree: int) -> Array:
    """Extend a choice of terms to their products with the coordinate offsets."""
    return np.tile(terms, 3) if degree else terms


def in_data_units(coef: Array, centre: Array, sites: Sites, blank: Array) -> tuple[Array, Array]:
    """Return the coefficients as reported, and the linear predictor at each site."""
    params, eta = np.empty(sites.x.shape), np.empty(len(sites))
    uncentre(coef, centre, sites.x, blank, params, eta)
    return params, eta + sites.offset


def contrasts(centre: Array, x: Array) -> Array:
    """Return the columns that turn centred coefficients into the reported ones, then the fit."""
    total, p = x.shape
    columns = np.zeros((total, centre.shape[1] - 1, p + 1))
    columns[:, :p, :p] = np.eye(p)
    columns[:, :p, 0] -= centre[:, :p]
    columns[:, :p, p] = x - centre[:, :p]
    return columns


def sandwich(inverse: Array, middle: Array, centre: Array, x: Array) -> tuple[Array, Array]:
    """Return the variances of the coefficients and of the fit at x, per unit of dispersion."""
    directions = inverse @ contrasts(centre, x)
    variances = np.einsum("tjc,tjc->tc", directions, middle[:, :-1, :-1] @ directions)
    np.maximum(variances, 0, out=variances)
    return variances[:, :-1], variances[:, -1]
