"""The penalised path of a local generalised linear model, tuned on its deviance."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._compile import compiled, pasted
from gwselect._solvers.elastic_net import emptying_penalty, solve_elastic_net
from gwselect._solvers.irls import GLMs, Local, cold_start, load, make_room, newton, stabilise
from gwselect._solvers.least_squares import quadratic_change
from gwselect._solvers.tuning import GRID, Tuned, Tuner, complexity, count_terms, grid_penalty
from gwselect._space.records import Data, Rows
from gwselect._space.rows import longest


@compiled
def _same_terms(first: Floats, second: Floats) -> bool:
    differences = 0
    for j in range(len(first)):
        differences += (first[j] == 0) != (second[j] == 0)
    return differences == 0


@compiled
def _copy(source: Floats, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = source[j]


@pasted
def _largest_penalty(
    data: Data, local: Local, penalty: Floats, free: Floats, null: Floats
) -> float:
    for j in range(len(penalty)):
        free[j] = 0.0 if penalty[j] == 0 else np.inf
    cold_start(data, local, null)
    newton(data, local, free, 0.0, 0.0, np.int64(50), null)
    return emptying_penalty(local.gram, penalty, null)


@compiled
def tuned_glms(
    data: Data, rows: Rows, frames: Floats, pilot: GLMs, tuner: Tuner, out: Tuned, trace: Floats
) -> None:
    """Write each target's best point of the grid and its λ, walking up from λ = 0.

    Among values of λ that select the same terms the smallest fits best. So the walk follows
    the current quadratic approximation, which costs no pass over the data, and solves exactly
    only on both sides of each change of terms. If `trace` has rows, every point of the grid is
    solved instead, and its λ, deviance and coefficients are written there.
    """
    (penalties, l1_ratio, dispersion, mass, tuning), (coef, chosen) = tuner, out
    p = penalties.shape[1]
    room, centre = make_room(p + 1, longest(rows)), np.zeros(p + 1)
    current, ahead, probe, steps = np.empty(p), np.empty(p), np.empty(p), np.int64(50)
    for t in range(len(penalties)):
        if not dispersion[t] > 0:
            continue
        local, penalty = load(data, rows, t, frames[t], centre, room), penalties[t]
        if pilot.stabilised[t]:
            stabilise(data, rows, t, local)
        largest = _largest_penalty(data, local, penalty, ahead, probe) / l1_ratio
        emptiest = complexity(count_terms(probe, penalty), mass[t], tuning)
        _copy(pilot.coef[t], current)
        full = newton(data, local, penalty, 0.0, 0.0, steps, current)
        _copy(current, coef[t])
        best = complexity(count_terms(current, penalty), mass[t], tuning)
        lost, chosen[t], solved = 0.0, 0.0, GRID if largest > 0 else 0
        while solved > 0 and (lost + emptiest <= best or len(trace)):
            _copy(current, ahead)
            step = solved
            while step > 0 and _same_terms(ahead, current):
                step -= 1
                strength = grid_penalty(largest, step)
                l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
                solve_elastic_net(local.gram, penalty, l1, l2, ahead, local.work, local.order)
                if len(trace):
                    break
            foreseen = lost + quadratic_change(local.gram, current, ahead) / dispersion[t]
            if foreseen > 4 * (best - emptiest) + 20 and not len(trace):
                break
            _copy(ahead, probe)
            for back in range(step, solved):
                strength = grid_penalty(largest, back)
                l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio)
                solve_elastic_net(local.gram, penalty, l1, l2, probe, local.work, local.order)
                worse = (newton(data, local, penalty, l1, l2, steps, probe) - full) / dispersion[t]
                score = worse + complexity(count_terms(probe, penalty), mass[t], tuning)
                if score <= best:
                    best, chosen[t] = score, strength
                    _copy(probe, coef[t])
                if back == step:
                    lost = worse
                    _copy(probe, ahead)
                if len(trace):
                    trace[back, 0], trace[back, 1] = strength, score
                    _copy(probe, trace[back, 2:])
                if _same_terms(probe, current):
                    break
            _copy(ahead, current)
            solved = step
