"""Multiscale GWR with `past_only`: each target is served by a fit to the rows up to its origin.

Such a fit shares only its bandwidths with the others. It scales its own predictors, estimates its
own smoothness, shape and dispersion, and makes its own selection. What describes the model as a
whole, such as its scales, curves and tests of variation, is that of the last fit, to all rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Design, Runner, Status, Targets
from gwselect._engine.folds import k_fold, out_of_fold
from gwselect._engine.origins import (
    RowsSoFar,
    estimable_so_far,
    first_origin,
    gathered,
    rolling_origins,
)
from gwselect._engine.time_search import forecastable
from gwselect._files.archive import Archive, State, with_parts
from gwselect._findings import Finding, merged, report
from gwselect._models import multiscale_summary, saved
from gwselect._models.base import Contrasts
from gwselect._models.diagnostics import implausible_means
from gwselect._models.goodness import Goodness, Prediction, StandardErrors
from gwselect._models.kernel import Surfaces
from gwselect._models.multiscale import Multiscale
from gwselect._models.multiscale_origins import DomainOf, FitSoFar, each_origin
from gwselect._models.rolling_posterior import RollingPosterior
from gwselect._multiscale.control import GROUP_FOLDS
from gwselect._multiscale.cross_validation import as_new_groups, predicted_from
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.variances import Variances

Work = Callable[[FitSoFar, Targets], Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class RollingMultiscale(Multiscale):
    fits: Sequence[FitSoFar]
    known_trace: float | None = None  # A loaded fit has it.

    marker = "rolling_eta"

    @classmethod
    def rolled(cls, settings: Settings, domain: Domain, domain_of: DomainOf, **shared: Any) -> Self:
        design, workers = shared["design"], shared["workers"]
        *earlier, last = rolling_origins(design.sample, first_origin(design.sample))
        data = RowsSoFar.of(design, last, np.ones(design.sample.p, bool), past_only=False)
        fits = []
        with workers.runner("Searching") as runner:
            whole = Multiscale.solved(settings, domain, runner, design=data.design, workers=workers)
            for done, origin in enumerate(earlier, 1):
                if (kept := estimable_so_far(design, origin)).any():
                    fits.append(FitSoFar.like(whole, origin, kept, domain_of, runner))
                runner.progress.label = "Fitting earlier times"
                runner.progress.show(done, len(earlier))
        return cls._of([*fits, FitSoFar(last, data, whole)], **shared).reported()

    @classmethod
    def _of(cls, fits: Sequence[FitSoFar], design: Design, **shared: Any) -> Self:
        model = cls(**_fields_of(fits, design) | shared)
        own = design.sample.targets()
        surfaces = model._surfaces(own)._replace(targets=None)
        eta = model._each(own, lambda fit, at: fit.model.predict(at))
        return replace(model, surfaces=surfaces, linear_predictor=eta)

    def unpenalised(self) -> Self:
        fits = [replace(each, model=each.model.unpenalised()) for each in self.fits]
        return self._of(fits, self.design, specification=self.specification, workers=self.workers)

    @property
    def whole(self) -> Multiscale:
        return self.fits[-1].model

    def _each(
        self, targets: Targets | None, work: Work, *shape: int, ahead: bool = False
    ) -> Floats:
        """Gather each origin's results at its targets; if `ahead`, at those that it forecasts."""
        targets = self.design.sample.targets() if targets is None else targets
        return gathered(each_origin(self.fits, targets, work, ahead), len(targets), *shape)

    # Estimates. Even a constant coefficient differs between origins.

    constant_in_time = property(lambda self: False)
    varying = tested_by_place = property(lambda self: np.ones(self.design.sample.p, bool))

    def _surfaces(self, targets: Targets) -> Surfaces:
        shape = len(targets), self.design.sample.p
        coef, selected = np.full(shape, np.nan), np.zeros(shape, bool)
        status = np.full(len(targets), Status.TOO_FEW_NEIGHBORS, np.int8)
        found = each_origin(self.fits, targets, lambda fit, at: (fit, fit.model.at(at)))
        for own, (fit, local) in found:
            coef[own], selected[own] = fit.widened(local.coef), fit.widened(local.selected) == 1
            aliased = Status.OK if fit.data.identified.all() else Status.ALIASED
            # If an origin's fit was stabilised or did not converge, all its own rows have that
            # status. The mildest of theirs therefore holds for its new targets too.
            least = max(fit.model.own.status.min(), aliased)
            status[own] = np.maximum(local.status, least)
        return Surfaces(targets, coef, coef, selected, status)

    def at(self, targets: Targets) -> Surfaces:
        found = self._surfaces(targets)
        report(multiscale_summary.unestimated(self.design.layout, found))
        return found

    def predict(self, targets: Targets) -> Floats:
        return self._predicting(targets, lambda fit, at: [fit.model.predict(at)], 1)[0]

    def _predicting(self, targets: Targets, work: Work, width: int) -> Floats:
        """`work` gives so many arrays, of which the first is the linear predictor."""
        found, unknown = np.full((width, len(targets)), np.nan), []
        for own, (fit, arrays) in each_origin(self.fits, targets, lambda f, at: (f, work(f, at))):
            found[:, own] = arrays
            if not fit.data.kept.all():
                x = self.design.layout.by_column(targets.x[own])
                unknown += fit.data.design.unknown_effects(x)
        report(merged(unknown, len(targets)))
        report(multiscale_summary.unreached(self.design.layout, np.isnan(found[0])))
        report(implausible_means(self.design.sample, targets, found[0]))
        return found

    def further_terms(self, targets: Targets | None) -> dict[str, Floats]:
        def terms(fit: FitSoFar, at: Targets) -> Floats:
            found = fit.model.further_terms(at)
            return np.transpose([found.get(name, np.zeros(len(at))) for name in names])

        if not (names := self.further_term_names):
            return {}
        return dict(zip(names, self._each(targets, terms, len(names)).T, strict=True))

    @property
    def whole_map_effects(self) -> tuple[Floats, StandardErrors]:
        return self.whole.whole_map_effects

    def contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        def of_origin(fit: FitSoFar, at: Targets) -> Floats:
            found = fit.model.contrasts(fit.narrow(rows), fit.narrow(reference), at)
            unknown = np.ptp(rows.x[:, ~fit.data.identified], axis=0).any()
            return np.stack(np.broadcast_arrays(*found), axis=1) * (np.nan if unknown else 1)

        if places is None:
            return self.whole.contrasts(rows, reference, None)
        estimate, se, dof = self._each(places, of_origin, 3, len(rows)).transpose(1, 0, 2)
        return Contrasts(estimate, se, self._degrees(dof[:, :1]))

    # Uncertainty

    @cached_property
    def posterior(self) -> RollingPosterior | None:  # type: ignore[override]
        if self.whole.posterior is None:
            return None
        return RollingPosterior(self.fits, self.design.sample.targets(), self.whole.dispersion)

    def _degrees(self, dof: Floats) -> Floats:
        """Fill in the degrees of freedom of targets that have no fit."""
        return np.where(np.isnan(dof), self.dispersion.dof, dof)

    def _with_degrees(self, errors: Floats, targets: Targets | None) -> StandardErrors:
        dof = self._each(targets, lambda fit, _: fit.model.dispersion.dof, 1)
        return StandardErrors(errors, replace(self.dispersion, dof=self._degrees(dof)))

    def standard_errors(self, surfaces: Surfaces) -> StandardErrors:
        def errors(fit: FitSoFar, at: Targets) -> Floats:
            return fit.widened(fit.model.standard_errors(fit.model.at(at)).values)

        found = self._each(surfaces.targets, errors, self.design.sample.p)
        return self._with_degrees(found, surfaces.targets)

    def robust_bounds(self, surfaces: Surfaces, alpha: float, runner: Runner) -> Floats:
        def bounds(fit: FitSoFar, at: Targets) -> Floats:
            return fit.widened(fit.model.robust_bounds(fit.model.at(at), alpha, runner)).swapaxes(
                0, 1
            )

        return self._each(surfaces.targets, bounds, 2, self.design.sample.p).swapaxes(0, 1)

    def bootstrap(self, surfaces: Surfaces, keys: Indices, alpha: float, runner: Runner) -> Floats:
        def resampled(fit: FitSoFar, at: Targets) -> Floats:
            return fit.widened(fit.model.bootstrap(fit.model.at(at), keys, alpha, runner))

        return self._each(surfaces.targets, resampled, 5, self.design.sample.p)

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        return Prediction(
            *self._predicting(targets, lambda f, at: f.model.predict_with_leverage(at), 2)
        )

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        def with_errors(fit: FitSoFar, at: Targets) -> list[Floats]:
            prediction, errors = fit.model.predict_with_errors(at)
            return [*prediction, errors.values[:, 0]]

        eta, leverage, errors = self._predicting(targets, with_errors, 3)
        return Prediction(eta, leverage), self._with_degrees(errors[:, None], targets)

    def predict_with_bounds(self, targets: Targets, alpha: float) -> list[Floats] | None:
        if self.posterior is None:
            return None
        return [*self._predicting(targets, lambda f, at: f.model.predict_with_bounds(at, alpha), 3)]

    # Forecasts, each from the last origin before its row's time

    def _forecasts(self, targets: Targets, work: Work) -> Floats:
        found = self._each(targets, work, ahead=True)
        return np.where(forecastable(self.design.sample)[targets.rows], found, np.nan)

    @cached_property
    def held_out(self) -> Floats:
        """With groups, a forecast is also made without its fold."""
        own, groups = self.design.sample.targets(), self.fit_state.smoothing.domain.groups
        if groups is None:
            return self._forecasts(own, lambda fit, at: fit.model.predict(at))

        def without(training: Mask, test: Mask) -> Floats:
            def forecast(fit: FitSoFar, at: Targets) -> Floats:
                return predicted_from(fit.model.fit_state, training[fit.data.rows], at, runner)

            return self._forecasts(own.take(test), forecast)

        with self.workers.runner("Cross-validating") as runner:
            return out_of_fold(k_fold(groups % GROUP_FOLDS), without, len(own))

    def _forecast_leverage(self, targets: Targets) -> Floats:
        return self._forecasts(targets, lambda f, at: f.model.predict_with_leverage(at).leverage)

    def held_out_with_leverage(self) -> Prediction:
        own, grouped = self.design.sample.targets(), self.design.sample.space.groups is not None
        as_new = as_new_groups(self.fit_state) if grouped else None
        return Prediction(self.held_out, self._forecast_leverage(as_new or own))

    def held_out_within_groups(self) -> Prediction:
        own = self.design.sample.targets()
        eta = self._forecasts(own, lambda fit, at: fit.model.predict(at))
        return Prediction(eta, self._forecast_leverage(own))

    def in_known_groups(self, targets: Targets) -> Mask:
        """Without `groups`, a forecast knew its own groups too."""
        return super().in_known_groups(targets) & (self.design.sample.space.groups is not None)

    # How well it fits

    @cached_property
    def influence(self) -> Floats:
        """A row between two origins has no part in its own fitted value."""
        found, times = np.zeros(self.design.sample.n), required(self.design.sample.space.times)
        for fit in self.fits:
            if (own := times[fit.data.rows] == fit.origin).any():
                found[fit.data.rows[own]] = fit.model.influence[own]
        return found

    @property
    def variances(self) -> Variances:
        return self.whole.variances

    @cached_property
    def goodness(self) -> Goodness:
        sample, known = self.design.sample, ~np.isnan(self.eta)
        trace = float(self.influence.sum()) if self.known_trace is None else self.known_trace
        eta = self.eta[known]
        return Goodness.of(sample.family, sample.targets().take(known), eta, eta, trace, trace)

    def convergence(self) -> list[Finding]:
        found = [finding for each in self.fits for finding in each.model.convergence()]
        kinds = [each.kind for each in found]
        at = " This happened at {} of the {} times at which the fit is updated."
        return [
            replace(each, text=each.text + at.format(kinds.count(kind), len(self.fits)))
            for kind, each in dict(zip(kinds, found, strict=True)).items()
        ]

    @property
    def updates(self) -> int:
        return len(self.fits)

    # Saving

    def state(self) -> State:
        by_row = {"coef": self.coef, "selected": self.own.selected, "status": self.own.status}
        by_place = self.design.layout.by_place
        arrays = {f"rolling_{k}": by_place(v, 0) for k, v in (by_row | {"eta": self.eta}).items()}
        arrays["origins"] = np.array([each.origin for each in self.fits])
        own = {"model": {"trace": self.goodness.trace_s}}, arrays
        return with_parts(own, [each.state() for each in self.fits])

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        origins, p = enumerate(saved.origin_times(archive, design)), design.sample.p
        fits = [FitSoFar.restored(archive.part(i), design, origin) for i, origin in origins]
        if not fits[-1].data.kept.all():
            raise ValueError("the last origin lacks a term")
        coef = design.saved_rows(archive, "rolling_coef", p)
        selected = design.saved_rows(archive, "rolling_selected", p, dtype=bool)
        status = saved.statuses(archive, "rolling_status", design)
        found = _fields_of(fits, design) | {
            "surfaces": Surfaces(None, coef, coef, selected, status),
            "linear_predictor": design.saved_rows(archive, "rolling_eta"),
            "known_trace": float(archive.document["model"]["trace"]),
        }
        return {k: v for k, v in found.items() if k not in ("design", "workers", "specification")}


def _fields_of(fits: Sequence[FitSoFar], design: Design) -> dict[str, Any]:
    """Start from the last fit's fields, on the design that knows of `past_only`."""
    whole = fits[-1].model
    sample = replace(design.sample, family=whole.design.sample.family)
    own = {field.name: getattr(whole, field.name) for field in fields(whole)}
    return own | {"fits": fits, "design": replace(design, sample=sample)}
