"""The group lasso of Yuan and Lin (2006): minimise θ'Gθ − 2c'θ + λ Σⱼ weight[j] ‖θⱼ‖.

θⱼ holds the coordinates of group j in a basis that is orthonormal under the kernel's weights, so
its length is that of the group's fitted values, whatever the units and the coding of its columns.
The basis is also orthogonal to the group's margins: the intercept, and the terms that an
interaction contains, since it is by those that another coding changes its columns.

Block coordinate descent decides which groups are zero. It is slow among correlated groups, so each
sweep is followed by a Newton step on the others, where the objective is smooth. If those have one
column each, that step is exact.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._compile import compiled, inlined, no_refcount
from gwselect._solvers.least_squares import extend

_TOLERANCE = 1e-8  # Of a sweep's largest change, relative to the largest group.
_MAX_SWEEPS, _MAX_HALVINGS = 500, 30
_ROUNDING = 1e-13  # A fall in the objective that is too small to be confirmed.


class Groups(NamedTuple):
    """How the columns are grouped."""

    of_column: Indices
    margins: Mask  # margins[j, m] says whether group m is a margin of group j.


class GroupProblem(NamedTuple):
    """One target's problem in the orthonormal basis, its solution so far, and work space."""

    basis: Floats  # A row of the columns' coefficients for each coordinate.
    starts: Indices  # Group j has the coordinates from starts[j] up to starts[j + 1].
    gram: Floats  # G.
    weights: Floats  # 0 leaves a group unpenalised.
    curvature: Floats  # At least the largest eigenvalue of each group's block of G.
    coef: Floats  # θ.
    residual: Floats  # c − Gθ.
    factor: Floats  # Of the last Newton step's Hessian, on the coordinates in `active`.
    active: Indices
    work: Floats


@compiled
def allocate_problem(columns: int, groups: int) -> GroupProblem:
    square = columns, columns
    return GroupProblem(
        np.empty(square),
        np.empty(groups + 1, np.int64),
        np.empty(square),
        np.empty(groups),
        np.empty(groups),
        np.empty(columns),
        np.empty(columns),
        np.empty(square),
        np.empty(columns, np.int64),
        np.empty((4, columns)),
    )


@inlined
def group_norm(values: Floats, starts: Indices, j: int) -> float:
    if starts[j + 1] - starts[j] == 1:
        return abs(values[starts[j]])
    total = 0.0
    for a in range(starts[j], starts[j + 1]):
        total += values[a] * values[a]
    return np.sqrt(total)


@no_refcount
def orthonormalise(gram: Floats, used: Mask, groups: Groups, problem: GroupProblem) -> None:
    """Find each group's basis by Gram and Schmidt's method, and start from θ = 0."""
    basis, starts, factor, order = problem.basis, problem.starts, problem.factor, problem.active
    scratch, total = problem.work[0], 0
    for j in range(len(groups.margins)):
        starts[j], size = total, np.int64(0)
        for own in range(2):  # The margins come first.
            for column in range(len(used)):
                m = groups.of_column[column]
                if not (used[column] and (m == j if own else groups.margins[j, m])):
                    continue
                if not extend(gram, order, size, column, 0.0, factor, scratch):
                    continue
                if own:
                    for a in range(len(used)):
                        basis[total, a] = 0.0
                    for a in range(size + 1):
                        basis[total, order[a]] = factor[size, a]
                    problem.coef[total] = 0.0
                    total += 1
                size += 1
    starts[len(groups.margins)] = total


@no_refcount
def project(gram: Floats, divisor: float, unit: float, problem: GroupProblem) -> None:
    """Set G and c from the columns' cross-products over `divisor`, for θ in multiples of `unit`."""
    basis, starts, out, row = problem.basis, problem.starts, problem.gram, problem.work[0]
    size, last = starts[-1], len(gram) - 1
    for a in range(size):
        right = 0.0
        for column in range(last):
            row[column] = 0.0
        for column in range(last):
            if basis[a, column]:
                right += basis[a, column] * gram[last, column]
                for other in range(last):
                    row[other] += basis[a, column] * gram[column, other]
        for b in range(a + 1):
            total = 0.0
            for column in range(last):
                total += basis[b, column] * row[column]
            out[a, b] = out[b, a] = total / divisor
        problem.residual[a] = right / divisor / unit
    for a in range(size):
        for b in range(size):
            problem.residual[a] -= out[a, b] * problem.coef[b]
    for j in range(len(problem.weights)):
        # The eigenvalues lie within a Frobenius norm of their mean; for least squares all are 1.
        mean = squares = 0.0
        for a in range(starts[j], starts[j + 1]):
            mean += out[a, a] / (starts[j + 1] - starts[j])
        for a in range(starts[j], starts[j + 1]):
            for b in range(starts[j], starts[j + 1]):
                squares += (out[a, b] - mean * (a == b)) ** 2
        problem.curvature[j] = mean + np.sqrt(squares)


@no_refcount
def to_columns(problem: GroupProblem, coef: Floats, unit: float, out: Floats) -> None:
    """Write the coefficients of the columns that these coordinates stand for."""
    for column in range(len(out)):
        out[column] = 0.0
    for a in range(problem.starts[-1]):
        for column in range(len(out)):
            out[column] += unit * coef[a] * problem.basis[a, column]


@no_refcount
def _sweep(problem: GroupProblem, strength: float) -> bool:
    """Soft-threshold each group in turn; return whether none moved by more than the tolerance."""
    starts, gram, coef, residual = problem.starts, problem.gram, problem.coef, problem.residual
    target, moved, largest = problem.work[0], 0.0, 1.0
    for j in range(len(problem.weights)):
        curvature = problem.curvature[j]
        for a in range(starts[j], starts[j + 1]):
            target[a] = curvature * coef[a] + residual[a]
        length, threshold = group_norm(target, starts, j), strength * problem.weights[j] / 2
        kept = (length - threshold) / (length * curvature) if length > threshold else 0.0
        largest = max(largest, kept * length)
        for a in range(starts[j], starts[j + 1]):
            change = kept * target[a] - coef[a]
            if change:
                coef[a], moved = kept * target[a], max(moved, abs(change))
                for b in range(starts[-1]):
                    residual[b] -= gram[a, b] * change
    return moved <= _TOLERANCE * largest


@inlined
def forward_solve(factor: Floats, size: int, values: Floats) -> float:
    """Solve L x = values in place, and return x'x. The factor's diagonal holds reciprocals."""
    squares = 0.0
    for a in range(size):
        total = values[a]
        for b in range(a):
            total -= factor[a, b] * values[b]
        values[a] = total * factor[a, a]
        squares += values[a] * values[a]
    return squares


@no_refcount
def _newton_direction(problem: GroupProblem, strength: float) -> float:
    """Write the step on the non-zero groups to work[1]; return the fall that it promises, or NaN.

    Half the Hessian is G + λ weight (I − uu') / 2‖θ‖ for each group, where u = θ / ‖θ‖.
    """
    starts, coef, factor, active = problem.starts, problem.coef, problem.factor, problem.active
    packed, step, size = problem.work[0], problem.work[1], 0
    for j in range(len(problem.weights)):
        length, first = group_norm(coef, starts, j), size
        penalised = problem.weights[j] > 0
        if penalised and length == 0:
            continue
        bend = strength * problem.weights[j] / (2 * length) if penalised else 0.0
        curved = penalised and starts[j + 1] - starts[j] > 1
        for a in range(starts[j], starts[j + 1]):
            active[size], packed[size] = a, problem.residual[a] - bend * coef[a]
            for m in range(size + 1):
                total = problem.gram[a, active[m]]
                if curved and m >= first:
                    total += bend * ((m == size) - coef[a] * coef[active[m]] / (length * length))
                for b in range(m):  # A row of the Cholesky factor.
                    total -= factor[size, b] * factor[m, b]
                if m < size:
                    factor[size, m] = total * factor[m, m]
                elif total > 0:
                    factor[size, m] = 1 / np.sqrt(total)
                else:
                    return np.nan
            size += 1
    fall = forward_solve(factor, size, packed)
    for a in range(starts[-1]):
        step[a] = 0.0
    for m in range(size - 1, -1, -1):
        step[active[m]] = value = packed[m] * factor[m, m]
        for b in range(m):
            packed[b] -= factor[m, b] * value
    return fall


@no_refcount
def newton_step(problem: GroupProblem, strength: float) -> int:
    """Take a step that lowers the objective; return a group that it has set to zero, or −1."""
    starts, coef, residual, size = (
        problem.starts,
        problem.coef,
        problem.residual,
        problem.starts[-1],
    )
    step, change, product = problem.work[1], problem.work[2], problem.work[3]
    fall = _newton_direction(problem, strength)
    if not fall > 0:
        return -1
    # The penalty has a kink at zero, so the step ends where a group would pass through it.
    share, blocked = 1.0, -1
    for j in range(len(problem.weights)):
        squares = inward = 0.0
        for a in range(starts[j], starts[j + 1]):
            squares += coef[a] * coef[a]
            inward -= coef[a] * step[a]
        if problem.weights[j] > 0 and inward * share > squares:
            share, blocked = squares / inward, j
    for _ in range(_MAX_HALVINGS):
        rise = 0.0
        for j in range(len(problem.weights)):
            before = growth = 0.0
            for a in range(starts[j], starts[j + 1]):
                change[a], product[a] = -coef[a] if j == blocked else share * step[a], 0.0
                before += coef[a] * coef[a]
                growth += change[a] * (2 * coef[a] + change[a])
            if growth:  # The difference of two norms, without cancellation.
                after = np.sqrt(max(before + growth, 0.0))
                rise += strength * problem.weights[j] * growth / (after + np.sqrt(before))
        for a in range(size):
            for b in range(size if change[a] else 0):
                product[b] += problem.gram[a, b] * change[a]
        for a in range(size):
            rise += change[a] * (product[a] - 2 * residual[a])
        if rise <= 0 or share * fall < _ROUNDING:
            for a in range(size):
                coef[a] += change[a]
                residual[a] -= product[a]
            return blocked
        share, blocked = share / 2, -1
    return -1


@no_refcount
def solve_group_lasso(problem: GroupProblem, strength: float) -> None:
    """Move θ to the minimum at this λ."""
    for count in range(_MAX_SWEEPS):
        if _sweep(problem, strength) and count:
            return
        while newton_step(problem, strength) >= 0:
            pass
