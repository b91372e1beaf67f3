"""The path of the adaptive group lasso in a local generalised linear model, and its best point.

The objective, the grid and the criterion are those of `group_path.py`. Each point is found by the
proximal Newton method: the group lasso on the working linear model, with step halving. Neighbouring
points share one working model for as long as no linear predictor has moved far from it, and only
the chosen point is iterated to full precision.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, no_refcount, vectorised_no_refcount
from gwselect._families.base import GLMForm
from gwselect._solvers.group_lasso import (
    GroupProblem,
    Groups,
    allocate_problem,
    group_norm,
    orthonormalise,
    project,
    solve_group_lasso,
    to_columns,
)
from gwselect._solvers.group_path import (
    MOST_STEPS,
    GroupTuner,
    TunedGroups,
    allocate_walk,
    begin,
    consider,
    grid_strength,
    is_empty,
    write,
)
from gwselect._solvers.irls import GLMs, Local, allocate, linearise, load, stabilise
from gwselect._solvers.least_squares import quadratic_change
from gwselect._space.records import Data, Rows
from gwselect._space.rows import longest

# Newton's method stops when no linear predictor changes by more than this: along the path, and at
# the chosen λ. It converges quadratically, so the remaining error is about the square of that.
_ROUGH, _EXACT = 0.05, 1e-5
_MAX_STEPS = 200
# The path stops early by using each group's Wald statistic as a lower bound on the rise in deviance
# from dropping that group. In a GLM it can overstate the rise, so it is multiplied by this factor.
# That suffices if no linear predictor moves by more than 2, which is assumed and not checked.
_WALD_TRUST = 0.5


class _Expansion(NamedTuple):
    """The point about which the deviance was last expanded to second order, and θ's scales."""

    coef: Floats  # As coordinates.
    columns: Floats  # As the columns' coefficients.
    trial: Floats  # Work space for another point's.
    deviance: Floats  # A single number.
    information: float  # The mean eigenvalue of the pilot's working cross-products.
    unit: float


@vectorised_no_refcount
def _largest_change(local: Local, old: Floats, new: Floats) -> float:
    """Return the largest change in a neighbour's linear predictor; overwrites `local.score`."""
    change, largest = local.score, 0.0
    for i in range(len(change)):
        change[i] = 0.0
    for j in range(len(new)):
        column, step = local.design[j], new[j] - old[j]
        for i in range(len(change) if step else 0):
            change[i] += step * column[i]
    for i in range(len(change)):
        largest = max(largest, abs(change[i]))
    return largest


@no_refcount
def _penalty(problem: GroupProblem, coef: Floats) -> float:
    total = 0.0
    for j in range(len(problem.weights)):
        length = group_norm(coef, problem.starts, j)
        total += problem.weights[j] * length if length else 0.0
    return total


@no_refcount
def _solve(
    family: GLMForm,
    local: Local,
    problem: GroupProblem,
    last: _Expansion,
    strength: float,
    tolerance: float,
) -> float:
    """Move θ to the minimum at this λ; return the deviance there, or NaN on failure."""
    coef, size = problem.coef, problem.starts[-1]
    weight, accepted = strength * last.information * last.unit**2, True
    for _ in range(_MAX_STEPS):
        if accepted:
            solve_group_lasso(problem, strength)
        to_columns(problem, coef, last.unit, last.trial)
        if accepted and _largest_change(local, last.columns, last.trial) < tolerance:
            return last.deviance[0] + quadratic_change(local.gram, last.columns, last.trial)
        before = last.deviance[0] + weight * _penalty(problem, last.coef)
        deviance = linearise(local, family, last.trial, np.bool_(False), np.bool_(True))
        accepted = deviance + weight * _penalty(problem, coef) <= before + 1e-12 * abs(before)
        for a in range(size):
            coef[a] = coef[a] if accepted else (coef[a] + last.coef[a]) / 2
            last.coef[a] = coef[a] if accepted else last.coef[a]
        if accepted:
            last.deviance[0] = deviance
            for j in range(len(last.trial)):
                last.columns[j] = last.trial[j]
            project(local.gram, last.information, last.unit, problem)
    return np.nan


@compiled
def tuned_group_glms(
    data: Data,
    rows: Rows,
    frames: Floats,
    pilot: GLMs,
    groups: Groups,
    tuner: GroupTuner,
    out: TunedGroups,
    trace: Floats,
) -> None:
    """Write each target's best point, as `tuned_group_lasso` does.

    A target whose path fails is marked in `pilot` as not converged.
    """
    q, family = len(groups.of_column), data.family
    problem, walk = allocate_problem(q, len(groups.margins)), allocate_walk(q, len(groups.margins))
    buffer, centre, work = allocate(q + 1, longest(rows)), np.zeros(q + 1), np.empty((4, q))
    # Least squares under a log link takes steps that are not quite Newton's.
    rough, exact = (_ROUGH, _EXACT) if family.power else (_ROUGH**2, _EXACT / 100)
    for t in range(len(tuner.grams)):
        variance = tuner.variance[t]
        if not variance > 0:
            continue
        local = load(data, rows, t, frames[t], centre, buffer)
        if pilot.stabilised[t]:
            stabilise(data, rows, t, local)
        full = linearise(local, family, pilot.coef[t], np.bool_(False), np.bool_(True))
        orthonormalise(tuner.grams[t], tuner.used[t], groups, problem)
        project(local.gram, 1.0, 1.0, problem)
        information, size = 0.0, problem.starts[-1]
        for a in range(size):
            information += problem.gram[a, a] / size
        unit = np.sqrt(variance / information)
        project(local.gram, information, unit, problem)
        begin(problem, tuner, t, _WALD_TRUST, walk)
        last = _Expansion(work[0], work[1], work[2], work[3], information, unit)
        last.deviance[0] = full
        for j in range(q):
            last.coef[j], last.columns[j] = problem.coef[j], pilot.coef[t, j]
        loss = 0.0
        for step in range(MOST_STEPS):
            if is_empty(problem):
                break
            strength, tolerance = grid_strength(step), exact if len(trace) else rough
            loss = (_solve(family, local, problem, last, strength, tolerance) - full) / variance
            score = consider(problem, tuner, t, strength, loss, walk)
            if len(trace) and np.isfinite(loss):
                trace[step, 0], trace[step, 1] = strength * variance * unit, score
                to_columns(problem, problem.coef, unit, trace[step, 2:])
            elif not loss <= walk.state[2]:
                break
        best = walk.state[1]
        if best and np.isfinite(loss):
            loss = _solve(family, local, problem, last, best, exact)
        else:
            for a in range(size):
                problem.coef[a] = walk.coef[a]
        write(problem, t, unit, best * variance * unit, out)
        pilot.converged[t] = np.isfinite(loss)
