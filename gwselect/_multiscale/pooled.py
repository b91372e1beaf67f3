"""Pooling: a term's surface is a sum over a ladder of scales, each shrunk towards the one above.

A knot that stands for s rows departs from its parents with a variance of
(dispersion / s) × 4 (3 s / k)^(1 + smoothness). The constants make k about the number of neighbours
at which a bisquare kernel would spend as many parameters.

A wave in time of frequency f has (dispersion / n) × (c / f)³ over the whole map, and at a knot
below that (dispersion / s) × (c / f)³ × exp(drift) × (s / n)^(1 + smoothness). The cut-off c is
0.78 of the whole period over the bandwidth in time, again so as to match a bisquare kernel.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Targets
from gwselect._multiscale.knots import Knots
from gwselect._multiscale.ladder import Ladder
from gwselect._multiscale.likelihood import (
    DRIFT,
    PACE,
    SMOOTHNESS,
    Steps,
    score_and_information,
    usual_reach,
)
from gwselect._multiscale.pooled_system import PooledSystem
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import Reader, Scales, Smoothing, Terrain
from gwselect._multiscale.timeline import Timeline

_SIGNAL, _ROWS_PER_KNOT = 4, 3
_FAINT = 0.4  # The ladder ends at the first rung where each term's signal-to-noise is below this.
_FEWEST_RUNGS = 3
_NO_SPREAD = 1e-50  # The solver divides by it.
_NARROWEST = 2  # Neighbours.
_WIDEST = 100  # A reach, as a multiple of the whole map, at which a term is all but constant.
_MOST_STEPS = 40

_DECAY, _CUT_OFF = 3, 0.78
_SLOWEST, _FASTEST = 0.05, 20  # A cut-off; and one as a multiple of the highest frequency.
_FAINT_WAVE, _FEWEST_WAVES = 0.05, 4
_CELLS_PER_ROW = 4  # The most that the grid of knots by times may have.


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Smoothing):
    smoothness: Floats  # How fast a term's variation dies out towards the fine scales.
    drift: Floats  # The logarithm of how much its change over time differs between places.

    method = "pooled over a ladder of scales"
    criterion = "restricted likelihood"
    flat_at_the_top = True

    @classmethod
    def default_bounds(cls, terrain: Terrain) -> tuple[float, float]:
        narrowest = Ladder.of(terrain).bandwidths(np.full(1, float(_NARROWEST)))[0]
        return min(narrowest, terrain.whole / 2), terrain.whole

    @classmethod
    def starting(cls, terrain: Terrain, given: Scales, bounds: tuple[float, float]) -> Self:
        smoothness, drift = np.full((2, len(given.bw)), [[SMOOTHNESS], [DRIFT]])
        span = np.where(np.isnan(given.span), _CUT_OFF * terrain.period / np.exp(PACE), given.span)
        start = cls(terrain=terrain, bw=given.bw, span=span, smoothness=smoothness, drift=drift)
        usual = np.clip(start._bandwidths(usual_reach(terrain.sample)), *bounds)
        bw = np.where(np.isnan(given.bw), usual, given.bw)
        return replace(start, bw=np.where(bw < terrain.whole, bw, np.inf))

    def state(self) -> dict[str, Floats]:
        in_time = {"drift": self.drift} if self.terrain.period else {}
        return super().state() | {"smoothness": self.smoothness} | in_time

    # A term's *reach* is log k, with 1/k = 1/neighbours - 1/all, so that the whole map is infinite.
    # Its *pace* is the logarithm of its cut-off in time.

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

    @property
    def _pace(self) -> Floats:
        return np.log(np.maximum(_CUT_OFF * self.terrain.period / self.span, _SLOWEST / 100))

    def loosened(self, factor: float, widest: float, smoothest: float) -> Self:
        """Narrow every reach by a factor and to a share of all, and bound the smoothness."""
        bw = self._bandwidths(
            np.minimum(
                self._reach(self.bw) + np.log(factor), np.log(widest * self.terrain.sample.n)
            )
        )
        span = np.minimum(factor * self.span, np.sqrt(widest) * self.terrain.period)
        return replace(
            self,
            bw=np.where(self.in_space, bw, np.inf),
            span=np.where(self.in_time, span, np.inf),
            smoothness=np.minimum(self.smoothness, smoothest),
        )

    def _log_ratios(self, sizes: Floats) -> Floats:
        return np.log(_ROWS_PER_KNOT * sizes)[:, None] - self._reach(self.bw)

    def _signal(self, sizes: Floats) -> Floats:
        """Return each knot's prior variance over the sampling variance of its rows' mean."""
        return _SIGNAL * np.exp((1 + self.smoothness) * self._log_ratios(sizes)) * self.in_space

    def _wave_signal(self, frequencies: Floats, shares: Floats) -> Floats:
        """The same for the waves' knots; a root has a share of 1."""
        below = np.exp(self.drift) * shares[:, None] ** (1 + self.smoothness) * self.in_space
        at_root = np.exp(_DECAY * (self._pace - np.log(frequencies)[:, None])) * self.in_time
        return at_root * np.where(shares[:, None] < 1, below, 1)

    @property
    def _knots(self) -> Knots:
        """Leave out the rungs and the waves that every term has too faintly to matter."""
        ladder = self._ladder
        rungs = fewest = min(_FEWEST_RUNGS, len(ladder.depths))
        while rungs < len(ladder.depths):
            if self._signal(np.median(ladder.sizes(rungs - 1), keepdims=True)).max() < _FAINT:
                break
            rungs += 1
        if not self.in_time.any():
            return Knots.of(self.terrain, rungs, 0, 0, 1)
        frequencies, n = Timeline.of(self.terrain).frequencies, self.terrain.sample.n

        def signal(rung: int) -> Floats:
            share = min(np.median(ladder.sizes(rung)) / n, 0.5) if rung else 1.0
            return self._wave_signal(frequencies, np.full(len(frequencies), share)).max(axis=1)

        def count(rung: int, faint: float) -> int:
            return min(max(int(np.sum(signal(rung) > faint)) + 1, _FEWEST_WAVES), len(frequencies))

        if not (self.in_time & self.in_space).any():
            return Knots.of(self.terrain, rungs, count(0, _FAINT_WAVE), 0, 1)
        deep, drifting = 2, count(1, _FAINT_WAVE)
        while deep < len(ladder.depths) and (deep < fewest or signal(deep - 1)[0] > _FAINT):
            if len(ladder.sizes(deep)) * len(frequencies) > _CELLS_PER_ROW * n:
                break
            deep += 1
        return Knots.of(self.terrain, rungs, max(count(0, _FAINT_WAVE), drifting), drifting, deep)

    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> PooledSystem:
        knots = self._knots
        sizes, (in_space, in_time) = knots.static.sizes, problem.design_effects
        variance = self._signal(sizes) / sizes[:, None]
        variance[0] = 1
        inflation = np.broadcast_to(in_space, variance.shape)
        if knots.drift is not None:
            waves = self._wave_signal(knots.frequencies, knots.shares)
            variance = np.vstack([variance, waves / (sizes[0] * knots.shares[:, None])])
            inflation = np.vstack([inflation, np.broadcast_to(in_time, waves.shape)])
        spread = np.maximum(np.sqrt(variance), _NO_SPREAD)
        return PooledSystem(problem, knots, spread, inflation, runner.watch)

    def reader(
        self, problem: Problem, targets: Targets, runner: Runner, exact: bool = True
    ) -> Reader:
        return self._knots.footing(self.terrain, targets)

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.max()), self.terrain.whole)

    def _slopes(self, knots: Knots) -> list[Floats]:
        """Return the derivatives of each knot's log variance: by reach, smoothness, pace, drift."""
        by_smoothness = self._log_ratios(knots.static.sizes)
        in_space = [np.broadcast_to(-1 - self.smoothness, by_smoothness.shape), by_smoothness]
        if knots.drift is None:
            return in_space
        shares = np.repeat(knots.shares[:, None], len(self.bw), axis=1)
        in_time = 0 * shares, np.log(shares), _DECAY + 0 * shares, shares < 1
        pairs = zip([*in_space, 0 * by_smoothness, 0 * by_smoothness], in_time, strict=True)
        return [np.vstack(pair) for pair in pairs]

    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """Smoothness and drift are estimated whether the bandwidths are or not."""
        current, (free_bw, free_span) = self, free & self.moving
        moving = np.stack([free_bw, self.in_space, free_span, self.in_space & self.in_time])
        fastest = Timeline.of(self.terrain).frequencies[-1] if self.in_time.any() else 1
        paces = np.log([_SLOWEST, _FASTEST * fastest])
        steps = Steps(self.terrain.sample, moving, self._reach(np.array(bounds)), paces)
        for _ in range(_MOST_STEPS if moving.any() else 0):
            system = current.system(problem, runner)
            found = score_and_information(system, current._slopes(system.knots), moving, runner)
            here = [current._reach(current.bw), current.smoothness, current._pace, current.drift]
            (reach, smoothness, pace, drift), done = steps.take(
                np.stack(here), *found, system.parameters
            )
            bw = np.where(free_bw, current._bandwidths(reach), current.bw)
            span = np.where(free_span, _CUT_OFF * self.terrain.period / np.exp(pace), current.span)
            path = (*current.path, bw) if free_bw.any() else current.path
            slopes = np.stack(np.broadcast_arrays(1 + current.smoothness, _DECAY))
            current = replace(current, bw=bw, span=span, smoothness=smoothness, drift=drift)
            evidence = steps.evidence(found[1]) / slopes**2
            current = replace(current, path=path, settled=done, evidence=evidence)
            del system  # Before the next is built: on large data it is most of the memory.
            if done:
                break
        return current
