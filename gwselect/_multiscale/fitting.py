"""The order of a multiscale fit: search, drop idle variation, settle, select, and refit."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Sample
from gwselect._estimators.unpenalised import overall_fit
from gwselect._multiscale.problem import Scaling
from gwselect._multiscale.selection import price, thresholds, without_idle_variation
from gwselect._multiscale.smoothing import CLOSE, FINAL, ROUGH, Smoothing, Solution, Terrain
from gwselect._multiscale.stage import Stage

_MOST_SEARCHES, _SEARCH_SETTLED = 10, 0.1  # Working problems that a GLM's search goes through.
_MOST_STEPS, _LAST_STEP = 100, 1e-6  # Of IRLS at given bandwidths, on the link scale.
_PATIENCE, _RUNAWAY = 10, 0.5  # Steps this long after so many mean that outcomes are separated.
_SHARES, _RECOVERY = (0.1, 1.0), 1.3  # Of a step that is taken; its growth while none turns back.
_ABSURD = 1e4  # A step from which there is no coming back.
_PROBES = 16


class _RunawayError(Exception):
    """A search's working problems have left the data behind."""


class Fitted(NamedTuple):
    stage: Stage
    solution: Solution
    converged: bool


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the user asked for."""

    smoother: type[Smoothing]
    given: Floats  # Bandwidths: NaN if searched for, and infinite for a constant term.
    bounds: tuple[float, float]
    tuning: str | None  # None selects nothing.
    kept: Mask  # Terms that are never set to zero.
    estimates_theta: bool

    def scaling(self, sample: Sample) -> Scaling:
        """Centring would make an intercept that the user holds constant follow the slopes."""
        return Scaling.of(sample, sample.intercept and self.given[0] != np.inf)

    def fit(
        self, sample: Sample, terrain: Terrain, runner: Runner, accuracy: float = FINAL
    ) -> Fitted:
        coef, overall = overall_fit(sample, runner)
        weights = (sample.weights * sample.family.information(overall))[sample.weights > 0]
        # Holding rows out can leave a term aliased, such as a level with one row.
        known = ~np.isnan(coef) | np.isnan(coef).all()
        smoothing = self.smoother.starting(
            terrain, np.where(known, self.given, np.inf), self.bounds
        )
        selected, scaling = np.tile(known, (sample.n, 1)), self.scaling(terrain.sample)
        start = Stage(sample, scaling, smoothing, selected, overall, float(weights.mean()))
        with suppress(_RunawayError):
            fitted = self._fit(start, runner, accuracy)
            if fitted.converged or sample.family.gaussian:
                return fitted
        # Outcomes are separated somewhere. A pseudo-observation per term keeps all finite.
        pull = sample.p / (sample.p + max(sample.weights.sum(), sample.n))
        return self._fit(replace(start, pull=pull), runner, accuracy)

    def _fit(self, start: Stage, runner: Runner, accuracy: float) -> Fitted:
        terrain, free = start.smoothing.terrain, np.isnan(self.given)
        runner.progress.label = "Searching"
        stage = self._searched(start, free, runner) if free.any() else start
        found = stage.smoothing
        bw = np.where(free, np.clip(terrain.rounded(found.bw), *self.bounds), self.given)
        if self.tuning or found.flat_at_the_top:
            runner.progress.label = "Testing for variation"
            cost = price(self.tuning, stage.problem.n) if self.tuning else 0.0
            tested = (free & (self.bounds[1] >= terrain.whole)) | (self.given >= terrain.whole)
            simpler = without_idle_variation(stage, tested, cost, runner)
            if (simpler.varying != found.varying).any():
                found = self._searched(stage.using(simpler), free, runner).smoothing
                bw = np.where(free, np.clip(terrain.rounded(found.bw), *self.bounds), self.given)
        bw[~found.varying] = np.inf

        # Start afresh, so that these bandwidths give the same fit when the user passes them.
        runner.progress.label = "Fitting"
        chosen = self.smoother.starting(terrain, bw, self.bounds)
        stage = self._searched(start.using(chosen), np.zeros(len(bw), bool), runner)
        settled = found.settled and stage.smoothing.settled
        stage = stage.using(replace(stage.smoothing, path=found.path, settled=settled))
        if self.tuning and not self.kept.all():
            if not stage.sample.family.gaussian:
                # A coefficient on its way to infinity has a t value on its way to 0.
                unselected = refitted(stage, runner, CLOSE)
                if not unselected.converged:
                    return unselected
                stage = unselected.stage
            selected = thresholds(stage, ~self.kept, self.tuning, runner).selected
            stage = replace(stage, selected=stage.selected & selected)
        return refitted(stage, runner, accuracy)

    def _searched(self, stage: Stage, free: Mask, runner: Runner) -> Stage:
        """A GLM searches on each working problem in turn, until they stay the same."""
        damping = _Damping()
        for _ in range(_MOST_SEARCHES):
            stage = stage.using(stage.smoothing.searched(stage.problem, free, self.bounds, runner))
            if stage.sample.family.gaussian:
                break
            solution, theta = (
                stage.solve(runner, ROUGH / 10, exact=False),
                stage.sample.family.theta,
            )
            step = stage.eta(solution) - stage.around
            if not stage.pull and np.abs(step[stage.sample.weights > 0]).max() > _ABSURD:
                raise _RunawayError
            change = np.sqrt(np.average(step**2, weights=stage.problem.weights))
            stage = stage.advanced(damping.of(step, stage.sample.weights > 0))
            if self.estimates_theta:
                stage = _with_theta(stage, runner)
            change = max(10 * change, abs(np.log(stage.sample.family.theta / theta)))
            if change < _SEARCH_SETTLED:
                break
        return stage


class _Damping:
    """Aitken's rule, for steps that swing: a negative binomial's are not Newton's, and can."""

    def __init__(self) -> None:
        self._share, self._last = 1.0, np.zeros(1)

    def of(self, step: Floats, counted: Mask) -> Floats:
        own = step[counted]
        along, turn = np.sum(self._last * own), own - self._last
        if along < 0:
            self._share *= -float(np.sum(self._last * turn) / (turn @ turn))
        else:
            self._share *= _RECOVERY
        self._share, self._last = float(np.clip(self._share, *_SHARES)), own
        return self._share * step


def _with_theta(stage: Stage, runner: Runner) -> Stage:
    sample, problem = stage.sample, stage.problem
    traces = stage.probing(runner).measure(runner, _PROBES, bias=False).traces
    # Fitted means lean towards their own counts, and would understate the dispersion. So go
    # halfway to the held-out ones, as far as the local parameters are to blame.
    leverage = (traces - problem.present).sum() * problem.weights / problem.weights.sum()
    leverage = np.clip(leverage, 0, 0.5)
    residual = problem.y + sample.offset - stage.around
    eta = stage.around - np.clip(residual * leverage / (1 - leverage) / 2, -1, 1)
    theta = sample.family.likeliest_theta(sample.y, sample.weights, eta)
    family = replace(sample.family, theta=theta)
    unit = stage.unit * float(
        (sample.weights @ family.information(eta))
        / (sample.weights @ sample.family.information(eta))
    )
    return replace(stage, sample=replace(sample, family=family), unit=unit)


def refitted(stage: Stage, runner: Runner, accuracy: float = FINAL) -> Fitted:
    """Solve at the stage's bandwidths and selection."""
    if stage.sample.family.gaussian:
        solution = stage.solve(runner, accuracy)
        return Fitted(stage, solution, solution.converged)
    counted, damping = stage.sample.weights > 0, _Damping()
    for count in range(_MOST_STEPS):
        solution = stage.solve(runner, accuracy)
        step = stage.eta(solution) - stage.around
        length = np.abs(step[counted]).max()
        if length < max(_LAST_STEP, accuracy):
            return Fitted(stage, solution, solution.converged)
        if count >= _PATIENCE and length > _RUNAWAY:
            break
        stage = stage.advanced(damping.of(step, counted))
    return Fitted(stage, stage.solve(runner, accuracy), False)
