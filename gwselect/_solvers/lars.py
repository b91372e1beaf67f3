"""The exact lasso path: minimise Σ w (y - x'b)² + λ Σ penalty[j] |b[j]| for every λ.

On an active set with signs s the solution is linear, b = g - (λ/2) d, where g is least
squares on that set and d = (X'WX)⁻¹ (s · penalty). A knot is where a term enters or drops.
A penalty of 0 leaves a term free, and a penalty of infinity leaves it out.
"""

import numpy as np

from gwselect._arrays import Array
from gwselect._compile import compiled
from gwselect._solvers.least_squares import excess, extend
from gwselect._solvers.tuning import complexity


@compiled
def path_workspace(p: int) -> tuple[Array, Array, Array, Array, Array]:
    """Make room for `lasso_path`: the knots' coefficients and λ, then scratch space."""
    knots = 8 * p + 8
    return (
        np.empty((knots, p)),
        np.empty(knots),
        np.empty((p, p)),
        np.empty((4, p)),
        np.empty(p, np.int64),
    )


@compiled
def lasso_path(
    gram: Array,
    penalty: Array,
    knots: Array,
    lambdas: Array,
    factor: Array,
    scratch: Array,
    order: Array,
) -> int:
    """Write the path's knots from the emptiest model down to λ = 0; return their number."""
    p, last = len(penalty), len(gram) - 1
    sign, fit, slope, spare = scratch[0], scratch[1], scratch[2], scratch[3]
    for j in range(p):
        sign[j] = 0.0
    size, rebuild = np.int64(0), True
    changed, changed_sign, half = -1, 0.0, np.inf
    for knot in range(len(lambdas)):
        if rebuild:
            size = np.int64(0)
            for j in range(p):
                fit[j] = slope[j] = 0.0
        for j in range(0 if rebuild else changed, p if rebuild else changed + 1):
            if (sign[j] != 0 or penalty[j] == 0) and extend(
                gram, order, size, j, 0.0, factor, spare
            ):
                effect = pull = 0.0
                for b in range(size + 1):
                    effect += factor[size, b] * gram[last, order[b]]
                    pull += factor[size, b] * sign[order[b]] * penalty[order[b]]
                for b in range(size + 1):
                    fit[order[b]] += factor[size, b] * effect
                    slope[order[b]] += factor[size, b] * pull
                size += 1

        event, event_sign, event_half = -1, 0.0, 0.0
        for j in range(p if knot < len(lambdas) - 1 else 0):
            at, new_sign = 0.0, 0.0
            if sign[j] != 0:
                if fit[j] * sign[j] < 0 and j != changed:
                    at = min(abs(fit[j] / slope[j]), half)
            elif 0 < penalty[j] < np.inf:
                residual, rate = gram[last, j], 0.0
                for b in range(size):
                    residual -= gram[j, order[b]] * fit[order[b]]
                    rate += gram[j, order[b]] * slope[order[b]]
                new_sign = 1.0 if residual > 0 else -1.0
                room = penalty[j] - new_sign * rate
                if room > 0 and not (j == changed and new_sign == changed_sign):
                    at = min(abs(residual) / room, half)
            if at > event_half:
                event, event_sign, event_half = j, new_sign, at

        half = event_half
        lambdas[knot] = 2 * half
        for j in range(p):
            knots[knot, j] = 0.0 if j == event else fit[j] - half * slope[j]
        if event < 0:
            return knot + 1
        changed, changed_sign, rebuild = event, sign[event], event_sign == 0
        sign[event] = event_sign
    return len(lambdas)


@compiled
def tuned_lasso(
    grams: Array,
    pilot: Array,
    penalties: Array,
    variance: Array,
    mass: Array,
    tuning: int,
    coef: Array,
    chosen: Array,
) -> None:
    """Write each location's best knot and its λ; locations of NaN variance are passed over."""
    p = penalties.shape[1]
    knots, lambdas, factor, scratch, order = path_workspace(p)
    for t in range(len(grams)):
        if not variance[t] > 0:
            continue
        gram, penalty, full = grams[t], penalties[t], pilot[t]
        best, best_knot = np.inf, 0
        for knot in range(lasso_path(gram, penalty, knots, lambdas, factor, scratch, order)):
            df = np.int64(0)
            for j in range(p):
                df += knots[knot, j] != 0 or penalty[j] == 0
            score = complexity(df, mass[t], tuning)
            if score < best:
                score += excess(gram, knots[knot], full) / variance[t]
                if score < best:
                    best, best_knot = score, knot
        chosen[t] = lambdas[best_knot]
        for j in range(p):
            coef[t, j] = knots[best_knot, j]


@compiled
def lasso_knots(grams: Array, penalties: Array, coef: Array, chosen: Array, counts: Array) -> None:
    """Write every location's whole path; knots past its count repeat the last one."""
    knots, lambdas, factor, scratch, order = path_workspace(penalties.shape[1])
    for t in range(len(grams)):
        counts[t] = lasso_path(grams[t], penalties[t], knots, lambdas, factor, scratch, order)
        for knot in range(coef.shape[1]):
            source = min(knot, counts[t] - 1)
            chosen[t, knot] = lambdas[source]
            for j in range(coef.shape[2]):
                coef[t, knot, j] = knots[source, j]


@compiled
def interpolate(positions: Array, values: Array, at: Array, out: Array) -> None:
    """Read each location's piecewise linear path at rising points, holding it at its ends."""
    last = positions.shape[1] - 1
    for t in range(len(positions)):
        knot = 0
        for point in range(at.shape[1]):
            while knot < last and positions[t, knot + 1] <= at[t, point]:
                knot += 1
            after = min(knot + 1, last)
            span = positions[t, after] - positions[t, knot]
            share = max(at[t, point] - positions[t, knot], 0.0) / span if span > 0 else 0.0
            for j in range(values.shape[2]):
                start = values[t, knot, j]
                out[t, point, j] = start + share * (values[t, after, j] - start)
