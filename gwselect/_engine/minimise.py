"""Minimises a score of one positive number that may have many local minima.

A geometric grid is scanned, and the best few local minima are refined by bisection on the log
scale. Golden-section search, the usual choice in GWR programs, assumes a single minimum, which
bandwidth criteria often lack.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats

Score = Callable[[float], float]

SMALL = 1000  # Up to this many rows a fine grid costs next to nothing.
_TIE = 1e-11  # Scores this close differ by rounding alone.
_MIN_STEPS = 4
_SKIP = 4  # Steps of the grid taken at once while nothing is feasible.
_PATIENCE = 2  # Rises in a row after which a scan of large data lengthens its step.
_STOP_ABOVE = 0.1  # A score so much above the best, and rising, ends a scan downwards.
_FLAT = 3e-4  # After such a scan, refining stops once both neighbours are this close to the best.
# The counts of neighbours tried around the best; on large data, only if the best is below the
# limit.
_NEARBY, _NEARBY_LIMIT = (-3, -2, -1, 1, 2, 3), 250


class _Plan(NamedTuple):
    ratio: float  # Between neighbours on the grid.
    tolerance: float  # The relative gap at which refining stops.
    minima: int  # How many local minima are refined, the lowest first.


def _plan(n: int, sampled: bool, fine: bool) -> _Plan:
    if n <= SMALL:
        return _Plan(1.12, 1e-4, 3) if fine else _Plan(1.25, 0.02, 2)
    return _Plan(1.7, 4e-3 if fine and not sampled else 0.07, 1)


def lowest(scores: Floats) -> int:
    """Return the position of the lowest score; of ties, the last and so the smoothest."""
    least = scores.min()
    return int(np.flatnonzero(scores <= least + _TIE * abs(least))[-1])


class _Trials:
    """Scores each value once, rounding it first if it must be `integer`."""

    def __init__(self, score: Score, integer: bool) -> None:
        self.score, self.integer = score, integer
        self.tried: dict[float, float] = {}

    def evaluate(self, value: float) -> float:
        value = round(value) if self.integer else value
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
    integer: bool,
    scored: int,
    n: int,
    fine: bool,
    downward: bool = False,
) -> tuple[Floats, Floats]:
    """Return the candidates tried and their scores, each from `scored` of the n rows.

    Candidates lie on a lattice that depends on the bounds alone, so a change of units
    leads to the very same choice. A `fine` search suits a smooth score; with selection it
    would only chase the jumps that come when a target changes its columns.
    """
    trials, plan = _Trials(score, integer), _plan(n, scored < n, fine)
    steps = max(int(np.ceil(np.log(high / low) / np.log(plan.ratio))), _MIN_STEPS)
    grid = np.geomspace(low, high, steps + 1).tolist()
    if downward:
        _scan_down(trials, grid)
    else:
        _scan(trials, grid, accelerate=n > SMALL)
    candidates, scores = trials.table()
    if np.isinf(scores).all():
        return candidates, scores
    padded = np.r_[np.inf, scores, np.inf]
    minima = np.flatnonzero((scores <= padded[:-2]) & (scores < padded[2:]))
    for i in minima[np.argsort(scores[minima], kind="stable")][: plan.minima]:
        left, right = candidates[max(i - 1, 0)], candidates[min(i + 1, len(scores) - 1)]
        _refine(trials, left, right, plan.tolerance, _FLAT * downward)
    if integer and fine and scored == n:
        _try_nearby_counts(trials, low, high, below=np.inf if n <= SMALL else _NEARBY_LIMIT)
    return trials.table()


def _scan(trials: _Trials, grid: list[float], accelerate: bool) -> None:
    """Try the grid from its first feasible value up."""
    last = len(grid) - 1
    position = next((i for i in range(0, last, _SKIP) if trials.evaluate(grid[i]) < np.inf), last)
    while position and trials.evaluate(grid[position - 1]) < np.inf:
        position -= 1
    rises, previous = 0, np.inf
    while position < last:
        current = trials.evaluate(grid[position])
        rises, previous = rises + 1 if previous < current < np.inf else 0, current
        # Wide kernels cost the most, so on large data a steady climb is crossed in long strides.
        position += 2 ** max(rises - _PATIENCE, 0) if accelerate else 1
    trials.evaluate(grid[last])


def _scan_down(trials: _Trials, grid: list[float]) -> None:
    """Try the grid from the top, until the score is high and rising or a value is infeasible."""
    position, rises, previous, best = len(grid) - 1, 0, np.inf, np.inf
    while True:
        current = trials.evaluate(grid[position])
        rises, previous, best = rises + 1 if current > previous else 0, current, min(best, current)
        stop = rises >= _PATIENCE and current > best + _STOP_ABOVE * abs(best)
        if not position or stop or best < current == np.inf:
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
            if b / a > 1 + tolerance and (b - a > 1 or not trials.integer)
        ]
        rise = scores[max(best - 1, 0) : best + 2].max() - scores[best]
        if not gaps or rise < flat * abs(scores[best]):
            return
        _, a, b = max(gaps)
        middle = float(np.sqrt(a * b))
        trials.evaluate(min(max(middle, a + 1), b - 1) if trials.integer else middle)


def _try_nearby_counts(trials: _Trials, low: float, high: float, below: float) -> None:
    """Try the counts around the best until it stops moving.

    Even a smooth score is irregular from one count of neighbours to the next.
    """
    centre = None
    while True:
        values, scores = trials.table()
        previous, centre = centre, values[lowest(scores)]
        if centre == previous or centre >= below:
            return
        for step in _NEARBY:
            trials.evaluate(min(max(centre + step, low), high))
