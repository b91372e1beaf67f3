"""The penalised path of a local generalised linear model, tuned on its deviance.

Among values of λ that select the same terms the smallest fits best, so only the steps of the grid
at which the terms change are contenders. The quadratic approximation at the last exact solution
finds those steps, and brackets their scores, without a pass over the data. Only a contender that
could win is solved exactly. Collinear terms may leave in another order than the approximation
foresees, so among them every change is solved.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, in_place, pasted
from gwselect._solvers.elastic_net import emptying_penalty, inflation, solve_elastic_net
from gwselect._solvers.irls import GLMs, Local, cold_start, load, make_room, newton, stabilise
from gwselect._solvers.least_squares import quadratic_change
from gwselect._solvers.tuning import GRID, Tuned, Tuner, complexity, count_terms, grid_penalty
from gwselect._space.records import Data, Rows
from gwselect._space.rows import longest

_MOST_STEPS = 50
_STEP = 0.1  # The relative change in λ between steps of the grid.
_COLLINEAR = 4.0  # A variance inflation.


class _Path(NamedTuple):
    """One target's penalties, and the criterion along them."""

    penalty: Floats
    largest: float  # λ at step 0, where every penalised term is out.
    l1_ratio: float
    dispersion: float
    mass: float
    tuning: int


@in_place
def _same_signs(first: Floats, second: Floats, penalty: Floats) -> bool:
    differences = 0
    for j in range(len(first)):
        differences += penalty[j] > 0 and np.sign(first[j]) != np.sign(second[j])
    return differences == 0


@in_place
def _copy(source: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = source[j]


@in_place
def _charge(path: _Path, coef: Floats) -> float:
    return complexity(count_terms(coef, path.penalty), path.mass, path.tuning)


@in_place
def _approximate(local: Local, path: _Path, strength: float, coef: Floats) -> None:
    """Move `coef` to the quadratic approximation's solution at this λ."""
    l1, l2 = strength * path.l1_ratio, strength * (1 - path.l1_ratio)
    solve_elastic_net(local.gram, path.penalty, l1, l2, coef, local.work, local.order)


@in_place
def _moved(local: Local, solved: Floats, coef: Floats) -> float:
    """Bound the change m in any linear predictor; no working weight changes by more than eᵐ.

    The true rise in deviance is then at least 1 / (1 + m/2) of the approximate rise, and at most
    exp(m/2) times it.
    """
    moved = 0.0
    for j in range(len(coef)):
        moved += abs(coef[j] - solved[j]) * local.work[-2, j]
    return moved


@in_place
def _next_change(
    local: Local, path: _Path, step: int, current: Floats, before: Floats, after: Floats
) -> int:
    """Return the first step below this one at which the terms are not those of `current`.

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


@in_place
def _ceiling(local: Local, path: _Path, full: Floats, room: Floats) -> float:
    """Return a score that some contender is sure to reach, by the approximation at `full`."""
    current, before, after = room[0], room[1], room[2]
    _copy(full, current)
    ceiling, step = _charge(path, full), np.int64(GRID)
    while step > 0:
        step = _next_change(local, path, step, current, before, after)
        _copy(after, current)
        # The true change may come a step later.
        _approximate(local, path, grid_penalty(path.largest, max(step - 1, 0)), after)
        lost = quadratic_change(local.gram, full, after) / path.dispersion
        most = lost * np.exp(_moved(local, full, after) / 2)
        ceiling = min(ceiling, most + _charge(path, current))
        if lost > ceiling:
            break
    return ceiling


@in_place
def _is_behind(coef: Floats, current: Floats, penalty: Floats) -> bool:
    """Whether `coef` lies on the near side of the change that ends the terms of `current`."""
    more = count_terms(coef, penalty) > count_terms(current, penalty)
    return more or _same_signs(coef, current, penalty)


@in_place
def _surely_behind(
    local: Local, path: _Path, strength: float, current: Floats, solved: Floats, spare: Floats
) -> bool:
    """Whether the approximation at `solved`, a step away, leaves no doubt of that at this λ."""
    _copy(solved, spare)
    _approximate(local, path, strength, spare)
    if not _is_behind(spare, current, path.penalty):
        return False
    _approximate(local, path, strength * (1 + _STEP * _moved(local, solved, spare)), spare)
    return _is_behind(spare, current, path.penalty)


@pasted
def _solve(data: Data, local: Local, penalty: Floats, l1: float, l2: float, coef: Floats) -> float:
    """Move `coef` to the exact solution, and return its deviance."""
    return newton(data, local, penalty, l1, l2, np.int64(_MOST_STEPS), coef, np.bool_(True))


@pasted
def _fit_null(data: Data, local: Local, penalty: Floats, free: Floats, null: Floats) -> float:
    """Fit the free terms alone, and return the deviance."""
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
    room, centre, spare = make_room(p + 1, longest(rows)), np.zeros(p + 1), np.empty((5, p))
    # `current` has the terms before the next change; `solved` is the last exact solution.
    current, probe, ahead, solved, null = spare[0], spare[1], spare[2], spare[3], spare[4]
    for t in range(len(penalties)):
        if not dispersion[t] > 0:
            continue
        local, penalty = load(data, rows, t, frames[t], centre, room), penalties[t]
        if pilot.stabilised[t]:
            stabilise(data, rows, t, local)
        of_null = _fit_null(data, local, penalty, ahead, null)
        largest = emptying_penalty(local.gram, penalty, null) / l1_ratio
        path = _Path(penalty, largest, l1_ratio, dispersion[t], mass[t], tuning)
        emptiest = _charge(path, null)
        _copy(pilot.coef[t], solved)
        full = _solve(data, local, penalty, 0.0, 0.0, solved)
        _copy(solved, coef[t])
        best, lost, chosen[t] = _charge(path, solved), 0.0, 0.0
        step = last_solved = np.int64(GRID if largest > 0 else 0)
        of_null = (of_null - full) / dispersion[t] + emptiest
        foreseeable = step > 0 and inflation(local.gram, penalty, local.work) < _COLLINEAR
        ceiling = min(_ceiling(local, path, solved, spare) if foreseeable else best, of_null)
        _copy(solved, current)
        while step > 0 and (lost + emptiest <= best or traced):
            if traced:
                step -= 1
            else:
                step = _next_change(local, path, step, current, probe, ahead)
                least = quadratic_change(local.gram, solved, probe) / dispersion[t]
                least = lost + least / (1 + _moved(local, solved, probe) / 2)
                if least + emptiest > min(best, ceiling):
                    break
                if foreseeable and step and least + _charge(path, ahead) > min(best, ceiling):
                    _copy(ahead, current)
                    continue
            # Solve here, and then at smaller λ until the change is behind.
            _copy(ahead if not traced else current, probe)
            for back in range(step, last_solved):
                strength = grid_penalty(largest, back)
                if back > step and _surely_behind(local, path, strength, current, probe, ahead):
                    break
                _approximate(local, path, strength, probe)
                l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
                worse = (_solve(data, local, penalty, l1, l2, probe) - full) / dispersion[t]
                score = worse + _charge(path, probe)
                if score <= best:
                    best, chosen[t] = score, strength
                    _copy(probe, coef[t])
                if back == step:
                    lost = worse
                    _copy(probe, solved)
                if traced:
                    trace[back, 0], trace[back, 1] = strength, score
                    _copy(probe, trace[back, 2:])
                if _is_behind(probe, current, penalty):
                    break
            _copy(solved, current)
            last_solved = step
        if of_null <= best:  # If the outcomes are all alike, the path itself is rounding error.
            chosen[t] = grid_penalty(largest, np.int64(0))
            _copy(null, coef[t])
