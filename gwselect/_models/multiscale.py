"""Multiscale GWR: a bandwidth for each column, pooled or classic, with or without selection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from warnings import catch_warnings

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._description import Description
from gwselect._engine import Design, Runner, Targets
from gwselect._errors import GWSelectWarning
from gwselect._files.archive import Archive, State
from gwselect._findings import report
from gwselect._models import fitted_terms, multiscale_saved, multiscale_summary
from gwselect._models.base import Contrasts
from gwselect._models.conditional_errors import ConditionalErrors
from gwselect._models.dominant_rows import dominant_in_dispersion
from gwselect._models.fitted_terms import (
    FittedCurve,
    FittedRandomEffect,
    fitted_curves,
    fitted_random_effects,
)
from gwselect._models.goodness import Dispersion, Goodness, Prediction, StandardErrors
from gwselect._models.kernel import Surfaces
from gwselect._models.multiscale_estimates import MultiscaleEstimates
from gwselect._models.multiscale_surfaces import (
    fitted_fields,
)
from gwselect._models.pooled_posterior import PooledPosterior
from gwselect._multiscale import control, intervals
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.additive.simulation import EffectVariances
from gwselect._multiscale.contrasts import JointCoefficients, joint_design
from gwselect._multiscale.cross_validation import (
    as_new_groups,
    in_known_groups,
    without_own_row,
)
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.past_only import origins_of
from gwselect._multiscale.pirls import pirls
from gwselect._multiscale.variances import Variances
from gwselect._multiscale.variation import Outcomes, pvalues_by_column, variation_tests


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiscale(MultiscaleEstimates):
    """The fit, its uncertainty, its summary and its saved state."""

    kind, version = "multiscale", 2

    @classmethod
    def fit(cls, settings: Settings, domain: Domain, **shared: Any) -> Self:
        with shared["workers"].runner("Searching") as runner:
            model = cls.solved(settings, domain, runner, **shared)
        return model.reported()

    @classmethod
    def solved(cls, settings: Settings, domain: Domain, runner: Runner, **shared: Any) -> Self:
        fitted = settings.fit(shared["design"].sample, domain, runner, control.FINAL)
        return cls(settings=settings, **shared | fitted_fields(fitted, shared["design"], runner))

    def reported(self) -> Self:
        """Warn of whatever went wrong in the fit."""
        report(self.convergence())
        report(multiscale_summary.unestimated(self.design.layout, self.own))
        report(dominant_in_dispersion(self.design, self.eta))
        return self

    def unpenalised(self) -> Self:
        if self.fit_state.selected.all():
            return self
        with self.workers.runner() as runner:
            fields = fitted_fields(pirls(self.fit_state.unselected(), runner), self.design, runner)
        return replace(self, known_variances=None, known_estimate=None, **fields)

    @property
    def tested_by_place(self) -> Mask:
        """In the posterior, a term that is called constant may vary after all."""
        varying = self.fit_state.varying if self.posterior is None else self.posterior.varying
        return self.fit_state.scaling.following(varying)

    # Curves and random effects

    @cached_property
    def effect_variances(self) -> dict[str, EffectVariances]:
        """The variances of the curves and of the random effects, given all rows."""
        state = self.fit_state
        if not isinstance(state.smoothing, Pooled):
            return {}
        with self.workers.runner("Standard errors") as runner:
            return state.smoothing.effect_variances(state.working, control.EFFECT_DRAWS, runner)

    @property
    def curves(self) -> list[FittedCurve]:
        return fitted_curves(self.fit_state, self.effect_variances)

    @cached_property
    def random_effects(self) -> list[FittedRandomEffect]:
        if not (terms := self.design.observations.penalised.random):
            return []
        fit = self.fit_state, required(self.estimate), self.effect_variances["random"]
        return sorted(
            fitted_random_effects(*fit, self.dispersion.value), key=lambda r: terms.index(r.term)
        )

    @cached_property
    def whole_map_effects(self) -> tuple[Floats, StandardErrors]:
        if self.posterior is None:
            constant, errors = self.fit_state.constant, self.own_errors
            row = np.isfinite(self.coef[:, constant]).all(axis=1).argmax()
            estimates, values = np.where(constant, [self.coef[row], errors.values[row]], np.nan)
            return estimates, errors._replace(values=values)
        ((coef,), (covariance,)), matrix = self._average, self.fit_state.scaling.matrix
        variances = np.sum(matrix @ covariance[: len(matrix), : len(matrix)] * matrix, axis=1)
        errors = StandardErrors(np.sqrt(variances.clip(0)), self.dispersion)
        return matrix @ coef[: len(matrix)] + 0.0, errors

    def contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        found = self._contrasts(rows, reference, places)
        if self.posterior is not None or self.fit_state.selected.all():
            return found
        # As in `gwr`, the band is the unselected fit's, plus the gap from that fit as bias.
        full = self._unselected._contrasts(rows, reference, places)
        return found._replace(se=np.hypot(full.se, found.estimate - full.estimate))

    @cached_property
    def _unselected(self) -> Self:
        return self.unpenalised()

    def _contrasts(self, rows: Targets, reference: Targets, places: Targets | None) -> Contrasts:
        design = joint_design(self.fit_state, rows)
        differences = design - joint_design(self.fit_state, reference).mean(axis=0)
        differences[:, np.ptp(design, axis=0) == 0] = 0  # They would be rounding.
        coef, covariance = self._average if places is None else self._joint(places)
        if places is not None:  # A contrast needs every coefficient that it involves.
            unknown = np.isnan(self.at(places).coef[:, np.ptp(rows.x, axis=0) > 0]).any(axis=1)
            coef[unknown] = covariance[unknown] = np.nan
        variances = np.einsum("kij,ij->ki", differences @ covariance, differences)
        return Contrasts(coef @ differences.T, np.sqrt(variances.clip(0)), self.dispersion.dof)

    @cached_property
    def _average(self) -> tuple[Floats, Floats]:
        return self._joint(None)

    def _joint(self, places: Targets | None) -> tuple[Floats, Floats]:
        """Return the coefficients of the terms and the curves, and their covariance."""
        state, averaged = self.fit_state, ~np.isnan(self.eta) if places is None else None
        with self.workers.runner() as runner:
            evaluator, solution = self.evaluated(places or state.sample.targets(), runner)
            coef = JointCoefficients(evaluator, state.selected_at(places), averaged)(solution)[
                :, :, 0
            ]
        if self.posterior is not None:
            return coef, self.posterior.joint_covariance(places, averaged, coef)
        return coef, self._scale * self._conditional.joint(places, averaged, self.goodness.enp)

    # Variances

    @cached_property
    def posterior(self) -> PooledPosterior | None:
        if not isinstance(smoothing := self.fit_state.smoothing, Pooled):
            return None
        return PooledPosterior(self, self.settings, self.fit_state, smoothing, self.dispersion)

    @cached_property
    def _conditional(self) -> ConditionalErrors:
        return ConditionalErrors(self.fit_state, self.workers)

    @property
    def _scale(self) -> float:
        return self.dispersion.value / self.fit_state.mean_weight

    def _leverage(self, targets: Targets | None) -> Floats:
        return self._conditional.of_predictor(targets, grouped=False)[0]

    def predict_with_leverage(self, targets: Targets) -> Prediction:
        return Prediction(self.predict(targets), self._leverage(targets))

    def predict_with_errors(self, targets: Targets) -> tuple[Prediction, StandardErrors]:
        leverage, variances = self._conditional.of_predictor(targets)
        errors = StandardErrors(np.sqrt(self._scale * variances)[:, None], self.dispersion)
        return Prediction(self.predict(targets), leverage), errors

    def predict_with_bounds(self, targets: Targets, alpha: float) -> list[Floats] | None:
        if self.posterior is None:
            return None
        mean, variance = self.posterior.moments_around(eta := self.predict(targets), targets, None)
        return [eta, *StandardErrors(np.sqrt(variance), self.dispersion).bounds(mean, alpha)]

    def held_out_with_leverage(self) -> Prediction:
        leverage = self._without_own_row.leverage
        if (as_new := as_new_groups(self.fit_state)) is not None:
            leverage = np.maximum(leverage, self._leverage(as_new))
        return Prediction(self.held_out, leverage)

    @cached_property
    def _without_own_row(self) -> Prediction:
        return Prediction(*without_own_row(self.fit_state, self.eta, self._leverage(None)))

    def held_out_within_groups(self) -> Prediction:
        return self._without_own_row

    def in_known_groups(self, targets: Targets) -> Mask:
        return in_known_groups(self.fit_state, targets)

    @cached_property
    def variances(self) -> Variances:
        """A new pooled fit needs only the effective degrees of freedom of these."""
        if self.known_variances is not None:
            return self.known_variances
        domain = self.fit_state.smoothing.domain
        found = self._conditional.parts(None, columns=not domain.canonical)
        for term in domain.terms:  # They belong to no one coding.
            found.edf[term.columns] = found.edf[term.columns].mean()
        if self.effect_variances and not self.fit_state.past_only:  # It has less simulation in it.
            found = found._replace(
                other_edf=sum(each.edf.sum() for each in self.effect_variances.values())
            )
        return found

    def standard_errors(self, surfaces: Surfaces) -> StandardErrors:
        if self.posterior is not None:
            known, variances = (
                ~np.isnan(surfaces.coef),
                self.posterior.coefficient_variances(surfaces),
            )
        else:
            own = surfaces.targets is None
            found = self.variances if own else self._conditional.parts(surfaces.targets)
            known, variances = surfaces.selected, self._scale * (found.sampling + found.bias)
        return StandardErrors(np.sqrt(np.where(known, variances, np.nan)), self.dispersion)

    @property
    def dispersion(self) -> Dispersion:
        """With groups, the degrees of freedom are theirs."""
        groups, found = self.design.sample.space.groups, self.goodness.dispersion
        return found if groups is None else replace(found, dof=groups.max())

    def robust_bounds(self, surfaces: Surfaces, alpha: float, runner: Runner) -> Floats:
        """They are the pooled model's usual intervals, also for a classic fit."""
        if self.posterior is None:
            settings, fitted = self.settings.pooled_like(self.fit_state, runner)
            fields = fitted_fields(fitted, self.design, runner)
            pooled = replace(self, settings=settings, known_variances=None, **fields)
            with catch_warnings(action="ignore", category=GWSelectWarning):
                own = pooled.own if surfaces.targets is None else pooled.at(surfaces.targets)
            return pooled.robust_bounds(own, alpha, runner)
        return self.standard_errors(surfaces).bounds(surfaces.coef, alpha)

    def bootstrap(self, surfaces: Surfaces, keys: Indices, alpha: float, runner: Runner) -> Floats:
        fit = self.settings, self.fit_state, self.variances
        return intervals.wild_bootstrap(*fit, surfaces.targets, keys, alpha, runner)

    # The test of variation

    def variation(self, count: int = control.TEST_SIMULATIONS, seed: int = 0) -> Outcomes:
        """Test each term's variation. The summary's tests are kept, for `variation_test`."""
        if (count, seed) == (control.TEST_SIMULATIONS, 0):
            return self._usual_variation
        return self._tested(count, seed)

    @cached_property
    def _usual_variation(self) -> Outcomes:
        return self._tested(control.TEST_SIMULATIONS, 0)

    def _tested(self, count: int, seed: int) -> Outcomes:
        with self.workers.runner("Testing") as runner:
            return variation_tests(self.settings, self.fit_state, count, seed, runner)

    # How well it fits

    @cached_property
    def goodness(self) -> Goodness:
        sample, edf, known = self.design.sample, self.variances.total_edf, ~np.isnan(self.eta)
        eta = self.eta[known]
        return Goodness.of(sample.family, sample.targets().take(known), eta, eta, edf, edf)

    @property
    def updates(self) -> int:
        """At how many times the fit is updated; 0 without `past_only`."""
        return len(origins_of(self.design.sample)) if self.fit_state.past_only else 0

    def describe(self) -> Description:
        state, by_column = self.fit_state, (self.radii, self.variances.edf, self.verdicts)
        pvalues = None
        if self.posterior is not None and np.isnan(self.settings.given).any():
            pvalues = pvalues_by_column(self.variation(), state.smoothing.domain)
        scales = multiscale_summary.scales_table(self.design.layout, state, *by_column, pvalues)
        first = [scales, *fitted_terms.tables(self.curves, self.random_effects)]
        return multiscale_summary.description(self, self.settings, state, first, self.updates)

    # Saving

    def state(self) -> State:
        return multiscale_saved.pack(
            self, self.settings, self.fit_state, self.variances, self.estimate
        )

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        return multiscale_saved.unpack(archive, design)
