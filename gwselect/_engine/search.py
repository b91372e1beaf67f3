"""The bandwidth search: scan a geometric grid, then refine around the best candidates."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.bandwidth import Bandwidth, kth_distance
from gwselect._engine.records import Sample, Sites
from gwselect._space.geometry import LEAF

SMALL = 1000  # Up to this many rows a fine grid costs next to nothing.
_SAMPLE = 16384


@dataclass(frozen=True)
class Search:
    """Every candidate tried, in ascending order; an infeasible one scores infinity."""

    criterion: str
    candidates: Array
    scores: Array
    low: float
    high: float
    sites: int

    @property
    def best(self) -> float:
        return float(self.candidates[_best(self.scores)])

    @property
    def held_up(self) -> bool:
        """Whether the best candidate is the smallest feasible one."""
        return bool(np.isinf(self.scores[: _best(self.scores)]).all())


def _best(scores: Array) -> int:
    """Return the position of the lowest score; of ties, the last and so the smoothest."""
    lowest = scores.min()
    return int(np.flatnonzero(scores <= lowest + 1e-11 * abs(lowest))[-1])


def scoring_sites(sites: Sites, size: int | str | None) -> Sites:
    """Take evenly spaced runs of the tree order, which spreads them over the map."""
    n = len(sites)
    if size == "auto":
        size = _SAMPLE if n > 2 * _SAMPLE else None
    if size is None or int(size) >= n - LEAF:
        return sites
    run = LEAF if int(size) >= 256 * LEAF else 1
    runs = int(size) // run
    firsts = ((np.arange(runs) + 0.5) * (n // run) / runs).astype(int) * run
    return sites.take((firsts[:, None] + np.arange(run)).ravel())


def default_range(sample: Sample, kind: str, kernel: str) -> tuple[float, float]:
    """Return bounds from about the smallest solvable neighbourhood to the whole map."""
    compact = Bandwidth(1, kind, kernel).reach == 1
    fewest = min(sample.p + 2, sample.n)
    if kind == "neighbors":
        return fewest if compact else 2, sample.n
    if kind == "share":
        return min(0.5 * fewest / sample.n, 0.5), 0.99
    points = sample.space.points.T
    loneliest = max(
        kth_distance(sample.space, points[start : start + 4096], fewest).max()
        for start in range(0, sample.n, 4096)
    )
    return float(loneliest) * (1.001 if compact else 0.2), 2 * sample.space.diameter


def _scan(attempt: Callable[[float], float], grid: list[float], hurry: bool) -> None:
    """Try the grid from its first feasible value up; `attempt` remembers its answers."""
    last = len(grid) - 1
    position = next((i for i in range(0, last, 4) if attempt(grid[i]) < np.inf), last)
    while position and attempt(grid[position - 1]) < np.inf:
        position -= 1
    rises, previous = 0, np.inf
    while position < last:
        current = attempt(grid[position])
        rises, previous = rises + 1 if previous < current < np.inf else 0, current
        # Wide kernels cost the most, so on large data a steady climb is crossed in long strides.
        position += 2 ** max(rises - 2, 0) if hurry else 1
    attempt(grid[last])


def minimise(
    score: Callable[[float], float],
    low: float,
    high: float,
    whole: bool,
    sites: int,
    n: int,
    fine: bool,
) -> tuple[Array, Array]:
    """Return the candidates tried and their scores.

    Candidates lie on a lattice that depends on the bounds alone, so a change of units
    leads to the very same choice. A `fine` search suits a smooth score; with selection it
    would only chase the jumps that come when a location changes its terms.
    """
    tried: dict[float, float] = {}

    def attempt(value: float) -> float:
        value = round(value) if whole else value
        if value not in tried:
            result = score(value)
            tried[value] = result if np.isfinite(result) else np.inf
        return tried[value]

    def table() -> tuple[Array, Array]:
        candidates = sorted(tried)
        return np.array(candidates, float), np.array([tried[value] for value in candidates])

    sampled = sites < n
    ratio = 1.7 if n > SMALL else 1.12 if fine else 1.25
    steps = max(int(np.ceil(np.log(high / low) / np.log(ratio))), 4)
    _scan(attempt, np.geomspace(low, high, steps + 1).tolist(), hurry=n > SMALL)
    candidates, scores = table()
    if np.isinf(scores).all():
        return candidates, scores

    tolerance = (1e-4 if fine else 0.02) if n <= SMALL else 4e-3 if fine and not sampled else 0.07
    padded = np.r_[np.inf, scores, np.inf]
    dips = np.flatnonzero((scores <= padded[:-2]) & (scores < padded[2:]))
    refined = 1 if n > SMALL else 3 if fine else 2
    for dip in dips[np.argsort(scores[dips], kind="stable")][:refined]:
        left, right = candidates[max(dip - 1, 0)], candidates[min(dip + 1, len(scores) - 1)]
        while True:
            near, near_scores = table()
            inside = (near >= left) & (near <= right)
            best = _best(near_scores[inside])
            gaps = [
                (round(np.log(b / a), 9), a, b)
                for a, b in pairwise(near[inside][max(best - 1, 0) : best + 2])
                if b / a > 1 + tolerance and (b - a > 1 or not whole)
            ]
            if not gaps:
                break
            _, a, b = max(gaps)
            attempt(min(max(np.sqrt(a * b), a + 1), b - 1) if whole else float(np.sqrt(a * b)))

    # Even a smooth score is bumpy from one count to the next, so look over the nearest bumps.
    seen = 0
    while whole and fine and not sampled and seen < len(tried):
        seen = len(tried)
        candidates, scores = table()
        centre = candidates[_best(scores)]
        for step in (-3, -2, -1, 1, 2, 3) if centre < 250 or n <= SMALL else ():
            attempt(min(max(centre + step, low), high))
    return table()
