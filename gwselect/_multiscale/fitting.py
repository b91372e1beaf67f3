"""The order of a multiscale fit: search, drop idle variation, settle, select, and refit."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Sample
from gwselect._estimators.unpenalised import overall_fit
from gwselect._multiscale.irls import Damping, Fitted, refitted, with_theta
from gwselect._multiscale.problem import Scaling
from gwselect._multiscale.selection import price_of_a_term, thresholds, without_idle_variation
from gwselect._multiscale.smoothing import CLOSE, FINAL, ROUGH, Smoothing, Terrain
from gwselect._multiscale.stage import Stage

_MOST_SEARCHES, _SEARCH_SETTLED = 10, 0.1  # Working problems that a GLM's search goes through.
_ABSURD = 1e4  # A step from which there is no coming back.
# The least gain in AIC for a binomial term to vary. One surprising outcome has a huge working
# residual, and would pay AIC's own price by itself.
_BINOMIAL_VARIATION = 6.0


class _RunawayError(Exception):
    """A search's working problems have left the data behind."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the user asked for."""

    smoother: type[Smoothing]
    given: Floats  # Bandwidths: NaN if searched for, and infinite for a constant term.
    bounds: tuple[float, float]
    tuning: str | None  # None selects nothing.
    kept: Mask  # Terms that are never set to zero.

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
        if self.tuning or found.flat_at_the_top:
            runner.progress.label = "Testing for variation"
            cost = price_of_a_term(self.tuning, stage.problem) if self.tuning else 0.0
            if self.tuning and stage.sample.family.name == "binomial":
                cost = max(cost, _BINOMIAL_VARIATION)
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
        damping = Damping()
        for _ in range(_MOST_SEARCHES):
            stage = stage.using(stage.smoothing.searched(stage.problem, free, self.bounds, runner))
            if stage.sample.family.gaussian:
                break
            theta = stage.sample.family.theta
            step = stage.eta(stage.solve(runner, ROUGH / 10, exact=False)) - stage.around
            if not stage.pull and np.abs(step[stage.sample.weights > 0]).max() > _ABSURD:
                raise _RunawayError
            change = np.sqrt(np.average(step**2, weights=stage.problem.weights))
            stage = stage.advanced(damping.of(step, stage.sample.weights > 0))
            if stage.sample.family.estimates_theta:
                stage = with_theta(stage, runner)
            change = max(10 * change, abs(np.log(stage.sample.family.theta / theta)))
            if change < _SEARCH_SETTLED:
                break
        return stage
