"""The order of a multiscale fit: search, drop idle variation, settle, select, and refit."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine import Runner, Sample
from gwselect._estimators.unpenalised import overall_fit
from gwselect._multiscale.irls import Damping, Fitted, refitted, with_theta
from gwselect._multiscale.problem import Scaling
from gwselect._multiscale.selection import price_of_a_term, thresholds, without_idle_variation
from gwselect._multiscale.smoothing import (
    CLOSE,
    FINAL,
    ROUGH,
    SPACE,
    TIME,
    Scales,
    Smoothing,
    Terrain,
    to_three_digits,
)
from gwselect._multiscale.stage import Stage

_MOST_SEARCHES, _SEARCH_SETTLED = 10, 0.1  # Working problems that a GLM's search goes through.
_GROUP_ROUNDS = 2  # The first held-out errors still have much of the map in them.
_ABSURD = 1e4  # A step from which there is no coming back.
# The least gain in AIC for a binomial term to vary. One surprising outcome has a huge working
# residual, and would pay AIC's own price by itself.
_BINOMIAL_VARIATION = 6.0


class _RunawayError(Exception):
    """A search's working problems have left the data behind."""


@dataclass(frozen=True, eq=False)
class Settings:
    """What the user asked for."""

    smoother: type[Smoothing]
    given: Scales
    bounds: tuple[float, float]
    tuning: str | None  # None selects nothing.
    kept: Mask  # Terms that are never set to zero.

    def scaling(self, sample: Sample) -> Scaling:
        """Centring would make an intercept that the user holds constant follow the slopes."""
        return Scaling.of(sample, sample.intercept and self.given.bw[0] != np.inf)

    def fit(
        self, sample: Sample, terrain: Terrain, runner: Runner, accuracy: float = FINAL
    ) -> Fitted:
        coef, overall = overall_fit(sample, runner)
        weights = (sample.weights * sample.family.information(overall))[sample.weights > 0]
        # Holding rows out can leave a term aliased, such as a level with one row.
        known = ~np.isnan(coef) | np.isnan(coef).all()
        smoothing = self.smoother.starting(
            terrain, Scales(*np.where(known, self.given, np.inf)), self.bounds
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
            wide = free[SPACE] & (self.bounds[1] >= terrain.whole)
            simpler = stage
            for axis, tested in (
                (TIME, free[TIME]),
                (SPACE, wide | (self.given.bw >= terrain.whole)),
            ):
                simpler = stage.using(without_idle_variation(simpler, axis, tested, cost, runner))
            if (simpler.smoothing.moving != found.moving).any():
                found = self._searched(simpler, free, runner).smoothing
        if not found.flat_at_the_top:
            # Even without selection, the longest span stands for all time.
            longest = free[TIME] & (found.span > 2 * terrain.period)
            found = found.flattened(TIME, np.flatnonzero(longest).tolist())
        bw = np.clip(terrain.rounded(found.bw), *self.bounds)
        span = to_three_digits(found.span, terrain.period or 1)
        scales = Scales(*np.where(found.moving, np.where(free, [bw, span], self.given), np.inf))

        # Start afresh, so that these bandwidths give the same fit when the user passes them.
        runner.progress.label = "Fitting"
        chosen = self.smoother.starting(terrain, scales, self.bounds)
        stage = self._searched(start.using(chosen), np.zeros_like(free), runner)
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
        damping, grouped = Damping(), stage.problem.groups is not None
        for count in range(1, _MOST_SEARCHES + 1):
            if grouped and count <= _GROUP_ROUNDS:
                stage = stage.with_group_errors(runner)
            stage = stage.using(stage.smoothing.searched(stage.problem, free, self.bounds, runner))
            if stage.sample.family.gaussian:
                if grouped and count < _GROUP_ROUNDS:
                    continue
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
