"""The exact lasso path: minimise Σ w (y - x'b)² + λ Σ penalty[j] |b[j]| for every λ.

This is least angle regression with the lasso modification (Efron, Hastie, Johnstone and Tibshirani
2004), on cross-products. On an active set with signs s the solution is linear in λ: b = g - (λ/2)
d, where g is least squares on that set and d = (X'WX)⁻¹ (s · penalty). A knot is a λ at which a
column enters or drops. A penalty of 0 leaves a column unpenalised, and a penalty of infinity leaves
it out.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, inlined, no_refcount
from gwselect._solvers.least_squares import excess_rss, extend
from gwselect._solvers.tuning import Tuned, Tuner, complexity, count_df

_KNOTS_PER_COLUMN = 8  # A path has one per column, and two more for each of its rare drops.
_NONE = -1


class _Active(NamedTuple):
    """The columns in the model between two knots, where b = fit - (λ/2) slope."""

    order: Indices  # In the order in which they entered `factor`.
    factor: Floats  # See `least_squares`.
    sign: Floats  # 0 for a column that is out, or free.
    fit: Floats
    slope: Floats
    scratch: Floats


@inlined
def _allocate(p: int) -> tuple[Floats, Floats, _Active]:
    """Allocate the knots' coefficients, their λ, and the active set."""
    most, rows = _KNOTS_PER_COLUMN * (p + 1), np.empty((4, p))
    active = _Active(np.empty(p, np.int64), np.empty((p, p)), rows[0], rows[1], rows[2], rows[3])
    return np.empty((most, p)), np.empty(most), active


@inlined
def _enter(gram: Floats, penalty: Floats, active: _Active, size: int, j: int) -> int:
    """Add column j to the `size` active ones, unless they span it; return their new number."""
    order, factor, sign, fit, slope, scratch = active
    if not extend(gram, order, size, j, 0.0, factor, scratch):
        return size
    # The factor's new row m adds m m' to (X'WX)⁻¹, so both vectors move along m.
    effect = shrinkage = 0.0
    for b in range(size + 1):
        effect += factor[size, b] * gram[len(gram) - 1, order[b]]
        shrinkage += factor[size, b] * sign[order[b]] * penalty[order[b]]
    for b in range(size + 1):
        fit[order[b]] += factor[size, b] * effect
        slope[order[b]] += factor[size, b] * shrinkage
    return size + 1


@inlined
def _next_change(
    gram: Floats, penalty: Floats, active: _Active, size: int, j: int
) -> tuple[float, float]:
    """Return the λ/2 at which column j would enter or drop, or 0 for never; and its sign then."""
    order, _, sign, fit, slope, _ = active
    half = new_sign = 0.0
    if sign[j] * fit[j] < 0:  # It is heading for the other side of zero.
        half = abs(fit[j] / slope[j])
    elif sign[j] == 0 and 0 < penalty[j] < np.inf:
        # Its product with the residuals is residual + (λ/2) rate. It enters when that
        # reaches ± (λ/2) penalty.
        residual, rate = gram[len(gram) - 1, j], 0.0
        for b in range(size):
            residual -= gram[j, order[b]] * fit[order[b]]
            rate += gram[j, order[b]] * slope[order[b]]
        new_sign = 1.0 if residual > 0 else -1.0
        gap = penalty[j] - new_sign * rate
        half = abs(residual) / gap if gap > 0 else 0.0
    return half, new_sign


@no_refcount
def _path(gram: Floats, penalty: Floats, knots: Floats, lambdas: Floats, active: _Active) -> int:
    """Write the path's knots from the emptiest model down to λ = 0; return their number."""
    p, sign, fit, slope = len(penalty), active.sign, active.fit, active.slope
    for j in range(p):
        sign[j] = 0.0
    size, half = np.int64(0), np.inf
    changed, old_sign = _NONE, 0.0  # The column that changed at the last knot, and its sign before.
    for knot in range(len(lambdas)):
        # Bring the active set up to date. The factor can only grow, so after a drop it is rebuilt.
        rebuild = changed == _NONE or old_sign != 0
        if rebuild:
            size = np.int64(0)
            for j in range(p):
                fit[j] = slope[j] = 0.0
        for j in range(p):
            if (sign[j] != 0 or penalty[j] == 0) and (rebuild or j == changed):
                size = _enter(gram, penalty, active, size, j)

        # The next knot is the first change as λ falls. If the arrays are full, end at λ = 0.
        first, first_sign, first_half = _NONE, 0.0, 0.0
        for j in range(p if knot < len(lambdas) - 1 else 0):
            at, new_sign = _next_change(gram, penalty, active, size, j)
            undoes = j == changed and new_sign == old_sign  # Only rounding could ask for that.
            if min(at, half) > first_half and not undoes:
                first, first_sign, first_half = j, new_sign, min(at, half)

        half = first_half
        lambdas[knot] = 2 * half
        for j in range(p):
            knots[knot, j] = 0.0 if j == first else fit[j] - half * slope[j]
        if first == _NONE:
            return knot + 1
        changed, old_sign = first, sign[first]
        sign[first] = first_sign
    return len(lambdas)


@compiled
def tuned_lasso(grams: Floats, pilot: Floats, tuner: Tuner, out: Tuned) -> None:
    """Write each target's best knot and its λ."""
    (penalties, _, variance, mass, tuning), (coef, chosen) = tuner, out
    p = penalties.shape[1]
    knots, lambdas, active = _allocate(p)
    for t in range(len(grams)):
        if not variance[t] > 0:
            continue
        gram, penalty, full = grams[t], penalties[t], pilot[t]
        best, best_knot = np.inf, 0
        for knot in range(_path(gram, penalty, knots, lambdas, active)):
            score = complexity(float(count_df(knots[knot], penalty)), mass[t], tuning)
            if score < best:  # Otherwise the knot cannot win, whatever its residuals.
                score += excess_rss(gram, knots[knot], full) / variance[t]
                if score < best:
                    best, best_knot = score, knot
        chosen[t] = lambdas[best_knot]
        for j in range(p):
            coef[t, j] = knots[best_knot, j]


@compiled
def lasso_knots(
    grams: Floats, penalties: Floats, coef: Floats, chosen: Floats, counts: Indices
) -> None:
    """Write every target's whole path; knots past its count repeat the last one."""
    knots, lambdas, active = _allocate(penalties.shape[1])
    for t in range(len(grams)):
        counts[t] = _path(grams[t], penalties[t], knots, lambdas, active)
        for knot in range(coef.shape[1]):
            source = min(knot, counts[t] - 1)
            chosen[t, knot] = lambdas[source]
            for j in range(coef.shape[2]):
                coef[t, knot, j] = knots[source, j]


@compiled
def interpolate(positions: Floats, values: Floats, at: Floats, out: Floats) -> None:
    """Read each target's piecewise linear path at rising points, holding it at its ends."""
    last = positions.shape[1] - 1
    for t in range(len(positions)):
        knot = 0
        for point in range(at.shape[1]):
            while knot < last and positions[t, knot + 1] <= at[t, point]:
                knot += 1
            after = min(knot + 1, last)
            width = positions[t, after] - positions[t, knot]
            share = max(at[t, point] - positions[t, knot], 0.0) / width if width > 0 else 0.0
            for j in range(values.shape[2]):
                start = values[t, knot, j]
                out[t, point, j] = start + share * (values[t, after, j] - start)
