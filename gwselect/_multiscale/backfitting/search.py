"""Classic multiscale GWR (Fotheringham, Yang and Kang 2017), and the search for its bandwidths.

Every column starts at the whole map. Given the others, it moves along a geometric grid of
bandwidths for as long as the AICc of its partial residuals falls. This is closest to the top-down
search of Geniaux's mgwrsar.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.linear import solve
from gwselect._engine.nearest import nearest_rows, nearest_times
from gwselect._engine.outliers import mainland_diameter, remote_rows
from gwselect._engine.search import default_bounds
from gwselect._engine.time_search import time_bw_bounds
from gwselect._multiscale.backfitting.kernel_sums import Purpose, kernel_sums
from gwselect._multiscale.backfitting.system import AtTargets, ClassicSystem, Regressor
from gwselect._multiscale.control import ROUGH
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.smoothing import SPACE, TIME, Bandwidths, Bounds, Evaluator, Smoothing
from gwselect._multiscale.working_model import WorkingModel

_RATIO = 1.2  # Between the neighbours of one candidate and the next.
_TIME_RATIO = 1.3
_STRIDE = 3  # Candidates that a column passes at a time, until all have come to rest.
_MOST_CYCLES, _TIE = 60, 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class Classic(Smoothing):
    method = "classic MGWR (pooling=False), fitted by backfitting"
    criterion = "AICc"
    constant_at_widest = False

    @classmethod
    def default_bounds(cls, domain: Domain) -> Bounds:
        low, high = default_bounds(domain.sample, domain.template)
        if domain.template.kind == "distance":
            return low, high
        # Where places repeat, a window must still hold several of them.
        low *= domain.sample.n / len(domain.partition.places)
        return min(float(domain.rounded(np.array([low]))[0]), high), high

    @classmethod
    def starting(cls, domain: Domain, given: Bandwidths, bounds: Bounds) -> Self:
        # A search in time starts at a finite bandwidth, since infinity means "held constant".
        longest = _time_bounds(domain)[1] if domain.period else np.inf
        widest = bounds[1]
        if domain.template.kind == "distance" and remote_rows(domain.sample).any():
            # Between the rest of the map and a remote place, no step would change the score.
            widest = float(np.clip(2 * mainland_diameter(domain.sample), *bounds))
        bw, time_bw = np.where(np.isnan(given), [[widest], [longest]], given)
        return cls(domain=domain, bw=bw, time_bw=time_bw)

    def _within_data(self, targets: Targets, time_bw: float) -> Targets:
        """Move a time to the nearest observed one, if its window would run empty."""
        if time_bw == np.inf:
            return targets
        observed = nearest_times(self.domain.sample.space, required(targets.times))
        far = np.abs(required(targets.times) - observed) > time_bw / 2
        return replace(targets, times=np.where(far, observed, required(targets.times)))

    def _regressors(
        self, working: WorkingModel, runner: Runner, exact: bool, at: Targets | None = None
    ) -> list[Regressor]:
        purpose, found = Purpose.EXACT if exact else Purpose.FOR_PROBES, []
        for j, (bw, time_bw) in enumerate(zip(self.bw, self.time_bw, strict=True)):
            own = None if at is None else self._within_data(at, time_bw)
            sums = kernel_sums(self.domain, bw, time_bw, own, purpose, runner)
            found.append(Regressor.of(working, j, sums))
        return found

    def system(self, working: WorkingModel, runner: Runner, exact: bool = True) -> ClassicSystem:
        return ClassicSystem(working, self._regressors(working, runner, exact), runner.watch)

    def evaluator(
        self, working: WorkingModel, at: Targets, runner: Runner, exact: bool
    ) -> Evaluator:
        return AtTargets(working.x, self._regressors(working, runner, exact, at), len(at))

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.min()), self.domain.widest)

    def aliased(self, working: WorkingModel, targets: Targets, runner: Runner) -> Mask:
        """A slope whose predictor is constant in its window only stands in for the intercept."""
        sample, aliased = self.domain.sample, super().aliased(working, targets, runner)
        for j in np.flatnonzero(self.varying)[int(sample.intercept and self.varying[0]) :]:
            bandwidth = self.domain.bandwidth(self.bw[j], self.time_bw[j])
            x = sample.x[:, [0, j] if sample.intercept else [j]]
            ties = np.unique(x[:, -1], return_counts=True)[1].max()
            counts = bandwidth.kind == "neighbors" and not self.varies[TIME, j]
            if counts and ties < bandwidth.value / 2:
                continue  # Too few rows share a value to fill a window.
            at = self._within_data(targets, self.time_bw[j])
            at = replace(at, x=np.ones((len(at), x.shape[1])))
            smoother = Smoother(sample.linear(x, working.y), bandwidth)
            aliased[:, j] = smoother.stack(_last_is_estimable, at, runner) == 0
        if sample.intercept and aliased.any():
            # The intercept absorbs an aliased column, unless that column is 0 here.
            nearest = sample.x[nearest_rows(sample.space, targets)]
            aliased[:, 0] |= (aliased & (nearest != 0)).any(axis=1)
        return aliased

    def searched(self, working: WorkingModel, free: Mask, bounds: Bounds, runner: Runner) -> Self:
        """Each column in turn moves to the best candidate near its own, given the others."""
        free = free & self.varies
        if not free.any():
            return self
        grids, path = (self._candidates(bounds), self._time_candidates()), list(self.path)
        scales, effects = np.column_stack([self.bw, self.time_bw]), working.design_effects[SPACE]
        known: dict[tuple[float, ...], Regressor] = {}

        def regressor_at(j: int, scale: Floats) -> Regressor:
            if (key := (j, *scale)) not in known:
                bw, time_bw = scale
                sums = kernel_sums(self.domain, bw, time_bw, None, Purpose.FOR_SEARCH, runner)
                known[key] = Regressor.of(working, j, sums)
            return known[key]

        # After the long strides come short steps, and then a look at far candidates.
        far = max(map(len, grids))
        phases: list[list[Sequence[int]]] = [
            [(-_STRIDE, _STRIDE), (-2 * _STRIDE, -_STRIDE, _STRIDE)],
            [(-1, 1), (-1, 1)],
            [range(-3 * _STRIDE, far, _STRIDE), range(-far, far, _STRIDE)],
        ]
        phase, seen, converged = 0, set(), False
        for _ in range(_MOST_CYCLES):
            regressors = [regressor_at(j, scale) for j, scale in enumerate(scales)]
            solution = ClassicSystem(working, regressors, runner.watch).fit(10 * ROUGH)
            coef, residual = solution.values, solution.y - solution.fitted
            traces = np.array([_trace(working, j, each) for j, each in enumerate(regressors)])
            seen.add((phase, *scales.flat))
            for j in np.flatnonzero(free.any(axis=0)).tolist():
                x = working.x[:, j : j + 1]
                partial = residual + x * coef[j]
                for axis in np.flatnonzero(free[:, j]).tolist():
                    best = np.inf
                    # The widest comes first. It wins a tie, and if none is feasible.
                    for count, scale in enumerate(_near(scales[j], axis, grids, phases[phase])):
                        regressor = regressor_at(j, scale)
                        left = partial - x * regressor.regress(partial)
                        own = traces.copy()
                        own[j] = _trace(working, j, regressor)
                        score = _aicc(working, left[:, 0], own, effects)
                        if score < best - _TIE or not count:
                            best, scales[j], traces, residual = score, scale, own, left
            path.append(scales[:, SPACE].copy())
            if (phase, *scales.flat) in seen:  # At rest, or in a cycle.
                phase += 1
                if converged := phase == len(phases):
                    break
            elif phase == len(phases) - 1:
                phase = 1
            if len(known) * len(working.y) > 2**24:
                known.clear()
        bw, time_bw = scales.T.copy()
        return replace(self, bw=bw, time_bw=time_bw, path=tuple(path), converged=converged)

    def _time_candidates(self) -> Floats:
        if not self.domain.period:
            return np.empty(0)
        low, high = _time_bounds(self.domain)
        return np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(_TIME_RATIO)))

    def _candidates(self, bounds: Bounds) -> Floats:
        ratio = np.sqrt(_RATIO) if self.domain.template.kind == "distance" else _RATIO
        count = 1 + int(np.ceil(np.log(bounds[1] / bounds[0]) / np.log(ratio)))
        return np.unique(np.clip(self.domain.rounded(np.geomspace(*bounds, count)), *bounds))


def _time_bounds(domain: Domain) -> Bounds:
    return time_bw_bounds(domain.sample, domain.template.kernel)


def _near(
    scale: Floats, axis: int, grids: Sequence[Floats], steps: Sequence[Sequence[int]]
) -> Floats:
    """Return the scales that lie some steps along one axis, the widest first."""
    grid = grids[axis]
    here = int(np.abs(grid - scale[axis]).argmin())
    near = np.unique(np.clip(here + np.array([0, *steps[axis]]), 0, len(grid) - 1))
    scales = np.tile(scale, (len(near), 1))
    scales[:, axis] = grid[near[::-1]]
    return scales


def _last_is_estimable(around: Neighborhoods) -> Mask:
    return solve(around.products(), around.targets.wanted, around.targets.x).used[:, -1]


def _trace(working: WorkingModel, j: int, regressor: Regressor) -> float:
    """Return the trace of one column's smoother; a kernel is 1 at its own place."""
    return float(np.sum(regressor.weighted * working.x[:, j : j + 1] * regressor.scale))


def _aicc(working: WorkingModel, residual: Floats, traces: Floats, effects: Floats) -> float:
    """The sum of the columns' own traces stands in for the model's, and overstates it a little.

    With groups each parameter counts as many times as its column's design effect, also in the
    correction for small samples. So k copies of each row have k times the originals' AICc.
    """
    n, rss = working.n, float(working.weights @ residual**2)
    trace, effect = float(traces @ effects), float(effects.mean())
    if trace >= n - 2 * effect:
        return np.inf
    if np.isnan(working.dispersion):
        floor = working.variance(working.y, 0)
        misfit = n * np.log(max(rss / n, floor))
        return float(misfit + n * (n + trace) / (n - 2 * effect - trace))
    return float(rss / working.dispersion + 2 * trace * n / (n - trace - effect))
