"""Weighted least squares from cross-products: b = (X'WX)⁻¹ X'Wy, by Cholesky factorisation.

Every solver here takes `gram`, the weighted cross-products of [X, y] with the response last. They
keep the inverse M of the Cholesky factor, (X'WX)⁻¹ = M'M, and grow it a column at a time. A column
that the earlier ones span is left out as aliased, as in R's `lm`.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._compile import compiled, no_refcount

ALIASED = 1e-11  # A pivot this small, beside the sums that it is the difference of, is noise.
EXACT_FIT = 1e-11  # Likewise a residual sum of squares, beside the total.
_CONSTANT = 1e-27  # A variance this small, beside the squared mean, is rounding in the data.


class LeastSquares(NamedTuple):
    """Coefficients about each target's centre; columns not `used` have zeros."""

    used: Mask
    coef: Floats
    rank: Indices
    rss: Floats
    leverage: Floats
    inverse: Floats


@no_refcount
def extend(
    gram: Floats,
    order: Indices,
    size: int,
    j: int,
    tolerance: float,
    factor: Floats,
    scratch: Floats,
) -> bool:
    """Add column j to the factor of order[:size], unless those columns already span it."""
    pivot = magnitude = gram[j, j]
    for a in range(size):
        total = 0.0
        for b in range(a + 1):
            total += factor[a, b] * gram[j, order[b]]
        scratch[a] = total
        pivot -= total * total
    for b in range(size):
        total = 0.0
        for a in range(b, size):
            total += scratch[a] * factor[a, b]
        factor[size, b] = -total
        magnitude += total * total * gram[order[b], order[b]]
    if not pivot > tolerance * magnitude:
        return False
    scale = 1 / np.sqrt(pivot)
    for b in range(size):
        factor[size, b] *= scale
    factor[size, size], order[size] = scale, j
    return True


@compiled
def excess_rss(gram: Floats, coef: Floats, best: Floats) -> float:
    """Return how far the residual sum of squares at `coef` lies above its minimum at `best`."""
    total = 0.0
    for j in range(len(coef)):
        inner = 0.5 * gram[j, j] * (coef[j] - best[j])
        for m in range(j):
            inner += gram[j, m] * (coef[m] - best[m])
        total += inner * (coef[j] - best[j])
    return 2 * total


@compiled
def quadratic_change(gram: Floats, old: Floats, new: Floats) -> float:
    """Return the change in the residual sum of squares from `old` to `new`."""
    change = 0.0
    for j in range(len(new)):
        slope = -2 * gram[len(gram) - 1, j]
        for m in range(len(new)):
            slope += gram[j, m] * (old[m] + new[m])
        change += slope * (new[j] - old[j])
    return change


@no_refcount
def _invert(factor: Floats, order: Indices, scratch: Floats, out: Floats) -> None:
    for a in range(len(order)):
        for b in range(a + 1):
            scratch[b] = 0.0
        for row in range(a, len(order)):
            line = factor[row]
            for b in range(a + 1):
                scratch[b] += line[a] * line[b]
        for b in range(a + 1):
            out[order[a], order[b]] = out[order[b], order[a]] = scratch[b]


@compiled
def least_squares(grams: Floats, centre: Floats, x: Floats, out: LeastSquares) -> None:
    """Solve each target's system on the columns marked in `used`, unmarking aliased ones.

    `leverage` is (x - centre)'(X'WX)⁻¹(x - centre). `coef`, and `inverse` unless it is
    empty, start at zero.
    """
    used, coef, rank, rss, leverage, inverse = out
    last, p = grams.shape[1] - 1, x.shape[1]
    factor, scratch, order = np.empty((last, last)), np.empty(last), np.empty(last, np.int64)
    for t in range(len(grams)):
        gram = grams[t]
        size = np.int64(0)
        rss[t], leverage[t] = gram[last, last], 0.0
        for j in range(last):
            used[t, j] = (
                used[t, j]
                and gram[j, j] > _CONSTANT * gram[0, 0] * centre[t, j] ** 2
                and extend(gram, order, size, j, ALIASED, factor, scratch)
            )
            if not used[t, j]:
                continue
            effect = projection = 0.0
            for b in range(size + 1):
                m = order[b]
                effect += factor[size, b] * gram[last, m]
                projection += factor[size, b] * (x[t, m] - centre[t, m] if m < p else 0.0)
            for b in range(size + 1):
                coef[t, order[b]] += factor[size, b] * effect
            rss[t] -= effect * effect
            leverage[t] += projection * projection
            size += 1
        if len(inverse):
            _invert(factor, order[:size], scratch, inverse[t])
        rank[t] = size
        if rss[t] < EXACT_FIT * gram[last, last]:
            rss[t] = 0.0


@compiled
def uncentre(
    coef: Floats, centre: Floats, x: Floats, blank: Mask, params: Floats, fitted: Floats
) -> None:
    """Write the coefficients of the uncentred columns, NaN where `blank`, and the fit at x."""
    for t in range(len(coef)):
        shift = fitted[t] = centre[t, -1]
        for j in range(x.shape[1]):
            shift -= coef[t, j] * centre[t, j]
            fitted[t] += coef[t, j] * (x[t, j] - centre[t, j])
            params[t, j] = np.nan if blank[t, j] else coef[t, j]
        params[t, 0] += shift  # Zero without an intercept, since then nothing is centred.
