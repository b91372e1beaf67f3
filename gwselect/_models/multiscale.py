"""Multiscale GWR: a bandwidth for each column, pooled or classic, with or without selection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._description import Description
from gwselect._engine import Bandwidth, Design, Estimator, Runner, Smoother, Status, Targets
from gwselect._engine.bandwidth import kth_distance
from gwselect._engine.search import scoring_targets
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding, report
from gwselect._models import multiscale_summary
from gwselect._models.diagnostics import implausible_means
from gwselect._models.goodness import Dispersion, Goodness, Prediction, StandardErrors
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._multiscale import control, intervals, saved
from gwselect._multiscale.cross_validation import folds_of, held_out
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.pirls import Fitted, pirls
from gwselect._multiscale.smoothing import SPACE, TIME, Solution
from gwselect._multiscale.variances import Hutchinson, Variances, variances_of
from gwselect._space.kernels import KERNELS

_RADII = 512  # Places at which a column's median radius is measured.
_DIAGNOSED_PER_COLUMN, _MOST_DIAGNOSED = 15, 2000  # Neighbours, in which to diagnose collinearity.


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiscale(KernelModel):
    settings: Settings
    fit_state: FitState
    surfaces: Surfaces  # At the observations.
    linear_predictor: Floats
    # A fresh fit has the first, and a loaded one the second. The other is worked out when needed.
    known_solution: Solution | None = None
    known_variances: Variances | None = None

    kind, version = "multiscale", 2

    @classmethod
    def fit(cls, settings: Settings, domain: Domain, **shared: Any) -> Self:
        sample, layout = shared["design"].sample, shared["design"].layout
        with shared["workers"].runner("Searching") as runner:
            fitted = settings.fit(sample, domain, runner, control.FINAL)
            if sample.space.past_only:
                rolling = pirls(replace(fitted.state, past_only=True), runner)
                fitted = rolling._replace(converged=fitted.converged and rolling.converged)
            model = cls(settings=settings, **shared | _fields_of(fitted, shared["design"], runner))
        report(multiscale_summary.convergence(model.fit_state, model.own.status))
        report(multiscale_summary.unestimated(layout, model.own))
        return model

    def unpenalised(self) -> Self:
        if self.fit_state.selected.all():
            return self
        with self.workers.runner() as runner:
            fields = _fields_of(pirls(self.fit_state.unselected(), runner), self.design, runner)
        return replace(self, known_variances=None, **fields)

    # The coefficients anywhere

    own = property(lambda self: self.surfaces)
    coef = property(lambda self: self.surfaces.coef)
    eta = property(lambda self: self.linear_predictor)
    varying = property(lambda self: self.fit_state.varying)

    @cached_property
    def _solution(self) -> Solution:
        with self.workers.runner() as runner:
            return self.known_solution or self.fit_state.system(runner).fit(control.FINAL)

    def at(self, targets: Targets) -> Surfaces:
        with self.workers.runner() as runner:
            coef = self.fit_state.evaluator(targets, runner).coefficients(self._solution)
            found = _surfaces(self.fit_state, targets, coef, runner)
        report(multiscale_summary.unestimated(self.design.layout, found))
        return found

    def predict(self, targets: Targets) -> Floats:
        state = self.fit_state
        x = state.scaling.standard(targets.x) * state.selected_at(targets)
        with self.workers.runner("Predicting") as runner:
            eta = state.evaluator(targets, runner).predict(self._solution, x)[:, 0] + targets.offset
        far = _out_of_reach(state, targets, 1)
        eta[far] = np.nan
        report(multiscale_summary.unreached(self.design.layout, far))
        report(implausible_means(state.sample, targets, eta))
        return eta

    # Variances

    def _of_predictor(self, targets: Targets | None, runner: Runner) -> Hutchinson:
        x = self.fit_state.scaling.standard((self.design.sample if targets is None else targets).x)
        return replace(Hutchinson.of(self.fit_state, runner, targets), x=x)

    def _leverage_of(self, modelled: Variances) -> Floats:
        return (modelled.sampling + modelled.bias)[:, 0] / self.fit_state.mean_weight

    def _leverage(self, targets: Targets | None) -> Floats:
        with self.workers.runner("Standard errors") as runner:
            return self._leverage_of(self._of_predictor(targets, runner).estimate(runner))

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        return Prediction(self.predict(targets), self._leverage(targets))

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        with self.workers.runner("Standard errors") as runner:
            estimator = self._of_predictor(targets, runner)
            modelled = estimator.estimate(runner)
            found = estimator.with_groups(modelled, runner)
        errors = self._scaled(found.sampling + control.BIAS_FACTOR * found.bias)
        return Prediction(self.predict(targets), self._leverage_of(modelled)), errors

    def held_out_with_leverage(self) -> Prediction:
        """Without its own row a leverage h becomes h / (1 − w h), as it does in least squares."""
        state, leverage = self.fit_state, self._leverage(None)
        own = state.working.weights * state.mean_weight * leverage
        return Prediction(self.held_out, leverage / (1 - np.minimum(own, control.MOST_LEVERAGE)))

    def _variances_at(self, targets: Targets | None) -> Variances:
        with self.workers.runner("Standard errors") as runner:
            return variances_of(Hutchinson.of(self.fit_state, runner, targets), runner)

    @cached_property
    def variances(self) -> Variances:
        return self.known_variances or self._variances_at(None)

    def standard_errors(self, surfaces: Surfaces) -> StandardErrors:
        found = self.variances if surfaces.targets is None else self._variances_at(surfaces.targets)
        return self._scaled(np.where(surfaces.selected, found.sampling + found.bias, np.nan))

    def _scaled(self, variances: Floats) -> StandardErrors:
        scale = self.dispersion.value / self.fit_state.mean_weight
        return StandardErrors(np.sqrt(scale * variances), self.dispersion)

    @property
    def dispersion(self) -> Dispersion:
        """With groups, the degrees of freedom are theirs."""
        groups, found = self.design.sample.space.groups, self.goodness.dispersion
        return found if groups is None else replace(found, dof=groups.max())

    def robust_bounds(self, surfaces: Surfaces, alpha: float, runner: Runner) -> Floats:
        fit = self.settings, self.fit_state
        coef, errors = intervals.robust_estimates(*fit, surfaces.targets, runner)
        return StandardErrors(errors, self.dispersion).bounds(coef, alpha)

    def bootstrap(self, surfaces: Surfaces, keys: Indices, alpha: float, runner: Runner) -> Floats:
        fit = self.settings, self.fit_state, self.variances
        return intervals.wild_bootstrap(*fit, surfaces.targets, keys, alpha, runner)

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
        """Each column's median radius, up to the width of the map, which a constant has."""
        sample, domain = self.design.sample, self.fit_state.smoothing.domain
        targets = scoring_targets(sample.targets(), _RADII)
        radii, in_space = np.full(sample.p, np.inf), self.fit_state.smoothing.varies[SPACE]
        with self.workers.runner() as runner:
            for value in set(self.bandwidths[in_space]):
                own = Smoother(domain.sample, domain.bandwidth(value)).radii(targets, runner)
                radii[in_space & (self.bandwidths == value)] = np.median(own)
        return np.minimum(radii, sample.space.diameter)

    @property
    def verdicts(self) -> list[str]:
        shares, varying = self.fit_state.selected.mean(axis=0), self.fit_state.smoothing.varying
        kinds = [shares == 0, shares < 1, varying]
        return np.select(kinds, ["absent", "zero in some regions", "varying"], "constant").tolist()

    # How well it fits

    @cached_property
    def goodness(self) -> Goodness:
        sample, edf, known = self.design.sample, self.variances.total_edf, ~np.isnan(self.eta)
        eta = self.eta[known]
        return Goodness.of(sample.family, sample.targets().take(known), eta, eta, edf, edf)

    @cached_property
    def held_out(self) -> Floats:
        with self.workers.runner("Cross-validating") as runner:
            return held_out(self.settings, self.fit_state, runner)

    def global_held_out(self, runner: Runner) -> Floats:
        if self.fit_state.past_only:
            return super().global_held_out(runner)
        fold_of = folds_of(self.fit_state.smoothing.domain)
        return self.global_model.held_out_by(fold_of, np.isfinite(self.held_out), runner)

    def local_designs(self) -> tuple[Smoother, Targets, Estimator]:
        """Two slopes can be confused only at a scale on which both vary: the second narrowest."""
        sample, domain = self.design.sample, self.fit_state.smoothing.domain
        slopes = self.bandwidths[int(sample.intercept and sample.p > 1) :]
        window = replace(domain.bandwidth(np.sort(slopes)[:2].max()), kernel="bisquare")
        count = window.workload(sample)[0]
        count = min(max(min(count, _MOST_DIAGNOSED), _DIAGNOSED_PER_COLUMN * sample.p), sample.n)
        linear = sample.linearised(np.where(np.isnan(self.eta), self.fit_state.eta, self.eta))
        smoother = Smoother(replace(linear, space=domain.sample.space), Bandwidth(round(count)))
        return smoother, sample.targets(), Unpenalised()

    def describe(self, findings: list[Finding]) -> Description:
        by_column = self.radii, self.variances.edf, self.verdicts
        scales = multiscale_summary.scales_table(self.design.layout, self.fit_state, *by_column)
        return multiscale_summary.description(self, self.settings, self.fit_state, scales, findings)

    # Saving

    def state(self) -> State:
        document, arrays = saved.pack(self.settings, self.fit_state, self.design.layout)
        found = self.variances
        by_row = self.coef, self.own.status, self.eta, found.sampling, found.bias
        for name, values in zip(("coef", "status", "eta", "noise", "bias"), by_row, strict=True):
            arrays[f"local_{name}"] = self.design.layout.by_place(values, 0)
        document["model"]["other_edf"] = found.other_edf
        return document, arrays | {"traces": found.edf}

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        (settings, state), p = saved.unpack(archive, design), design.sample.p
        names = "local_coef", "local_noise", "local_bias"
        coef, sampling, bias = (design.saved_rows(archive, name, p) for name in names)
        status = design.saved_rows(archive, "local_status", dtype=np.int8)
        if not np.isin(status, list(Status)).all():
            raise ValueError("a status is impossible")
        edf = archive.finite("traces", (p,)), float(archive.document["model"].get("other_edf", 0))
        return {
            "settings": settings,
            "fit_state": state,
            "surfaces": Surfaces(None, coef, coef, state.selected & ~np.isnan(coef), status),
            "linear_predictor": design.saved_rows(archive, "local_eta"),
            # The covariance serves the selection alone, and is not saved.
            "known_variances": Variances(*edf, sampling, bias, np.full((p, p), np.nan)),
        }


def _fields_of(fitted: Fitted, design: Design, runner: Runner) -> dict[str, Any]:
    state, solution, converged = fitted
    targets = state.sample.targets()
    own = _surfaces(state, None, state.system(runner).own.coefficients(solution), runner)
    if state.shrinkage or not converged:
        status = Status.STABILIZED if converged else Status.NOT_CONVERGED
        np.maximum(own.status, status, out=own.status, casting="unsafe")
    return {
        "design": replace(design, sample=state.sample),  # Its family has the estimated shape.
        "fit_state": state,
        "surfaces": own,
        "linear_predictor": np.where(state.too_early(targets), np.nan, state.predictor(solution)),
        "known_solution": solution,
    }


def _surfaces(state: FitState, targets: Targets | None, coef: Floats, runner: Runner) -> Surfaces:
    """Label coefficients that are in standard units, and shaped (targets, columns, 1)."""
    where = state.sample.targets() if targets is None else targets
    selected = state.selected_at(targets)
    coef = np.where(state.varying[:, None], coef, coef[0])  # A constant is so to the last digit.
    coef = state.scaling.in_data_units(coef * selected[:, :, None])[:, :, 0] + 0.0  # No −0.0.
    aliased = state.smoother.aliased(state.working, where, runner)
    status = np.where(aliased.any(axis=1), np.int8(Status.ALIASED), np.int8(Status.OK))
    alone = _out_of_reach(state, where, 2 if targets is None else 1)
    aliased[alone], status[alone] = True, Status.TOO_FEW_NEIGHBORS
    coef[aliased], selected[aliased] = np.nan, False
    return Surfaces(targets, coef, coef, selected, status)


def _out_of_reach(state: FitState, targets: Targets, k: int) -> Mask:
    """Mark the targets with too little past, or their k-th row beyond a distance bandwidth."""
    template, points, space = state.smoothing.domain.template, targets.points, state.sample.space
    if template.kind != "distance":
        return state.too_early(targets)
    reach = state.smoothing.needed_within * KERNELS[template.kernel].reach
    parts = (points[start : start + 4096] for start in range(0, len(points), 4096))
    distances = np.concatenate([kth_distance(space, part, k, False) for part in parts])
    return (distances >= reach) | state.too_early(targets)
