"""The elastic net: minimise Σ w (y - x'b)² + Σ [l1 penalty[j] |b[j]| + l2 (penalty[j] b[j])²].

A penalty of 0 leaves a term free, and a penalty of infinity leaves it out.
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, pasted
from gwselect._solvers.least_squares import excess
from gwselect._solvers.tuning import (
    GRID,
    Tuned,
    Tuner,
    complexity,
    count_terms,
    grid_penalty,
    steps_to_grow,
)


@compiled
def solve_elastic_net(
    gram: Floats, penalty: Floats, l1: float, l2: float, coef: Floats, work: Floats, order: Indices
) -> bool:
    """Move `coef` to the exact minimum, by active sets; return False if the system is singular.

    With the signs fixed the minimum is one linear solve. A step that would flip a sign stops
    at zero; a term whose optimality condition fails comes in. From a neighbouring λ one solve
    usually does, however correlated the terms are. `work` is (p + 3, p) or larger.
    """
    p, last = len(penalty), len(gram) - 1
    sign, goal, pivots = p, p + 1, p + 2  # Rows of `work`, below the LDL' factor.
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
                right -= multiple * work[goal, a]
                work[size, a] = multiple
            if not pivot > 0:
                return False
            work[pivots, size], work[goal, size], order[size] = 1 / pivot, right, j
            size += 1
        step, blocked = 1.0, -1
        for a in range(size - 1, -1, -1):
            total = work[goal, a] * work[pivots, a]
            for b in range(a + 1, size):
                total -= work[b, a] * work[goal, b]
            work[goal, a] = total
            j = order[a]
            if total * work[sign, j] < 0 and coef[j] / (coef[j] - total) < step:
                step, blocked = coef[j] / (coef[j] - total), j
        for a in range(size):
            coef[order[a]] += step * (work[goal, a] - coef[order[a]])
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


@pasted
def inflation(gram: Floats, penalty: Floats, work: Floats) -> float:
    """After a solve at λ = 0, return the most that earlier terms inflate a term's variance."""
    largest, size, pivots = 1.0, 0, len(penalty) + 2
    for j in range(len(penalty)):
        if penalty[j] < np.inf:
            largest = max(largest, gram[j, j] * work[pivots, size])
            size += 1
    return largest


@compiled
def emptying_penalty(gram: Floats, penalty: Floats, null: Floats) -> float:
    """Return the least l1 that keeps every penalised term out, given the fit without them."""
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

    The fit only worsens as λ grows, and dropping a term costs at least its squared t-value,
    so the walk ends once no smaller model can win. The loss grows no faster than λ², as for
    any convex penalty, so the walk leaps the steps at which no further term can go.
    """
    (penalties, l1_ratio, variance, mass, tuning), (coef, chosen) = tuner, out
    p = penalties.shape[1]
    work, order = np.empty((p + 3, p)), np.empty(p, np.int64)
    current, free, costs = np.empty(p), np.empty(p), np.empty(p)
    for t in range(len(grams)):
        if not variance[t] > 0:
            continue
        gram, penalty, full = grams[t], penalties[t], pilot[t]
        penalised = 0
        for j in range(p):
            free[j], current[j] = 0.0 if penalty[j] == 0 else np.inf, 0.0
            if 0 < penalty[j] < np.inf:
                cost, slot = full[j] ** 2 / (inverse[t, j, j] * variance[t]), penalised
                while slot and costs[slot - 1] > cost:
                    costs[slot] = costs[slot - 1]
                    slot -= 1
                costs[slot] = cost
                penalised += 1
        solve_elastic_net(gram, free, 0.0, 0.0, current, work, order)
        largest = emptying_penalty(gram, penalty, current) / l1_ratio
        for j in range(p):
            coef[t, j] = current[j] = full[j]
        terms = count_terms(current, penalty)
        best, lost, chosen[t] = complexity(terms, mass[t], tuning), 0.0, 0.0
        step, gone = GRID, 0
        while step > 0 and gone < penalised:
            leap = steps_to_grow(np.sqrt(costs[gone] / lost)) if lost > 0 else 1
            step, hope = max(step - leap, 0), np.inf
            for dropped in range(gone + 1, penalised + 1):
                charge = complexity(terms - dropped, mass[t], tuning)
                hope = min(hope, max(lost, costs[dropped - 1]) + charge)
            if hope > best:
                break
            strength = grid_penalty(largest, step)
            l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
            solve_elastic_net(gram, penalty, l1, l2, current, work, order)
            df = count_terms(current, penalty)
            lost, gone = excess(gram, current, full) / variance[t], max(gone, terms - df)
            score = lost + complexity(df, mass[t], tuning)
            if score <= best:
                best, chosen[t] = score, strength
                for j in range(p):
                    coef[t, j] = current[j]
