"""What a multiscale fit estimates: its coefficients anywhere, its scales, and held-out rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Bandwidth, Estimator, Runner, Sample, Smoother, Targets
from gwselect._engine.dense import dense_if_small
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._findings import Finding, report
from gwselect._models import multiscale_summary
from gwselect._models.diagnostics import global_aliasing, implausible_means
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._models.multiscale_surfaces import (
    median_radii,
    out_of_reach,
    surfaces_at,
)
from gwselect._multiscale import control
from gwselect._multiscale.additive.estimate import Estimate
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.cross_validation import (
    folds_of,
    held_out,
    solved_without,
)
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import TIME, Evaluator, Solution
from gwselect._multiscale.variances import Hutchinson, Variances

_DIAGNOSED_PER_COLUMN, _MOST_DIAGNOSED = 15, 2000  # Neighbours, for a local diagnostic.


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiscaleEstimates(KernelModel):
    settings: Settings
    fit_state: FitState
    surfaces: Surfaces  # At the observations.
    linear_predictor: Floats
    # A fresh fit has the first, and a loaded one the others. The rest is worked out when needed.
    known_solution: Solution | None = None
    known_variances: Variances | None = None
    known_estimate: Estimate | None = None  # Only files of a canonical domain have it.

    # The coefficients anywhere

    own = property(lambda self: self.surfaces)

    coef = property(lambda self: self.surfaces.coef)

    eta = property(lambda self: self.linear_predictor)

    @property
    def varying(self) -> Mask:
        """A term follows any interaction that contains it."""
        return self.fit_state.scaling.following(self.fit_state.varying)

    @cached_property
    def _solution(self) -> Solution:
        with self.workers.runner() as runner:
            return self.known_solution or self.fit_state.system(runner).fit(control.FINAL)

    @cached_property
    def estimate(self) -> Estimate | None:
        smoothing = self.fit_state.smoothing
        if self.known_estimate or not (
            isinstance(smoothing, Pooled) and smoothing.domain.canonical
        ):
            return self.known_estimate
        return Estimate.of(smoothing.structures(), self.fit_state, self._solution)

    def evaluated(self, targets: Targets, runner: Runner) -> tuple[Evaluator, Solution]:
        if self.estimate is None:
            return self.fit_state.evaluator(targets, runner), self._solution
        return self.estimate.evaluator(self.fit_state, targets, runner), self.estimate.solution

    def at(self, targets: Targets) -> Surfaces:
        with self.workers.runner() as runner:
            found = surfaces_at(self.fit_state, targets, *self.evaluated(targets, runner), runner)
        report(multiscale_summary.unestimated(self.design.layout, found))
        return found

    def predict(self, targets: Targets) -> Floats:
        state = self.fit_state
        x = state.scaling.standard(targets.x) * state.selected_at(targets)
        with self.workers.runner("Predicting") as runner:
            evaluator, solution = self.evaluated(targets, runner)
            eta = evaluator.predict(solution, x)[:, 0] + targets.offset
        far = out_of_reach(state, targets, 1)
        eta[far] = np.nan
        report(multiscale_summary.unreached(self.design.layout, far))
        report(implausible_means(state.sample, targets, eta))
        return eta

    @property
    def further_term_names(self) -> list[str]:
        curves = [spline.name for spline in self.fit_state.smoothing.domain.splines]
        return [*curves, *(term.name for term in self.design.observations.penalised.random)]

    def further_terms(self, targets: Targets | None) -> dict[str, Floats]:
        if not (names := self.further_term_names):
            return {}
        targets = self.design.sample.targets() if targets is None else targets
        with self.workers.runner() as runner:
            evaluator, solution = self.evaluated(targets, runner)
            found = evaluator.further_terms(solution)
        return {name: found.get(name, np.zeros((len(targets), 1)))[:, 0] for name in names}

    @property
    def curved_terms(self) -> list[str]:
        smoothing = self.fit_state.smoothing
        return [s.name for s in smoothing.domain.splines if s.cyclic or smoothing.curved[s.column]]

    # The scales

    @property
    def constant_in_time(self) -> bool:
        return not (self.fit_state.smoothing.varies[TIME].any() or self.fit_state.past_only)

    @property
    def bandwidths(self) -> Floats:
        """A constant coefficient has the whole map's."""
        return np.minimum(self.fit_state.smoothing.bw, self.fit_state.smoothing.domain.widest)

    @cached_property
    def radii(self) -> Floats:
        with self.workers.runner() as runner:
            return median_radii(self.fit_state, self.bandwidths, runner)

    @property
    def verdicts(self) -> list[str]:
        shares, varying = self.fit_state.selected.mean(axis=0), self.fit_state.smoothing.varying
        kinds = [shares == 0, shares < 1, varying]
        return np.select(kinds, ["absent", "zero in some regions", "varying"], "constant").tolist()

    # Held-out predictions

    @cached_property
    def held_out(self) -> Floats:
        with self.workers.runner("Cross-validating") as runner:
            return held_out(self.settings, self.fit_state, runner)

    @cached_property
    def held_out_at_bandwidths(self) -> Floats:
        if self.design.sample.n > control.SEARCHED_ROWS or self.design.sample.space.past_only:
            return self.held_out
        with self.workers.runner("Cross-validating") as runner:
            return held_out(None, self.fit_state, runner)

    def predicted_without(self, rows: Mask) -> Floats:
        with self.workers.runner("Cross-validating") as runner:
            return solved_without(self.fit_state, ~rows, runner)[rows]

    def global_held_out(self, runner: Runner) -> Floats:
        if self.design.sample.space.past_only:
            return super().global_held_out(runner)
        fold_of = folds_of(self.fit_state.smoothing.domain)
        return self.global_model.held_out_by(fold_of, np.isfinite(self.held_out), runner)

    # What the diagnostics need

    @cached_property
    def influence(self) -> Floats:
        with self.workers.runner("Leverages") as runner:
            return Hutchinson.of(self.fit_state, runner).diagonal(runner)

    def smoothed(self, responses: Floats, rows: Indices) -> Floats:
        state = self.fit_state
        with self.workers.runner("Checking") as runner:
            system = state.system(runner, exact=False)
            solution = system.solve(np.ascontiguousarray(responses), control.ROUGH / 10)
        coef = system.own.coefficients(solution)[rows] * state.selected[rows, :, None]
        return np.concatenate([state.scaling.matrix @ coef, solution.fitted[rows, None]], axis=1)

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Two slopes can be confused only at a scale on which both vary: the second narrowest."""
        sample = self.design.sample
        slopes = self.bandwidths[int(sample.intercept and sample.p > 1) :]
        linear = sample.linearised(np.where(np.isnan(self.eta), self.fit_state.eta, self.eta))
        linear, window = self._window(linear, np.sort(slopes)[:2].max())
        return Smoother(linear, dense_if_small(window, linear)), sample.targets(), Unpenalised()

    def local_means(self) -> tuple[Smoother, Targets]:
        sample = self.design.sample
        return Smoother(*self._window(sample, self.bandwidths.min())), sample.targets()

    def _window(self, sample: Sample, bw: float) -> tuple[Sample, Bandwidth]:
        """Return a bisquare kernel on as many neighbours as this bandwidth has, within limits."""
        domain = self.fit_state.smoothing.domain
        count = replace(domain.bandwidth(bw), kernel="bisquare").workload(self.design.sample)[0]
        count = min(max(min(count, _MOST_DIAGNOSED), _DIAGNOSED_PER_COLUMN * sample.p), sample.n)
        return replace(sample, space=domain.sample.space), Bandwidth(round(count))

    def convergence(self) -> list[Finding]:
        return multiscale_summary.convergence(self.fit_state, self.own.status)

    def status_findings(self) -> list[Finding]:
        layout, found = self.design.layout, self.convergence()
        return [*found, *global_aliasing(layout), *multiscale_summary.unestimated(layout, self.own)]
