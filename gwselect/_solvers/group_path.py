"""The path of the adaptive group lasso, and its best point (Brooks, Zhu and Lu, arXiv 1411.5725).

For each λ on a grid, ζ minimises D(ζ) + λ Σⱼ ‖ζⱼ‖ / ‖γⱼ‖², where D is the weighted sum of squares
or deviance, γ is the fit without a penalty, and the norms are those of `group_lasso.py`. The λ with
the lowest D/σ² + c·df is kept. A group of pⱼ columns that is not zero has 1 + (pⱼ − 1) ‖ζⱼ‖/‖γⱼ‖
degrees of freedom, as in Yuan and Lin (2006).

θ is measured in standard errors. A group that is uncorrelated with the others then becomes zero at
λ = 2t³, where t² is its Wald statistic. A grid of so many decades below the strongest group's λ
could thus end before it reached the doubtful ones. So the grid rises from a fixed small t.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._compile import compiled, inlined, no_refcount
from gwselect._solvers.group_lasso import (
    GroupProblem,
    Groups,
    allocate_problem,
    forward_solve,
    group_norm,
    newton_step,
    orthonormalise,
    project,
    solve_group_lasso,
    to_columns,
)
from gwselect._solvers.tuning import complexity

_LEAST_STRENGTH = 0.5  # It drops a group whose t is 0.63, which no criterion would keep.
_GROWTH = 10 ** (1 / 16)  # A step is 5% in t, as in the elastic net's grid.
MOST_STEPS = 500  # They reach t = 10¹⁰.


class GroupTuner(NamedTuple):
    """Each target's cross-products and columns, and the criterion that picks its λ."""

    grams: Floats  # Under the kernel and prior weights, in a GLM too.
    used: Mask
    free: Mask  # The groups that are not penalised.
    variance: Floats  # A target where it is NaN is passed over.
    mass: Floats
    tuning: int


class TunedGroups(NamedTuple):
    coef: Floats  # About the local centre.
    strength: Floats  # λ.
    kept: Mask  # The groups that are unpenalised, or not zero.
    df: Floats


class Walk(NamedTuple):
    """What a walk along one path knows of the pilot, and its best point so far."""

    pilot: Floats
    wald: Floats  # A lower bound on the rise in D/σ² from dropping each group.
    coef: Floats
    state: Floats  # The best score, its λ, and a loss above which no point can be better.


@compiled
def allocate_walk(columns: int, groups: int) -> Walk:
    return Walk(np.empty(columns), np.empty(groups), np.empty(columns), np.empty(3))


@no_refcount
def _df(problem: GroupProblem) -> float:
    df, starts = 0.0, problem.starts
    for j in range(len(problem.weights)):
        size, length = starts[j + 1] - starts[j], group_norm(problem.coef, starts, j)
        if problem.weights[j] == 0:
            df += size
        elif length:
            df += 1 + (size - 1) * length * np.sqrt(problem.weights[j]) if size > 1 else 1
    return df


@no_refcount
def begin(problem: GroupProblem, tuner: GroupTuner, t: int, trust: float, walk: Walk) -> None:
    """Solve at λ = 0, and weigh the groups. The Wald statistics are multiplied by `trust`."""
    starts, size, direction = problem.starts, problem.starts[-1], problem.work[0]
    for j in range(len(problem.weights)):
        problem.weights[j] = 0.0
    newton_step(problem, 0.0)
    for a in range(size):
        walk.pilot[a] = walk.coef[a] = problem.coef[a]
    for j in range(len(problem.weights)):
        if tuner.free[t, j]:
            continue
        length = group_norm(problem.coef, starts, j)
        for a in range(size):
            direction[a] = problem.coef[a] / length if starts[j] <= a < starts[j + 1] else 0.0
        # This tests the group along γⱼ alone, which is all that a bound on its norm needs.
        variance = forward_solve(problem.factor, size, direction)
        problem.weights[j] = 1 / length**2
        walk.wald[j] = trust * length**2 / variance if length and variance > 0 else 0.0
    score = complexity(float(size), tuner.mass[t], tuner.tuning)
    walk.state[0], walk.state[1], walk.state[2] = score, 0.0, score


@inlined
def grid_strength(step: int) -> float:
    return _LEAST_STRENGTH * _GROWTH**step


@no_refcount
def is_empty(problem: GroupProblem) -> bool:
    """Whether every penalised group is zero, so that the path has ended."""
    for j in range(len(problem.weights)):
        if problem.weights[j] > 0 and group_norm(problem.coef, problem.starts, j) > 0:
            return False
    return True


@no_refcount
def consider(
    problem: GroupProblem, tuner: GroupTuner, t: int, strength: float, loss: float, walk: Walk
) -> float:
    """Return the score of the present solution, and keep that solution if it is the best.

    The score is `loss` plus a penalty on df, where `loss` is the rise in D/σ² over the fit without
    a penalty. The loss only grows with λ, so the path can stop once it passes a limit L beyond
    which no point can beat the best score. L is tightened here: while the loss is under L, a group
    whose Wald statistic W exceeds L keeps at least 1 − √(L/W) of its norm. That gives a lower bound
    on df, and the new L is the best score less the penalty on that bound.
    """
    state, starts = walk.state, problem.starts
    score = loss + complexity(_df(problem), tuner.mass[t], tuner.tuning)
    if score <= state[0]:
        state[0], state[1] = score, strength
        for a in range(starts[-1]):
            walk.coef[a] = problem.coef[a]
    least_df = 0.0
    for j in range(len(problem.weights)):
        size = starts[j + 1] - starts[j]
        if problem.weights[j] == 0:
            least_df += size
        elif walk.wald[j] > state[2]:
            least_df += size - (size - 1) * np.sqrt(state[2] / walk.wald[j]) if size > 1 else 1
    state[2] = max(state[0] - complexity(least_df, tuner.mass[t], tuner.tuning), 0.0)
    return score


@no_refcount
def write(problem: GroupProblem, t: int, unit: float, strength: float, out: TunedGroups) -> None:
    """Write the present solution as target t's."""
    to_columns(problem, problem.coef, unit, out.coef[t])
    out.strength[t], out.df[t] = strength, _df(problem)
    for j in range(len(problem.weights)):
        out.kept[t, j] = problem.weights[j] == 0 or group_norm(problem.coef, problem.starts, j) > 0


@compiled
def tuned_group_lasso(groups: Groups, tuner: GroupTuner, out: TunedGroups, trace: Floats) -> None:
    """Write each target's best point for least squares, walking up from λ = 0.

    If `trace` has rows, the whole path is solved, and each λ, score and coefficients are written
    there.
    """
    shape = len(groups.of_column), len(groups.margins)
    problem, walk = allocate_problem(*shape), allocate_walk(*shape)
    for t in range(len(tuner.grams)):
        if not tuner.variance[t] > 0:
            continue
        unit = np.sqrt(tuner.variance[t])
        orthonormalise(tuner.grams[t], tuner.used[t], groups, problem)
        project(tuner.grams[t], 1.0, unit, problem)
        begin(problem, tuner, t, 1.0, walk)
        for step in range(MOST_STEPS):
            if is_empty(problem):
                break
            strength, loss = grid_strength(step), 0.0
            solve_group_lasso(problem, strength)
            for a in range(problem.starts[-1]):
                loss += (walk.pilot[a] - problem.coef[a]) * problem.residual[a]
            score = consider(problem, tuner, t, strength, loss, walk)
            if len(trace):
                trace[step, 0], trace[step, 1] = strength * unit**3, score
                to_columns(problem, problem.coef, unit, trace[step, 2:])
            elif loss > walk.state[2]:
                break
        for a in range(problem.starts[-1]):
            problem.coef[a] = walk.coef[a]
        write(problem, t, unit, walk.state[1] * unit**3, out)
