"""Classic multiscale GWR (Fotheringham, Yang and Kang 2017), searched from the top down."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.linear import solve
from gwselect._engine.nearest import nearest_rows, nearest_times
from gwselect._engine.search import default_bounds
from gwselect._engine.time_search import span_bounds
from gwselect._multiscale.classic_system import ClassicSystem, Regressor, Term
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import ROUGH, SPACE, TIME, Reader, Scales, Smoothing, Terrain
from gwselect._multiscale.windows import Sums, window

_RATIO = 1.2  # Between the neighbours of one candidate and the next.
_TIME_RATIO = 1.3
_STRIDE = 3  # Candidates that a term passes at a time, until all have come to rest.
_MOST_CYCLES, _TIE = 60, 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Classic(Smoothing):
    method = "backfitting, without pooling"
    criterion = "AICc"
    flat_at_the_top = False

    @classmethod
    def default_bounds(cls, terrain: Terrain) -> tuple[float, float]:
        low, high = default_bounds(terrain.sample, terrain.like)
        if terrain.like.kind == "distance":
            return low, high
        # Where places repeat, a window must still hold several of them.
        low *= terrain.sample.n / len(terrain.halving.places)
        return min(float(terrain.rounded(np.array([low]))[0]), high), high

    @classmethod
    def starting(cls, terrain: Terrain, given: Scales, bounds: tuple[float, float]) -> Self:
        # A search in time starts at a finite span, since an infinite one means "held constant".
        longest = span_bounds(terrain.sample, terrain.like.kernel)[1] if terrain.period else np.inf
        bw, span = np.where(np.isnan(given), [[bounds[1]], [longest]], given)
        return cls(terrain=terrain, bw=bw, span=span)

    def _term(
        self,
        problem: Problem,
        term: int,
        scale: tuple[float, float],
        sums: Sums,
        runner: Runner,
        targets: Targets | None = None,
    ) -> Term:
        if np.isinf(scale).all():
            return Term.of(problem, term, None)
        at = None if targets is None else self._within_data(targets, scale[TIME])
        return Term.of(problem, term, window(self.terrain, *scale, at, sums, runner))

    def _within_data(self, targets: Targets, span: float) -> Targets:
        """Move a time to the nearest observed one, if its window would run empty."""
        if span == np.inf:
            return targets
        observed = nearest_times(self.terrain.sample.space, targets.times)
        far = np.abs(targets.times - observed) > span / 2
        return replace(targets, times=np.where(far, observed, targets.times))

    def _terms(
        self, problem: Problem, runner: Runner, exact: bool, targets: Targets | None = None
    ) -> list[Term]:
        sums = Sums.EXACT if exact else Sums.FOR_PROBES
        scales = zip(self.bw, self.span, strict=True)
        return [
            self._term(problem, j, each, sums, runner, targets) for j, each in enumerate(scales)
        ]

    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> ClassicSystem:
        return ClassicSystem(problem, self._terms(problem, runner, exact), runner.watch)

    def reader(
        self, problem: Problem, targets: Targets, runner: Runner, exact: bool = True
    ) -> Reader:
        return Regressor(problem.x, self._terms(problem, runner, exact, targets), len(targets))

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.min()), self.terrain.whole)

    def unidentified(self, problem: Problem, targets: Targets, runner: Runner) -> Mask:
        """A slope whose predictor is constant in its window only stands in for the intercept."""
        sample, lost = self.terrain.sample, super().unidentified(problem, targets, runner)
        for j in np.flatnonzero(self.varying)[int(sample.intercept and self.varying[0]) :]:
            bandwidth = self.terrain.at(self.bw[j], self.span[j])
            x = sample.x[:, [0, j] if sample.intercept else [j]]
            ties = np.unique(x[:, -1], return_counts=True)[1].max()
            if bandwidth.kind == "neighbors" and ties < bandwidth.value / 2 and not self.in_time[j]:
                continue  # Too few rows share a value to fill a window.
            at = self._within_data(targets, self.span[j])
            at = replace(at, x=np.ones((len(at), x.shape[1])))
            smoother = Smoother(sample.linear(x, problem.y), bandwidth)
            lost[:, j] = smoother.stack(_last_is_estimable, at, runner) == 0
        if sample.intercept and lost.any():
            # The level where a predictor is 0 follows from its slope, unless it is 0 here.
            nearest = sample.x[nearest_rows(sample.space, targets)]
            lost[:, 0] |= (lost & (nearest != 0)).any(axis=1)
        return lost

    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """Each term in turn moves to the best candidate near its own, given the other terms."""
        free = free & self.moving
        if not free.any():
            return self
        ladders, path = (self._candidates(bounds), self._spans()), list(self.path)
        scales, charges = np.column_stack([self.bw, self.span]), problem.design_effects[SPACE]
        known: dict[tuple[float, ...], Term] = {}

        def term_at(j: int, scale: Floats) -> Term:
            if (key := (j, *scale)) not in known:
                known[key] = self._term(problem, j, tuple(scale), Sums.FOR_SEARCH, runner)
            return known[key]

        # After the long strides come short steps, and then a look at far candidates.
        far = max(map(len, ladders))
        phases: list[list[Sequence[int]]] = [
            [(-_STRIDE, _STRIDE), (-2 * _STRIDE, -_STRIDE, _STRIDE)],
            [(-1, 1), (-1, 1)],
            [range(-3 * _STRIDE, far, _STRIDE), range(-far, far, _STRIDE)],
        ]
        phase, seen, settled = 0, set(), False
        for _ in range(_MOST_CYCLES):
            terms = [term_at(j, scale) for j, scale in enumerate(scales)]
            solution = ClassicSystem(problem, terms, runner.watch).fit(10 * ROUGH)
            coef, residual = solution.values, solution.y - solution.fitted
            traces = np.array([_trace(problem, j, term) for j, term in enumerate(terms)])
            seen.add((phase, *scales.flat))
            for j in np.flatnonzero(free.any(axis=0)).tolist():
                x = problem.x[:, j : j + 1]
                partial, others = residual + x * coef[j], traces.sum() - traces[j]
                for axis in np.flatnonzero(free[:, j]).tolist():
                    best = np.inf
                    # The widest comes first. It wins a tie, and if none is feasible.
                    for count, scale in enumerate(_near(scales[j], axis, ladders, phases[phase])):
                        term = term_at(j, scale)
                        left, trace = partial - x * term.regress(partial), _trace(problem, j, term)
                        score = _aicc(problem, left[:, 0], others + trace, trace * (charges[j] - 1))
                        if score < best - _TIE or not count:
                            best, scales[j], traces[j], residual = score, scale, trace, left
            path.append(scales[:, SPACE].copy())
            if (phase, *scales.flat) in seen:  # At rest, or going round in a circle.
                phase += 1
                if settled := phase == len(phases):
                    break
            elif phase == len(phases) - 1:
                phase = 1
            if len(known) * len(problem.y) > 2**24:
                known.clear()
        bw, span = scales.T.copy()
        return replace(self, bw=bw, span=span, path=tuple(path), settled=settled)

    def _spans(self) -> Floats:
        if not self.terrain.period:
            return np.empty(0)
        low, high = span_bounds(self.terrain.sample, self.terrain.like.kernel)
        return np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_TIME_RATIO)))

    def _candidates(self, bounds: tuple[float, float]) -> Floats:
        ratio = np.sqrt(_RATIO) if self.terrain.like.kind == "distance" else _RATIO
        values = np.geomspace(
            *bounds, 1 + int(np.ceil(np.log(bounds[1] / bounds[0]) / np.log(ratio)))
        )
        return np.unique(np.clip(self.terrain.rounded(values), *bounds))


def _near(
    scale: Floats, axis: int, ladders: Sequence[Floats], steps: Sequence[Sequence[int]]
) -> Floats:
    """Return the scales that lie some steps along one axis, the widest first."""
    ladder = ladders[axis]
    here = int(np.abs(ladder - scale[axis]).argmin())
    near = np.unique(np.clip(here + np.array([0, *steps[axis]]), 0, len(ladder) - 1))
    scales = np.tile(scale, (len(near), 1))
    scales[:, axis] = ladder[near[::-1]]
    return scales


def _last_is_estimable(around: Neighborhoods) -> Mask:
    return solve(around.products(), around.targets.wanted, around.targets.x).used[:, -1]


def _trace(problem: Problem, j: int, term: Term) -> float:
    """Return the trace of one term's smoother; a kernel is 1 at its own place."""
    return float(np.sum(term.weighted * problem.x[:, j : j + 1] * term.scale))


def _aicc(problem: Problem, residual: Floats, trace: float, surcharge: float) -> float:
    """The terms' own traces stand in for the whole model's, which they overstate a little.

    Groups make a term's parameters cost as much as `surcharge` more of them.
    """
    n, misfit = problem.n, float(problem.weights @ residual**2)
    if trace >= n - 2:
        return np.inf
    if np.isnan(problem.dispersion):
        floor = problem.variance(problem.y, 0)
        return float(
            n * np.log(max(misfit / n, floor)) + n * (n + trace) / (n - 2 - trace) + 2 * surcharge
        )
    return float(misfit / problem.dispersion + 2 * trace * n / (n - trace - 1) + 2 * surcharge)
