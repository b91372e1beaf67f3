"""The elastic net: minimise Σ w (y - x'b)² + Σ [l1 penalty[j] |b[j]| + l2 (penalty[j] b[j])²].

A penalty of 0 leaves a column unpenalised, and a penalty of infinity leaves it out. The objective
is that of Zou and Hastie (2005), with a weight for each column. It is solved exactly from the
cross-products by an active-set method, close to that of Osborne, Presnell and Turlach (2000).
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, inlined
from gwselect._solvers.least_squares import excess_rss
from gwselect._solvers.tuning import (
    GRID,
    Tuned,
    Tuner,
    complexity,
    count_df,
    grid_penalty,
    steps_to_grow,
)


@compiled
def solve_elastic_net(
    gram: Floats, penalty: Floats, l1: float, l2: float, coef: Floats, work: Floats, order: Indices
) -> bool:
    """Move `coef` to the exact minimum, by active sets; return False if the system is singular.

    With the signs fixed the minimum is one linear solve. A step that would flip a sign stops
    at zero; a column whose optimality condition fails comes in. From a neighbouring λ one solve
    usually does, however correlated the columns are. `work` is (p + 3, p) or larger.
    """
    p, last = len(penalty), len(gram) - 1
    sign, solution, pivots = p, p + 1, p + 2  # Rows of `work`, below the LDL' factor.
    for j in range(p):
        coef[j] = coef[j] if penalty[j] < np.inf else 0.0
        work[sign, j] = np.sign(coef[j]) if l1 > 0 and penalty[j] > 0 else 0.0
    for _ in range(20 * p + 20):
        size = 0
        for j in range(p):
            if not (work[sign, j] != 0 or penalty[j] == 0 or (l1 == 0 and penalty[j] < np.inf)):
                continue
            pivot = gram[j, j] + l2 * penalty[j] * penalty[j]
            right = gram[last, j] - 0.5 * l1 * penalty[j] * work[sign, j]
            for a in range(size):
                total = gram[j, order[a]]
                for b in range(a):
                    total -= work[a, b] * work[size, b]
                work[size, a] = total
            for a in range(size):
                multiple = work[size, a] * work[pivots, a]
                pivot -= multiple * work[size, a]
                right -= multiple * work[solution, a]
                work[size, a] = multiple
            if not pivot > 0:
                return False
            work[pivots, size], work[solution, size], order[size] = 1 / pivot, right, j
            size += 1
        step, blocked = 1.0, -1
        for a in range(size - 1, -1, -1):
            total = work[solution, a] * work[pivots, a]
            for b in range(a + 1, size):
                total -= work[b, a] * work[solution, b]
            work[solution, a] = total
            j = order[a]
            if total * work[sign, j] < 0 and coef[j] / (coef[j] - total) < step:
                step, blocked = coef[j] / (coef[j] - total), j
        for a in range(size):
            coef[order[a]] += step * (work[solution, a] - coef[order[a]])
        if blocked >= 0:
            coef[blocked] = work[sign, blocked] = 0.0
            if step == 0:  # It came in on a violation no larger than rounding.
                return True
            continue

        worst, entering, entering_sign = 1 + 1e-10, -1, 0.0
        for j in range(p if l1 > 0 else 0):
            if work[sign, j] == 0 and 0 < penalty[j] < np.inf:
                residual = gram[last, j]
                for a in range(size):
                    residual -= gram[j, order[a]] * coef[order[a]]
                ratio = 2 * abs(residual) / (l1 * penalty[j])
                if ratio > worst:
                    worst, entering, entering_sign = ratio, j, np.sign(residual)
        if entering < 0:
            return True
        work[sign, entering] = entering_sign
    return True


@inlined
def inflation(gram: Floats, penalty: Floats, work: Floats) -> float:
    """After a solve at λ = 0, return the largest variance inflation factor.

    Each column's is taken with respect to the columns before it, as the pivots give it.
    """
    largest, size, pivots = 1.0, 0, len(penalty) + 2
    for j in range(len(penalty)):
        if penalty[j] < np.inf:
            largest = max(largest, gram[j, j] * work[pivots, size])
            size += 1
    return largest


@compiled
def lambda_max(gram: Floats, penalty: Floats, null: Floats) -> float:
    """Return the least l1 that keeps every penalised column out, given the fit without them."""
    largest = 0.0
    for j in range(len(penalty)):
        if 0 < penalty[j] < np.inf:
            residual = gram[len(gram) - 1, j]
            for m in range(len(penalty)):
                residual -= gram[j, m] * null[m]
            largest = max(largest, 2 * abs(residual) / penalty[j])
    return largest


@compiled
def tuned_elastic_net(
    grams: Floats, pilot: Floats, inverse: Floats, tuner: Tuner, out: Tuned
) -> None:
    """Write each target's best point of the grid and its λ, walking up from λ = 0.

    The loss is the rise in the residual sum of squares over the pilot's, divided by σ². It only
    grows with λ, and dropping a column raises it to at least that column's squared t value. So the
    walk ends once no smaller model can have a lower criterion. The loss grows no faster than λ², as
    for any convex penalty, so the walk skips the steps at which no further column can drop out.
    """
    (penalties, l1_ratio, variance, mass, tuning), (coef, chosen) = tuner, out
    p = penalties.shape[1]
    work, order = np.empty((p + 3, p)), np.empty(p, np.int64)
    current, free, t_squares = np.empty(p), np.empty(p), np.empty(p)
    for t in range(len(grams)):
        if not variance[t] > 0:
            continue
        gram, penalty, full = grams[t], penalties[t], pilot[t]
        penalised = 0
        for j in range(p):
            free[j], current[j] = 0.0 if penalty[j] == 0 else np.inf, 0.0
            if 0 < penalty[j] < np.inf:
                t_square, slot = full[j] ** 2 / (inverse[t, j, j] * variance[t]), penalised
                while slot and t_squares[slot - 1] > t_square:
                    t_squares[slot] = t_squares[slot - 1]
                    slot -= 1
                t_squares[slot] = t_square
                penalised += 1
        solve_elastic_net(gram, free, 0.0, 0.0, current, work, order)
        largest = lambda_max(gram, penalty, current) / l1_ratio
        for j in range(p):
            coef[t, j] = current[j] = full[j]
        full_df = count_df(current, penalty)
        best, loss, chosen[t] = complexity(float(full_df), mass[t], tuning), 0.0, 0.0
        step, n_out = GRID, 0
        while step > 0 and n_out < penalised:
            skip = steps_to_grow(np.sqrt(t_squares[n_out] / loss)) if loss > 0 else 1
            step, bound = max(step - skip, 0), np.inf
            for dropped in range(n_out + 1, penalised + 1):
                df_penalty = complexity(float(full_df - dropped), mass[t], tuning)
                bound = min(bound, max(loss, t_squares[dropped - 1]) + df_penalty)
            if bound > best:
                break
            strength = grid_penalty(largest, step)
            l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
            solve_elastic_net(gram, penalty, l1, l2, current, work, order)
            df = count_df(current, penalty)
            loss, n_out = excess_rss(gram, current, full) / variance[t], max(n_out, full_df - df)
            score = loss + complexity(float(df), mass[t], tuning)
            if score <= best:
                best, chosen[t] = score, strength
                for j in range(p):
                    coef[t, j] = current[j]
