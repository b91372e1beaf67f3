"""Mixed GWR: some coefficients are one number for the whole map.

With S the unpenalised smoother of the varying terms and R = (I - S) X_c, the constants are
a = (R'AR)⁻¹ R'A (I - S) y, for prior weights A. The local models are then fitted with X_c a as
an offset. A GLM repeats this on its working response.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.local import Smoother
from gwselect._engine.records import Detail, Estimates, Sample, Sites
from gwselect._engine.runner import Runner
from gwselect._errors import ConvergenceWarning, warn
from gwselect._models.calibrated import Calibrated
from gwselect._models.operators import smooth, smooth_transposed
from gwselect._models.selection import Selection, overall_fit


class Inseparable(ValueError):
    """The varying terms can imitate the constant ones."""


@dataclass(frozen=True, eq=False)
class Mixed(Calibrated):
    constant: Array  # Which terms.
    coef: Array
    working: Array | None = None  # Each row's weight in the linearised problem.
    response: Array | None = None  # Cov(y, coef) per unit of dispersion, one row per observation.

    @cached_property
    def local_smoother(self) -> Smoother:
        sample = self.smoother.sample
        own = self.narrow(sample.sites())
        intercept = sample.intercept and not self.constant[0]
        return self.smoother.on(
            Sample.of(sample.space, own.x, own.y, own.weights, own.offset, intercept, sample.family)
        )

    @property
    def varying(self) -> Array:
        return ~self.constant

    @property
    def pull(self) -> Array:
        """The derivative of each constant with respect to each row's working response."""
        assert self.response is not None and self.working is not None
        return self.response * self.working[:, None]

    @property
    def covariance(self) -> Array:
        """Of the constants, per unit of dispersion."""
        return np.asarray(self.response).T @ self.pull

    def narrow(self, sites: Sites) -> Sites:
        terms = None if sites.terms is None else sites.terms[:, ~self.constant]
        offset = sites.offset + sites.x[:, self.constant] @ self.coef
        return replace(sites, x=sites.x[:, ~self.constant], offset=offset, terms=terms)

    def _widen(self, local: Array, constants: Array | float) -> Array:
        wide = np.empty((*local.shape[:-1], len(self.constant)), local.dtype)
        wide[..., ~self.constant], wide[..., self.constant] = local, constants
        return wide

    def estimate(
        self,
        sites: Sites,
        runner: Runner,
        detail: Detail = Detail.ESTIMATES,
        leave_out: bool = False,
    ) -> Estimates:
        local = self.local_smoother.fit(self.model, self.narrow(sites), runner, detail, leave_out)
        if detail == Detail.VARIANCES:
            local = self._with_shared_error(local, sites, runner)
        else:  # Each constant adds very nearly 1 to the trace; the exact figure takes two passes.
            local = replace(
                local, influence=local.influence + len(self.coef) / self.smoother.sample.n
            )
        return replace(
            local,
            shrunk=self._widen(local.shrunk, self.coef),
            unshrunk=self._widen(local.unshrunk, self.coef),
            selected=self._widen(local.selected, True),
        ).blanked()

    def _with_shared_error(self, local: Estimates, sites: Sites, runner: Runner) -> Estimates:
        """Add what the error in the constants does to every local variance and influence."""
        assert self.response is not None and self.working is not None and local.variance is not None
        varying, count = self.local_smoother.sample, len(self.coef)
        linear = self.smoother.on(varying.linear(varying.x, varying.y, self.working))
        responses = np.column_stack([self.smoother.sample.x[:, self.constant], self.response])
        chosen = replace(self.narrow(sites), terms=local.selected, radius=local.radius)
        smoothed = smooth(linear, responses, chosen, runner, self.model.degree)
        leak, shared = smoothed[:, :, :count], smoothed[:, :, count:]
        leak[:, -1] -= sites.x[:, self.constant]
        extra = np.einsum("tjc,tjc->tj", leak, leak @ self.covariance - 2 * shared)
        influence = local.influence
        if sites.rows is not None:
            influence = influence - np.einsum("tc,tc->t", leak[:, -1], self.pull[sites.rows])
        variance = self._widen(
            np.maximum(local.variance + extra[:, :-1], 0), np.diag(self.covariance)
        )
        return replace(
            local,
            variance=variance,
            eta_variance=local.eta_variance + extra[:, -1],
            influence=influence,
        )


@dataclass
class MixedMethod:
    model: Selection
    criterion: str
    constant: Array
    _start: tuple[Array, Array] | None = field(default=None, repr=False)

    def score(self, smoother: Smoother, sites: Sites, runner: Runner) -> float:
        found = self._constants(smoother, sites, runner, tolerance=3e-2)
        return np.inf if found is None else found[0].score(self.criterion, found[1], runner)

    def calibrate(self, smoother: Smoother, sites: Sites, runner: Runner) -> tuple[Mixed, Sites]:
        self._start = None
        found = self._constants(smoother, sites, runner, tolerance=1e-7)
        if found is None:
            raise Inseparable(
                "The constant terms cannot be told apart from the varying ones at this "
                "bandwidth. Use a wider one, or let a term that is smooth over the map vary."
            )
        mixed, sites, rest, linear = found
        weighted = rest * linear.weights[:, None]
        own = replace(mixed.narrow(sites), offset=np.zeros(len(sites)))
        back = weighted - smooth_transposed(
            smoother.on(linear), weighted, own, runner, self.model.degree
        )
        response = _solve_scaled(rest.T @ weighted, back.T).T / linear.weights[:, None]
        return replace(mixed, working=linear.weights, response=response), sites

    def _constants(
        self, smoother: Smoother, sites: Sites, runner: Runner, tolerance: float
    ) -> tuple[Mixed, Sites, Array, Sample] | None:
        """Return the model, the sites with their radii, R, and the linearised sample."""
        sample, degree = smoother.sample, self.model.degree
        columns, plain = sample.x[:, self.constant], Selection(degree=degree)
        if self._start is None:
            start, eta = overall_fit(sample, runner)
            self._start = np.nan_to_num(start[self.constant]), eta
        coef, eta = self._start[0], self._start[1].copy()
        sites = replace(sites, radius=smoother.radii(sites, runner))
        for _ in range(50):
            mixed = Mixed(smoother, self.model, self.constant, coef)
            varying, own = mixed.local_smoother, mixed.narrow(sites)
            usable = np.ones(len(sites), bool)
            if not sample.family.gaussian:
                local = varying.fit(plain, own, runner)
                usable = local.fitted
                eta[own.rows] = np.where(usable, local.eta_unshrunk, eta[own.rows])
            linear = varying.sample.linearised(eta)
            responses = np.column_stack([columns, linear.columns[:, -1]])
            rest = (
                responses[own.rows]
                - smooth(smoother.on(linear), responses, own, runner, degree)[:, -1]
            )
            rest[~usable] = 0
            rest, miss, weights = rest[:, :-1], rest[:, -1], linear.weights[own.rows]
            if not sample.family.gaussian:
                miss = linear.y[own.rows] - (eta[own.rows] - own.offset)
            information = rest.T @ (rest * weights[:, None])
            spread = np.sqrt(
                weights.sum() * (columns.var(axis=0) + ~np.ptp(columns, axis=0).astype(bool))
            )
            if not np.linalg.eigvalsh(information / np.outer(spread, spread))[0] > 1e-12:
                return None
            step = _solve_scaled(information, rest.T @ (weights * miss)[:, None])[:, 0]
            moved = 0.0 if sample.family.gaussian else np.abs(rest @ step).max()
            coef = coef + step / max(1, moved / 2)
            if moved < tolerance:
                break
        else:
            if tolerance > 1e-6:
                return None
            if moved > 1e-3:
                warn(
                    f"The constant terms did not settle (last step {moved:.2g}).",
                    ConvergenceWarning,
                )
        self._start = coef, self._start[1]
        return replace(mixed, coef=coef), sites, rest, linear


def _solve_scaled(matrix: Array, right: Array) -> Array:
    scale = np.sqrt(np.diag(matrix))[:, None]
    return np.linalg.solve(matrix / (scale * scale.T), right / scale) / scale
