"""Minimises a bumpy score of one positive number: scan a geometric grid, then refine its dips."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats

Score = Callable[[float], float]

SMALL = 1000  # Up to this many rows a fine grid costs next to nothing.
_TIE = 1e-11  # Scores this close differ by rounding alone.
_FEWEST_STEPS = 4
_LEAP = 4  # Steps of the grid taken at once while nothing is feasible.
_PATIENCE = 2  # Rises in a row before a hurried scan lengthens its stride.
_HOPELESS = 0.1  # A score so much above the best, and rising, ends a scan downwards.
_FLAT = 3e-4  # After such a scan, rivals this close to the best leave nothing to refine.
_BUMPS, _BUMPY_BELOW = (-3, -2, -1, 1, 2, 3), 250  # In neighbours.


class _Plan(NamedTuple):
    ratio: float  # Between neighbours on the grid.
    tolerance: float  # The relative gap at which refining stops.
    dips: int  # How many are refined, the deepest first.


def _plan(n: int, sampled: bool, fine: bool) -> _Plan:
    if n <= SMALL:
        return _Plan(1.12, 1e-4, 3) if fine else _Plan(1.25, 0.02, 2)
    return _Plan(1.7, 4e-3 if fine and not sampled else 0.07, 1)


def lowest(scores: Floats) -> int:
    """Return the position of the lowest score; of ties, the last and so the smoothest."""
    least = scores.min()
    return int(np.flatnonzero(scores <= least + _TIE * abs(least))[-1])


class _Trials:
    """Scores each value once, rounding it first if it must be `whole`."""

    def __init__(self, score: Score, whole: bool) -> None:
        self.score, self.whole = score, whole
        self.tried: dict[float, float] = {}

    def attempt(self, value: float) -> float:
        value = round(value) if self.whole else value
        if value not in self.tried:
            result = self.score(value)
            self.tried[value] = result if np.isfinite(result) else np.inf
        return self.tried[value]

    def table(self, low: float = 0, high: float = np.inf) -> tuple[Floats, Floats]:
        """Return the values tried within bounds, ascending, and their scores."""
        values = sorted(value for value in self.tried if low <= value <= high)
        return np.array(values, float), np.array([self.tried[value] for value in values])


def minimise(
    score: Score,
    low: float,
    high: float,
    whole: bool,
    scored: int,
    n: int,
    fine: bool,
    downward: bool = False,
) -> tuple[Floats, Floats]:
    """Return the candidates tried and their scores, each from `scored` of the n rows.

    Candidates lie on a lattice that depends on the bounds alone, so a change of units
    leads to the very same choice. A `fine` search suits a smooth score; with selection it
    would only chase the jumps that come when a target changes its terms.
    """
    trials, plan = _Trials(score, whole), _plan(n, scored < n, fine)
    steps = max(int(np.ceil(np.log(high / low) / np.log(plan.ratio))), _FEWEST_STEPS)
    grid = np.geomspace(low, high, steps + 1).tolist()
    if downward:
        _scan_down(trials, grid)
    else:
        _scan(trials, grid, hurry=n > SMALL)
    candidates, scores = trials.table()
    if np.isinf(scores).all():
        return candidates, scores
    padded = np.r_[np.inf, scores, np.inf]
    dips = np.flatnonzero((scores <= padded[:-2]) & (scores < padded[2:]))
    for dip in dips[np.argsort(scores[dips], kind="stable")][: plan.dips]:
        left, right = candidates[max(dip - 1, 0)], candidates[min(dip + 1, len(scores) - 1)]
        _refine(trials, left, right, plan.tolerance, _FLAT * downward)
    if whole and fine and scored == n:
        _look_over_bumps(trials, low, high, below=np.inf if n <= SMALL else _BUMPY_BELOW)
    return trials.table()


def _scan(trials: _Trials, grid: list[float], hurry: bool) -> None:
    """Try the grid from its first feasible value up."""
    last = len(grid) - 1
    position = next((i for i in range(0, last, _LEAP) if trials.attempt(grid[i]) < np.inf), last)
    while position and trials.attempt(grid[position - 1]) < np.inf:
        position -= 1
    rises, previous = 0, np.inf
    while position < last:
        current = trials.attempt(grid[position])
        rises, previous = rises + 1 if previous < current < np.inf else 0, current
        # Wide kernels cost the most, so on large data a steady climb is crossed in long strides.
        position += 2 ** max(rises - _PATIENCE, 0) if hurry else 1
    trials.attempt(grid[last])


def _scan_down(trials: _Trials, grid: list[float]) -> None:
    """Try the grid from the top, until the score is hopeless or a value is infeasible."""
    position, rises, previous, best = len(grid) - 1, 0, np.inf, np.inf
    while True:
        current = trials.attempt(grid[position])
        rises, previous, best = rises + 1 if current > previous else 0, current, min(best, current)
        hopeless = rises >= _PATIENCE and current > best + _HOPELESS * abs(best)
        if not position or hopeless or best < current == np.inf:
            return
        position = max(position - (2 if rises >= _PATIENCE else 1), 0)


def _refine(trials: _Trials, left: float, right: float, tolerance: float, flat: float) -> None:
    """Between two values, split the wider gap beside the best until both are narrow, or flat."""
    while True:
        values, scores = trials.table(left, right)
        best = lowest(scores)
        gaps = [
            (round(np.log(b / a), 9), a, b)  # Rounded, so that equal gaps tie in any units.
            for a, b in pairwise(values[max(best - 1, 0) : best + 2])
            if b / a > 1 + tolerance and (b - a > 1 or not trials.whole)
        ]
        rise = scores[max(best - 1, 0) : best + 2].max() - scores[best]
        if not gaps or rise < flat * abs(scores[best]):
            return
        _, a, b = max(gaps)
        middle = float(np.sqrt(a * b))
        trials.attempt(min(max(middle, a + 1), b - 1) if trials.whole else middle)


def _look_over_bumps(trials: _Trials, low: float, high: float, below: float) -> None:
    """Try the counts around the best until it stays: even a smooth score is bumpy among them."""
    centre = None
    while True:
        values, scores = trials.table()
        previous, centre = centre, values[lowest(scores)]
        if centre == previous or centre >= below:
            return
        for step in _BUMPS:
            trials.attempt(min(max(centre + step, low), high))
