"""Classic multiscale GWR (Fotheringham, Yang and Kang 2017), searched from the top down."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.linear import solve
from gwselect._engine.search import default_bounds
from gwselect._multiscale.classic_system import ClassicSystem, Regressor, Term
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import ROUGH, Reader, Smoothing, Terrain
from gwselect._multiscale.windows import Sums, window

_RATIO = 1.2  # Between the neighbours of one candidate and the next.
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
    def starting(cls, terrain: Terrain, given: Floats, bounds: tuple[float, float]) -> Self:
        return cls(terrain=terrain, bw=np.where(np.isnan(given), bounds[1], given))

    def _term(
        self,
        problem: Problem,
        term: int,
        bw: float,
        sums: Sums,
        runner: Runner,
        points: Floats | None = None,
    ) -> Term:
        around = window(self.terrain, bw, points, sums, runner) if np.isfinite(bw) else None
        return Term.of(problem, term, around)

    def _terms(
        self, problem: Problem, runner: Runner, exact: bool, points: Floats | None = None
    ) -> list[Term]:
        sums = Sums.EXACT if exact else Sums.FOR_PROBES
        return [self._term(problem, j, bw, sums, runner, points) for j, bw in enumerate(self.bw)]

    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> ClassicSystem:
        return ClassicSystem(problem, self._terms(problem, runner, exact), runner.watch)

    def reader(
        self, problem: Problem, points: Floats, runner: Runner, exact: bool = True
    ) -> Reader:
        return Regressor(problem.x, self._terms(problem, runner, exact, points), len(points))

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.min()), self.terrain.whole)

    def unidentified(self, problem: Problem, points: Floats, runner: Runner) -> Mask:
        """A slope whose predictor is constant in its window only stands in for the intercept."""
        sample, lost = self.terrain.sample, super().unidentified(problem, points, runner)
        for j in np.flatnonzero(self.varying)[int(sample.intercept and self.varying[0]) :]:
            bandwidth = self.terrain.at(self.bw[j])
            x = sample.x[:, [0, j] if sample.intercept else [j]]
            ties = np.unique(x[:, -1], return_counts=True)[1].max()
            if bandwidth.kind == "neighbors" and ties < bandwidth.value / 2:
                continue  # Too few rows share a value to fill a window.
            ones = np.ones(len(points))
            targets = Targets(points, np.ones((len(points), x.shape[1])), ones, ones, ones)
            smoother = Smoother(sample.linear(x, problem.y), bandwidth)
            lost[:, j] = smoother.stack(_last_is_estimable, targets, runner) == 0
        if sample.intercept and lost.any():
            # The level where a predictor is 0 follows from its slope, unless it is 0 here.
            nearest = sample.x[sample.space.nearest_row(points)]
            lost[:, 0] |= (lost & (nearest != 0)).any(axis=1)
        return lost

    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """Each term in turn moves to the best candidate near its own, given the other terms."""
        free = free & self.varying
        if not free.any():
            return self
        candidates, bw, path = self._candidates(bounds), self.bw.copy(), list(self.path)
        known: dict[tuple[int, float], Term] = {}

        def term_at(j: int, value: float) -> Term:
            if (j, value) not in known:
                known[j, value] = self._term(problem, j, value, Sums.FOR_SEARCH, runner)
            return known[j, value]

        # After the long strides come short steps, and then a look at far candidates.
        phases = [(-_STRIDE, _STRIDE), (-1, 1), range(-3 * _STRIDE, len(candidates), _STRIDE)]
        phase, seen = 0, set()
        for _ in range(_MOST_CYCLES):
            terms = [term_at(j, value) for j, value in enumerate(bw)]
            solution = ClassicSystem(problem, terms, runner.watch).fit(10 * ROUGH)
            coef, residual = solution.values, solution.y - solution.fitted
            traces = np.array([_trace(problem, j, term) for j, term in enumerate(terms)])
            seen.add((phase, *bw))
            for j in np.flatnonzero(free).tolist():
                x, here = problem.x[:, j : j + 1], int(np.abs(candidates - bw[j]).argmin())
                partial, best = residual + x * coef[j], np.inf
                near = np.clip(here + np.array([0, *phases[phase]]), 0, len(candidates) - 1)
                others = traces.sum() - traces[j]
                widest = candidates[near.max()]  # It wins a tie, and if none is feasible.
                for value in candidates[np.unique(near)[::-1]]:
                    term = term_at(j, value)
                    left, trace = partial - x * term.regress(partial), _trace(problem, j, term)
                    score = _aicc(problem, left[:, 0], others + trace)
                    if score < best - _TIE or value == widest:
                        best, bw[j], traces[j], residual = score, value, trace, left
            path.append(bw.copy())
            if (phase, *bw) in seen:  # At rest, or going round in a circle.
                phase += 1
                if phase == len(phases):
                    return replace(self, bw=bw, path=tuple(path), settled=True)
            elif phase == len(phases) - 1:
                phase = 1
            if len(known) * len(problem.y) > 2**24:
                known.clear()
        return replace(self, bw=bw, path=tuple(path), settled=False)

    def _candidates(self, bounds: tuple[float, float]) -> Floats:
        ratio = np.sqrt(_RATIO) if self.terrain.like.kind == "distance" else _RATIO
        values = np.geomspace(
            *bounds, 1 + int(np.ceil(np.log(bounds[1] / bounds[0]) / np.log(ratio)))
        )
        return np.unique(np.clip(self.terrain.rounded(values), *bounds))


def _last_is_estimable(around: Neighborhoods) -> Mask:
    return solve(around.products(), around.targets.wanted, around.targets.x).used[:, -1]


def _trace(problem: Problem, j: int, term: Term) -> float:
    """Return the trace of one term's smoother; a kernel is 1 at its own place."""
    return float(np.sum(term.weighted * problem.x[:, j : j + 1] * term.scale))


def _aicc(problem: Problem, residual: Floats, trace: float) -> float:
    """The terms' own traces stand in for the whole model's, which they overstate a little."""
    n, misfit = problem.n, float(problem.weights @ residual**2)
    if trace >= n - 2:
        return np.inf
    if np.isnan(problem.dispersion):
        floor = problem.variance(problem.y, 0)
        return float(n * np.log(max(misfit / n, floor)) + n * (n + trace) / (n - 2 - trace))
    return float(misfit / problem.dispersion + 2 * trace * n / (n - trace - 1))
