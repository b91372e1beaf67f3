"""Pooling: a term's surface is a sum over a ladder of scales, each shrunk towards the one above.

A knot that stands for s rows departs from its parents with a variance of
(dispersion / s) × 4 (3 s / k)^(1 + smoothness). The constants make k about the number of neighbours
at which a bisquare kernel would spend as many parameters.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner
from gwselect._multiscale.ladder import Ladder, Pyramid, link
from gwselect._multiscale.likelihood import SMOOTHNESS, Steps, score_and_information, usual_reach
from gwselect._multiscale.pooled_system import Interpolator, PooledSystem
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import Reader, Smoothing, Terrain

_SIGNAL, _ROWS_PER_KNOT = 4, 3
_FAINT = 0.4  # The ladder ends at the first rung where each term's signal-to-noise is below this.
_FEWEST_RUNGS = 3
_NO_SPREAD = 1e-50  # The solver divides by it.
_NARROWEST = 2  # Neighbours.
_WIDEST = 100  # A reach, as a multiple of the whole map, at which a term is all but constant.
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Smoothing):
    smoothness: Floats  # How fast a term's variation dies out towards the fine scales.

    method = "pooled over a ladder of scales"
    criterion = "restricted likelihood"
    flat_at_the_top = True

    @classmethod
    def default_bounds(cls, terrain: Terrain) -> tuple[float, float]:
        narrowest = Ladder.of(terrain).bandwidths(np.full(1, float(_NARROWEST)))[0]
        return min(narrowest, terrain.whole / 2), terrain.whole

    @classmethod
    def starting(cls, terrain: Terrain, given: Floats, bounds: tuple[float, float]) -> Self:
        start = cls(terrain=terrain, bw=given, smoothness=np.full(len(given), SMOOTHNESS))
        usual = np.clip(start._bandwidths(usual_reach(terrain.sample)), *bounds)
        bw = np.where(np.isnan(given), usual, given)
        return replace(start, bw=np.where(bw < terrain.whole, bw, np.inf))

    def state(self) -> dict[str, Floats]:
        return super().state() | {"smoothness": self.smoothness}

    # A term's *reach* is log k, with 1/k = 1/neighbours - 1/all, so that the whole map is infinite.

    @property
    def _ladder(self) -> Ladder:
        return Ladder.of(self.terrain)

    @property
    def _all(self) -> float:
        return float(self._ladder.neighbours(np.full(1, self.terrain.whole))[0])

    def _reach(self, bw: Floats) -> Floats:
        excess = 1 / self._ladder.neighbours(bw) - 1 / self._all
        return -np.log(np.maximum(excess, 1 / (_WIDEST * self._all)))

    def _bandwidths(self, reach: Floats) -> Floats:
        return self._ladder.bandwidths(1 / (np.exp(-reach) + 1 / self._all))

    def loosened(self, factor: float, widest: float, smoothest: float) -> Self:
        """Narrow every reach by a factor and to a share of the rows, and bound the smoothness."""
        bw = self._bandwidths(
            np.minimum(
                self._reach(self.bw) + np.log(factor), np.log(widest * self.terrain.sample.n)
            )
        )
        return replace(
            self,
            bw=np.where(self.varying, bw, np.inf),
            smoothness=np.minimum(self.smoothness, smoothest),
        )

    def _log_ratios(self, sizes: Floats) -> Floats:
        return np.log(_ROWS_PER_KNOT * sizes)[:, None] - self._reach(self.bw)

    def _signal(self, sizes: Floats) -> Floats:
        """Return each knot's prior variance over the sampling variance of its rows' mean."""
        return _SIGNAL * np.exp((1 + self.smoothness) * self._log_ratios(sizes)) * self.varying

    @property
    def _pyramid(self) -> Pyramid:
        ladder, rungs = self._ladder, min(_FEWEST_RUNGS, len(self._ladder.depths))
        while rungs < len(ladder.depths):
            if self._signal(np.median(ladder.sizes(rungs - 1), keepdims=True)).max() < _FAINT:
                break
            rungs += 1
        return ladder.pyramid(rungs)

    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> PooledSystem:
        pyramid = self._pyramid
        spread = np.sqrt(self._signal(pyramid.sizes) / pyramid.sizes[:, None])
        spread[0] = 1
        return PooledSystem(problem, pyramid, np.maximum(spread, _NO_SPREAD), runner.watch)

    def reader(
        self, problem: Problem, points: Floats, runner: Runner, exact: bool = True
    ) -> Reader:
        pyramid, terrain = self._pyramid, self.terrain
        return Interpolator(link(points, pyramid.bottom, terrain.like.kernel, pyramid.starts[-2]))

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.max()), self.terrain.whole)

    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """The smoothness of every varying term is estimated, whether its bandwidth is or not."""
        current, free = self, free & self.varying
        steps = Steps(self.terrain.sample, free, self.varying, self._reach(np.array(bounds)))
        for _ in range(_MOST_STEPS if self.varying.any() else 0):
            system = current.system(problem, runner)
            by_smoothness = current._log_ratios(system.pyramid.sizes)
            by_reach = np.broadcast_to(-1 - current.smoothness, by_smoothness.shape)
            found = score_and_information(system, (by_reach, by_smoothness), steps.moving, runner)
            reach, smoothness, done = steps.take(
                current._reach(current.bw), current.smoothness, *found, system.parameters
            )
            bw = np.where(free, current._bandwidths(reach), current.bw)
            path = (*current.path, bw) if free.any() else current.path
            evidence = steps.evidence(found[1]) / (1 + current.smoothness) ** 2
            current = replace(current, bw=bw, smoothness=smoothness, path=path, settled=done)
            current = replace(current, evidence=evidence)
            del system  # Before the next is built: on large data it is most of the memory.
            if done:
                break
        return current
