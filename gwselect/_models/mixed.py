"""Mixed GWR: some coefficients are one number for the whole map.

With S the unpenalised smoother of the varying terms and R = (I - S) X_c, the constants are
a = (R'AR)⁻¹ R'A (I - S) y, for prior weights A. The local models are then fitted with X_c a as
an offset. A GLM repeats this on its working response. This is the estimator of Fotheringham,
Brunsdon and Charlton (2002), which is Speckman's for a partially linear model.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Array, Floats, Mask, required
from gwselect._description import Table
from gwselect._engine import Design, Detail, Estimates, Runner, Sample, Smoother, Targets
from gwselect._errors import ConvergenceWarning
from gwselect._estimators.clustered import Clustered, membership
from gwselect._estimators.operators import smooth, smooth_transposed
from gwselect._estimators.unpenalised import Unpenalised, global_fit
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding, report
from gwselect._models import summary
from gwselect._models.goodness import StandardErrors
from gwselect._models.gwr import GWR
from gwselect._models.held_out_constants import indispensable, without_own_influence
from gwselect._models.local_fits import Trial
from gwselect._models.local_origins import Undetermined

# A step of the constants is measured by the largest change that it makes on the link scale.
_ROUGH, _EXACT = 3e-2, 1e-7  # The last step in a trial of the search, and in the fit.
_UNSETTLED = 1e-3  # A last step that is worth a warning.
_LONGEST_STEP, _MOST_STEPS = 2, 50
_SEPARABLE = 1e-12  # The least share of the constant columns' variance that S must leave.


_empty = partial(np.empty, 0)


class Inseparable(Undetermined):
    """The varying terms can imitate the constant ones."""

    def __str__(self) -> str:
        return (
            "The terms in constant= cannot be told apart from the varying ones at this "
            "bandwidth. Use a wider bandwidth, or take a predictor that is smooth over the map "
            "out of constant=."
        )


class _Partialled(NamedTuple):
    """The residuals of the constant columns and of the working response, after smoothing."""

    columns: Floats  # R.
    response: Floats
    linear: Sample

    def leverages(self, targets: Targets, influence: Floats) -> tuple[Floats, Floats]:
        """Approximate how left-out predictions follow the constants, and these the responses.

        The exact figures take passes over every neighbour, which a search cannot afford.
        `influence` is each target's in the local model that leaves it out.
        """
        weighted = self.columns * self.linear.weights[targets.rows, None]
        jacobian = _solve_scaled(self.columns.T @ weighted, weighted.T).T
        # Leaving a row out enlarges its residual, but must not take its leverage to 1.
        kept = 1 - np.einsum("tc,tc->t", self.columns, jacobian)
        return self.columns * (1 + kept * np.clip(influence, 0, 0.5))[:, None], jacobian


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixed(GWR):
    constant: Mask  # Which columns.
    # These four are empty until `trial` or `settled` has found them.
    constants: Floats = field(default_factory=_empty)  # Their coefficients.
    start: Floats = field(default_factory=_empty)  # The global model's linear predictor.
    working: Floats = field(default_factory=_empty)  # Each row's working weight.
    # Cov(y, constants) per unit of dispersion, with a row per observation.
    response: Floats = field(default_factory=_empty)
    early: bool = False  # Whether it has only the rows up to an origin of `past_only`.

    marker = "mixed_constant"

    def _with_constants(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def _constant_part(self) -> tuple[Floats, Floats]:
        return self.constants, self.response

    # Finding the constants

    def trial(self, targets: Targets, runner: Runner) -> Trial:
        # The last candidate's constants are a closer start than the global model's.
        model = self._started(runner) if not len(self.start) else self
        targets = replace(targets, radius=self.smoother.radii(targets, runner))
        try:
            found, partialled, last_step = model._iterated(targets, runner, _ROUGH)
        except Inseparable:
            return Trial(model, np.inf)
        if last_step >= _ROUGH or (local := found._tried(targets, runner)) is None:
            return Trial(model, np.inf)
        if not self.judged_by.leave_out:
            return found._scored(targets, found._with_trace_of_constants(local))
        eta = local.eta(self.estimator.refit)
        derivatives = partialled.leverages(targets, local.influence)
        eta = without_own_influence(self.smoother.sample, targets, eta, eta, *derivatives)
        known = ~indispensable(targets.x[:, self.constant], targets.units())
        if known.mean() < 0.5:  # With a constant for each place, only the rest can be left out.
            return found._scored(targets, local)
        return found._scored(targets, replace(local, eta_shrunk=eta, eta_unshrunk=eta), known)

    def settled(self, runner: Runner) -> Self:
        model = replace(self._started(runner), radius=self.smoother.radii(self.targets, runner))
        if not self.constant.any():  # At an early origin all of them can be aliased.
            return replace(model, response=np.empty((self.design.sample.n, 0)))
        model, (rest, _, linear), last_step = model._iterated(model.targets, runner, _EXACT)
        if last_step > _UNSETTLED and self.early:
            raise Undetermined
        if last_step > _UNSETTLED:
            message = (
                "The constant coefficients did not converge: their last step still changed the "
                f"linear predictor by {last_step:.2g}."
            )
            report([Finding("not_converged", message, category=ConvergenceWarning)])
        # The constants are linear in y, by (R'AR)⁻¹ R'A (I - S); their errors follow from that.
        weighted, own = rest * linear.weights[:, None], model.narrow(model.targets)
        smoother, degree = self.smoother.on(linear), self.estimator.degree
        back = weighted - smooth_transposed(smoother, weighted, own, runner, degree)
        response = _solve_scaled(rest.T @ weighted, back.T).T / linear.weights[:, None]
        return replace(model, working=linear.weights, response=response)

    def _started(self, runner: Runner) -> Self:
        coef, eta = global_fit(self.smoother.sample, runner)
        return replace(self, constants=np.nan_to_num(coef[self.constant]), start=eta)

    def _iterated(
        self, targets: Targets, runner: Runner, tolerance: float
    ) -> tuple[Self, _Partialled, float]:
        """Take Newton steps; return the model, its last residuals, and the last step's size."""
        model, sample, eta = self, self.smoother.sample, self.start.copy()
        columns = sample.x[:, self.constant]
        variances = columns.var(axis=0) + (np.ptp(columns, axis=0) == 0)  # 1 for the intercept.
        for _ in range(_MOST_STEPS):
            partialled = rest, response, linear = model._partialled(targets, eta, runner)
            weights = linear.weights[targets.rows]
            information = rest.T @ (rest * weights[:, None])
            scale = np.sqrt(weights.sum() * variances)
            if not np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > _SEPARABLE:
                raise Inseparable
            step = _solve_scaled(information, rest.T @ (weights * response)[:, None])[:, 0]
            size = 0.0 if sample.family.is_linear else np.abs(rest @ step).max()  # Exact at once.
            model = replace(model, constants=model.constants + step / max(1, size / _LONGEST_STEP))
            if size < tolerance:
                break
        return model, partialled, size

    def _partialled(self, targets: Targets, eta: Floats, runner: Runner) -> _Partialled:
        """Apply I - S at the targets. A GLM is first fitted there, which updates `eta`."""
        sample, degree, rows = self.smoother.sample, self.estimator.degree, targets.rows
        own, usable = self.narrow(targets), np.ones(len(targets), bool)
        if not sample.family.is_linear:
            local = self.local_smoother.fit(Unpenalised(degree=degree), own, runner)
            usable = local.fitted
            eta[rows] = np.where(usable, local.eta_unshrunk, eta[rows])
        linear = self.local_smoother.sample.linearised(eta)
        both = np.column_stack([sample.x[:, self.constant], linear.columns[:, -1]])
        rest = both[rows] - smooth(self.smoother.on(linear), both, own, runner, degree)[:, -1]
        rest[~usable] = 0
        # In a GLM it is the local fits' own working residuals that must come to balance.
        response = (
            rest[:, -1] if sample.family.is_linear else linear.y[rows] - (eta[rows] - own.offset)
        )
        return _Partialled(rest[:, :-1], response, linear)

    @property
    def jacobian(self) -> Floats:
        """The derivative of each constant with respect to each row's working response."""
        return self.response * self.working[:, None]

    def _constants_for(self, responses: Floats) -> Floats:
        return self.jacobian.T @ responses

    @property
    def covariance(self) -> Floats:
        """Of the constants, per unit of dispersion."""
        return self.response.T @ self.jacobian

    # The local models, with the constants as an offset

    @property
    def varying(self) -> Mask:
        return ~self.constant

    @cached_property
    def local_smoother(self) -> Smoother:
        sample = self.smoother.sample
        own = self.narrow(self.design.sample.targets())
        intercept = sample.intercept and not self.constant[0]
        narrow = Sample.of(sample.space, own, intercept, sample.family)
        return self.smoother.on(narrow.with_terms(sample.terms, self.varying))

    def narrow(self, targets: Targets) -> Targets:
        selection = None if targets.selection is None else targets.selection[:, self.varying]
        offset = targets.offset + targets.x[:, self.constant] @ self.constants
        x = targets.x[:, self.varying]
        return replace(super().narrow(targets), x=x, offset=offset, selection=selection)

    def _held_to(self, targets: Targets, local: Estimates) -> Targets:
        """Like `chosen`, for estimates that have the varying columns alone."""
        return replace(self.narrow(targets), selection=local.selected, radius=local.radius)

    def _joined(self, local: Array, constants: Floats | bool) -> Array:
        wide = np.empty((*local.shape[:-1], len(self.constant)), local.dtype)
        wide[..., self.varying], wide[..., self.constant] = local, constants
        return wide

    def _estimate(
        self, targets: Targets, runner: Runner, detail: Detail, leave_out: bool
    ) -> Estimates:
        local = super()._estimate(targets, runner, detail, leave_out)
        if detail == Detail.VARIANCES:
            local = self._with_shared_error(local, targets, runner)
        return replace(
            local,
            shrunk=self._joined(local.shrunk, self.constants),
            unshrunk=self._joined(local.unshrunk, self.constants),
            selected=self._joined(local.selected, True),
        ).failures_as_nan()

    def _with_trace_of_constants(self, local: Estimates) -> Estimates:
        """Each constant adds very nearly 1 to the trace; the exact figure takes two passes."""
        share = len(self.constants) / self.design.sample.n
        return replace(local, influence=local.influence + share)

    def _held_out(self, runner: Runner) -> Floats:
        if self.origins:  # A forecast's constants have not seen its row.
            return super()._held_out(runner)
        sample, targets, degree = self.smoother.sample, self.targets, self.estimator.degree
        columns = sample.x[:, self.constant]
        local = super()._estimate(targets, runner, Detail.ESTIMATES, True)
        chosen = self._held_to(targets, local)
        leak = smooth(self.working_smoother, columns, chosen, runner, degree, leave_out=True)[:, -1]
        eta, fitted = local.eta(self.estimator.refit), self.estimates.eta_unshrunk
        derivatives = columns - leak, self.jacobian
        eta = without_own_influence(sample, targets, eta, fitted, *derivatives)
        return np.where(indispensable(columns, targets.units()), np.nan, eta)

    @property
    def working_smoother(self) -> Smoother:
        varying = self.local_smoother.sample
        return self.smoother.on(varying.linear(varying.x, varying.y, self.working))

    def _with_shared_error(self, local: Estimates, targets: Targets, runner: Runner) -> Estimates:
        """Add what the error in the constants does to every local variance and influence."""
        chosen = self._held_to(targets, local)
        leak, extra = self._shared_error(self.response, chosen, targets, runner)
        influence = local.influence
        if targets.rows is not None:
            influence = influence - np.einsum("tc,tc->t", leak[:, -1], self.jacobian[targets.rows])
        own = np.maximum(required(local.variance) + extra[:, :-1], 0)
        variance = self._joined(own, np.diag(self.covariance))
        eta_variance = required(local.eta_variance) + extra[:, -1]
        return replace(local, variance=variance, eta_variance=eta_variance, influence=influence)

    def _shared_error(
        self, response: Floats, chosen: Targets, targets: Targets, runner: Runner
    ) -> tuple[Floats, Floats]:
        """Return `leak`, and what the variances gain; `response` is Cov(y, a).

        A local estimate is L y - (L X_c) a, so its variance gains (L X_c) Cov(a) (L X_c)', less
        twice (L X_c) Cov(L y, a). Below, `leak` is L X_c and `shared` is Cov(L y, a).
        """
        linear, covariance = self.working_smoother, response.T @ self.jacobian
        both = np.column_stack([self.design.sample.x[:, self.constant], response])
        leak, shared = np.split(smooth(linear, both, chosen, runner, self.estimator.degree), 2, 2)
        leak[:, -1] -= targets.x[:, self.constant]  # The fitted value adds the constants back.
        return leak, np.einsum("tjc,tjc->tj", leak, leak @ covariance - 2 * shared)

    @cached_property
    def _group_response(self) -> Floats:
        """Cov(y, constants), from the residuals of each group."""
        members = membership(required(self.design.sample.space.groups), self.group_residuals)
        return members @ (members.T @ self.jacobian)

    def _clustered(self, chosen: Targets, targets: Targets, runner: Runner) -> Clustered:
        own, of_fit, dof = super()._clustered(chosen, targets, runner)
        extra = self._shared_error(self._group_response, chosen, targets, runner)[1]
        errors, dispersion = self._constants_errors
        return Clustered(
            self._joined(np.maximum(own + extra[:, :-1], 0), errors**2),
            np.maximum(of_fit + extra[:, -1], 0),
            self._joined(np.broadcast_to(dof, own.shape), dispersion.dof),
        )

    def _mean_operator(self, runner: Runner) -> Floats:
        local = super()._mean_operator(runner)
        leak = self.design.sample.x[:, self.constant].T @ local
        return self._joined(local - self.jacobian @ leak, self.jacobian)

    def _covariances(self, chosen: Targets, by_group: bool, runner: Runner) -> Floats:
        """Of all the coefficients; the symbols are those of `_shared_error`."""
        dispersion, degree = self.goodness.dispersion.value, self.estimator.degree
        response = self._group_response if by_group else self.response * dispersion
        both = np.column_stack([self.design.sample.x[:, self.constant], response])
        smoothed = smooth(self.working_smoother, both, chosen, runner, degree)[:, :-1]
        (leak, shared), constants = np.split(smoothed, 2, 2), response.T @ self.jacobian
        cross = shared - leak @ constants  # Cov(local coefficients, a).
        local = super()._covariances(chosen, by_group, runner) - leak @ shared.mT - cross @ leak.mT
        columns = self._joined(local, cross), self._joined(cross.mT, constants)
        return self._joined(columns[0].mT, columns[1].mT)

    @property
    def _constants_errors(self) -> StandardErrors:
        dispersion, groups = self.goodness.dispersion, self.design.sample.space.groups
        if groups is None:
            return StandardErrors(np.sqrt(np.diag(self.covariance) * dispersion.value), dispersion)
        variances = np.diag(self._group_response.T @ self.jacobian)
        return StandardErrors(np.sqrt(variances), replace(dispersion, dof=groups.max()))

    @property
    def whole_map_effects(self) -> tuple[Floats, StandardErrors]:
        errors, unknown = self._constants_errors, np.full(self.varying.sum(), np.nan)
        values = self._joined(unknown, errors.values)
        return self._joined(unknown, self.constants), errors._replace(values=values)

    # The summary, and saving

    def _coefficient_tables(self) -> list[Table]:
        table = summary.constants_table(self, self.constant, self.constants, self._constants_errors)
        return [*super()._coefficient_tables(), table]

    def state(self) -> State:
        (document, arrays), by_place = super().state(), self.design.layout.by_place
        arrays["mixed_constant"], arrays["mixed_coef"] = self.constant, self.constants
        arrays["mixed_working"] = by_place(self.working, 0)
        arrays["mixed_response"] = by_place(self.response, 0)
        return document, arrays

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        constant = archive.array("mixed_constant", (design.sample.p,), bool)
        if constant.all():
            raise ValueError("no term varies")
        return super().fields_from(archive, design) | {
            "constant": constant,
            "constants": archive.finite("mixed_coef", (constant.sum(),)),
            "working": design.saved_rows(archive, "mixed_working"),
            "response": design.saved_rows(archive, "mixed_response", constant.sum()),
        }


def _solve_scaled(matrix: Floats, right: Floats) -> Floats:
    """Solve with a unit diagonal, so that the terms' units cost no digits."""
    scale = np.sqrt(np.diag(matrix))[:, None]
    return np.linalg.solve(matrix / (scale * scale.T), right / scale) / scale
