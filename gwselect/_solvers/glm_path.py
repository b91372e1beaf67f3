"""The elastic-net path of a local generalised linear model, and its best point.

For each λ on a grid, b minimises

    D(b) + λ Σⱼ [α penalty[j] |bⱼ| + (1 − α) (penalty[j] bⱼ)²],

where D is the weighted deviance and α is `l1_ratio`. The λ with the lowest D/φ + c·df is kept. As
in glmnet (Friedman, Hastie and Tibshirani 2010), each solve is a penalised IRLS from a warm start.
Unlike there, most of the grid is never solved.

Among values of λ that select the same columns the smallest fits best, so only the steps of the grid
at which the active set changes are candidates. The quadratic approximation to D at the last exact
solution finds those steps, and bounds their scores, without a pass over the data. Only a candidate
that could win is solved exactly. Collinear columns may leave in another order than the
approximation predicts, so among them every change is solved.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, inlined, vectorised_no_refcount
from gwselect._solvers.elastic_net import inflation, lambda_max, solve_elastic_net
from gwselect._solvers.irls import GLMs, Local, allocate, cold_start, load, newton, stabilise
from gwselect._solvers.least_squares import quadratic_change
from gwselect._solvers.tuning import GRID, Tuned, Tuner, complexity, count_df, grid_penalty
from gwselect._space.records import Data, Rows
from gwselect._space.rows import longest

_MAX_STEPS = 50
_STEP = 0.1  # The relative change in λ between steps of the grid.
_COLLINEAR = 4.0  # Columns count as collinear from this variance inflation factor on.


class _Path(NamedTuple):
    """One target's penalties, and the criterion along them."""

    penalty: Floats
    largest: float  # λ at step 0, where every penalised column is out.
    l1_ratio: float
    dispersion: float
    mass: float
    tuning: int


@vectorised_no_refcount
def _same_signs(first: Floats, second: Floats, penalty: Floats) -> bool:
    differences = 0
    for j in range(len(first)):
        differences += penalty[j] > 0 and np.sign(first[j]) != np.sign(second[j])
    return differences == 0


@vectorised_no_refcount
def _copy(source: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = source[j]


@vectorised_no_refcount
def _df_penalty(path: _Path, coef: Floats) -> float:
    """Return the criterion's penalty for the degrees of freedom of `coef`."""
    return complexity(float(count_df(coef, path.penalty)), path.mass, path.tuning)


@vectorised_no_refcount
def _approximate(local: Local, path: _Path, strength: float, coef: Floats) -> None:
    """Move `coef` to the quadratic approximation's solution at this λ."""
    l1, l2 = strength * path.l1_ratio, strength * (1 - path.l1_ratio)
    solve_elastic_net(local.gram, path.penalty, l1, l2, coef, local.work, local.order)


@vectorised_no_refcount
def _eta_change(local: Local, solved: Floats, coef: Floats) -> float:
    """Bound the change m in any linear predictor between `solved` and `coef`.

    No working weight changes by more than a factor eᵐ. The true rise in deviance is then at least 1
    / (1 + m/2) of the quadratic approximation's, and at most exp(m/2) times it.
    """
    moved = 0.0
    for j in range(len(coef)):
        moved += abs(coef[j] - solved[j]) * local.work[-2, j]
    return moved


@vectorised_no_refcount
def _next_change(
    local: Local, path: _Path, step: int, current: Floats, before: Floats, after: Floats
) -> int:
    """Return the first step below this one at which the columns are not those of `current`.

    Writes the approximate solutions on both sides of the change. The values of λ that give the
    same signs are an interval, so its end can be found by bisection.
    """
    same, changed = step, -1
    _copy(current, before)
    _copy(current, after)
    while True:
        step = (same + changed) // 2 if same - changed > 1 else max(changed, 0)
        _approximate(local, path, grid_penalty(path.largest, step), after)
        if same - changed <= 1:
            return step
        if _same_signs(after, current, path.penalty):
            same = step
            _copy(after, before)
        else:
            changed = step


@vectorised_no_refcount
def _upper_bound(local: Local, path: _Path, full: Floats, buffer: Floats) -> float:
    """Return an upper bound on the best score, from the quadratic approximation at `full`."""
    current, before, after = buffer[0], buffer[1], buffer[2]
    _copy(full, current)
    upper, step = _df_penalty(path, full), np.int64(GRID)
    while step > 0:
        step = _next_change(local, path, step, current, before, after)
        _copy(after, current)
        # The true change may come a step later.
        _approximate(local, path, grid_penalty(path.largest, max(step - 1, 0)), after)
        loss = quadratic_change(local.gram, full, after) / path.dispersion
        most = loss * np.exp(_eta_change(local, full, after) / 2)
        upper = min(upper, most + _df_penalty(path, current))
        if loss > upper:
            break
    return upper


@vectorised_no_refcount
def _precedes(coef: Floats, current: Floats, penalty: Floats) -> bool:
    """Whether `coef` precedes the next change of the active set of `current`, as λ grows."""
    more = count_df(coef, penalty) > count_df(current, penalty)
    return more or _same_signs(coef, current, penalty)


@vectorised_no_refcount
def _surely_precedes(
    local: Local, path: _Path, strength: float, current: Floats, solved: Floats, work: Floats
) -> bool:
    """Whether the solution at this λ is certain to precede that change.

    It is judged by the approximation at `solved`, one step of the grid away, with λ raised by a
    margin for the approximation's error.
    """
    _copy(solved, work)
    _approximate(local, path, strength, work)
    if not _precedes(work, current, path.penalty):
        return False
    _approximate(local, path, strength * (1 + _STEP * _eta_change(local, solved, work)), work)
    return _precedes(work, current, path.penalty)


@inlined
def _solve(data: Data, local: Local, penalty: Floats, l1: float, l2: float, coef: Floats) -> float:
    """Move `coef` to the exact solution, and return its deviance."""
    return newton(data, local, penalty, l1, l2, np.int64(_MAX_STEPS), coef, np.bool_(True), 1.0)


@inlined
def _fit_null(data: Data, local: Local, penalty: Floats, free: Floats, null: Floats) -> float:
    """Fit the free columns alone, and return the deviance."""
    for j in range(len(penalty)):
        free[j] = 0.0 if penalty[j] == 0 else np.inf
    cold_start(data, local, null)
    return _solve(data, local, free, 0.0, 0.0, null)


@compiled
def tuned_glms(
    data: Data, rows: Rows, frames: Floats, pilot: GLMs, tuner: Tuner, out: Tuned, trace: Floats
) -> None:
    """Write each target's best point of the grid and its λ, walking up from λ = 0.

    If `trace` has rows, every point of the grid is solved, and its λ, score and coefficients are
    written there.
    """
    (penalties, l1_ratio, dispersion, mass, tuning), (coef, chosen) = tuner, out
    p, traced = penalties.shape[1], len(trace) > 0
    buffer, centre, work = allocate(p + 1, longest(rows)), np.zeros(p + 1), np.empty((5, p))
    # `current` has the columns before the next change; `solved` is the last exact solution.
    current, probe, ahead, solved, null = work[0], work[1], work[2], work[3], work[4]
    for t in range(len(penalties)):
        if not dispersion[t] > 0:
            continue
        local, penalty = load(data, rows, t, frames[t], centre, buffer), penalties[t]
        if pilot.stabilised[t]:
            stabilise(data, rows, t, local)
        null_score = _fit_null(data, local, penalty, ahead, null)
        largest = lambda_max(local.gram, penalty, null) / l1_ratio
        path = _Path(penalty, largest, l1_ratio, dispersion[t], mass[t], tuning)
        null_penalty = _df_penalty(path, null)
        _copy(pilot.coef[t], solved)
        full = _solve(data, local, penalty, 0.0, 0.0, solved)
        _copy(solved, coef[t])
        best, loss, chosen[t] = _df_penalty(path, solved), 0.0, 0.0
        step = last_solved = np.int64(GRID if largest > 0 else 0)
        null_score = (null_score - full) / dispersion[t] + null_penalty
        predictable = step > 0 and inflation(local.gram, penalty, local.work) < _COLLINEAR
        upper = min(_upper_bound(local, path, solved, work) if predictable else best, null_score)
        _copy(solved, current)
        while step > 0 and (loss + null_penalty <= best or traced):
            if traced:
                step -= 1
            else:
                step = _next_change(local, path, step, current, probe, ahead)
                lower = quadratic_change(local.gram, solved, probe) / dispersion[t]
                lower = loss + lower / (1 + _eta_change(local, solved, probe) / 2)
                if lower + null_penalty > min(best, upper):
                    break
                if predictable and step and lower + _df_penalty(path, ahead) > min(best, upper):
                    _copy(ahead, current)
                    continue
            # Solve exactly here, and then at smaller λ until the solution precedes the change.
            _copy(ahead if not traced else current, probe)
            for back in range(step, last_solved):
                strength = grid_penalty(largest, back)
                if back > step and _surely_precedes(local, path, strength, current, probe, ahead):
                    break
                _approximate(local, path, strength, probe)
                l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
                rise = (_solve(data, local, penalty, l1, l2, probe) - full) / dispersion[t]
                score = rise + _df_penalty(path, probe)
                if score <= best:
                    best, chosen[t] = score, strength
                    _copy(probe, coef[t])
                if back == step:
                    loss = rise
                    _copy(probe, solved)
                if traced:
                    trace[back, 0], trace[back, 1] = strength, score
                    _copy(probe, trace[back, 2:])
                if _precedes(probe, current, penalty):
                    break
            _copy(solved, current)
            last_solved = step
        if null_score <= best:  # If the outcomes are all alike, the path itself is rounding error.
            chosen[t] = grid_penalty(largest, np.int64(0))
            _copy(null, coef[t])
