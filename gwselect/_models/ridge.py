"""Wheeler's geographically weighted ridge regression.

Each variant has a centre c for the predictors and an intercept ℓ there, and its slopes are
b = (Xc'WXc + λ diag(s²))⁻¹ Xc'W (y - ℓ). Local centring takes both from √w-weighted means. Global
centring takes c from the whole map, and ℓ from plain GWR evaluated at c.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar

from gwselect._arrays import Floats
from gwselect._description import number
from gwselect._engine import Detail, Estimates, Estimator, Neighborhoods, Runner, Targets
from gwselect._engine.criteria import mean_loss
from gwselect._engine.linear import contrasts, in_data_units
from gwselect._engine.widening import tolerable
from gwselect._estimators.borrowing import with_borrowed_effects
from gwselect._estimators.steps import Selection, Unshrunk, fit_pilot, report
from gwselect._models.gwr import GWR
from gwselect._models.local_fits import Trial


class _System(NamedTuple):
    """A block's ridge problems, in scaled units, with unusable columns made inert."""

    plain: Unshrunk
    centre: Floats  # c, then ℓ.
    gram: Floats  # About that centre.
    scale: Floats  # 1/s; 0 for an unusable column.
    matrix: Floats
    right: Floats  # The right-hand side.
    intercept: Floats  # ℓ as a combination of [1, Xc]'Wy and Σ √w y.


@dataclass(frozen=True, kw_only=True)
class RidgeEstimator(Estimator):
    ridge: float = 0.0
    deviations: tuple[float, ...] | None  # Of the predictors; None scales locally.
    means: tuple[float, ...] | None  # Of the predictors; None centres locally.
    refit: bool = False

    saved = ("ridge", "deviations", "means")
    se_of_refit = False

    def _system(self, around: Neighborhoods) -> _System:
        plain = fit_pilot(around, 0, Detail.ESTIMATES, invert=self.means is not None)
        products, (total, p) = plain.products, plain.coef.shape
        intercept = np.zeros((total, p + 1))
        if self.means is None:
            roots = around.products(0.5)
            centre = roots.means
            intercept[:, p] = 1 / np.maximum(roots.gram[:, 0, 0], 1e-300)
        else:
            centre = np.tile([0, *self.means, 0], (total, 1)).astype(float)
            gap = centre[:, :p] - products.centre[:, :p]
            gap[:, 0] = 1
            centre[:, p] = products.centre[:, p] + np.einsum("tj,tj->t", gap, plain.coef)
            intercept[:, :p] = np.einsum("tjm,tm->tj", plain.squares.inverse, gap)
            intercept[:, 0] += np.einsum("tj,tj->t", intercept[:, 1:p], gap[:, 1:])
        gram = products.about(centre)
        slopes, used = gram[:, 1:p, 1:p], plain.estimable[:, 1:]
        deviations = self.deviations or np.sqrt(np.abs(np.einsum("tjj->tj", slopes)))
        scale = used / np.where(used, deviations, 1)
        matrix = slopes * scale[:, :, None] * scale[:, None, :] + ~used[:, :, None] * np.eye(p - 1)
        return _System(plain, centre, gram, scale, matrix, gram[:, 1:p, p] * scale, intercept)

    def spectrum(self, around: Neighborhoods) -> Floats:
        """Return [ℓ, a, d] per target, such that the prediction at any λ is ℓ + Σ a / (d + λ)."""
        system = self._system(around)
        targets = with_borrowed_effects(around, system.plain).targets
        values, vectors = np.linalg.eigh(system.matrix)
        own = (targets.x - system.centre[:, :-1])[:, 1:] * system.scale
        at_own, at_right = (np.einsum("tjk,tj->tk", vectors, each) for each in (own, system.right))
        intercept = np.where(system.plain.too_few, np.nan, system.centre[:, -1] + targets.offset)
        return np.column_stack([intercept, at_own * at_right, np.maximum(values, 1e-300)])

    def covariance(self, around: Neighborhoods) -> Floats:
        """Return the covariance of (ℓ, b) per unit of dispersion."""
        system = self._system(around)
        maps = self._maps(system)[1]
        return maps @ _noise(around, system) @ maps.mT

    def _maps(self, system: _System) -> tuple[Floats, Floats]:
        """Return the centred coefficients, and their matrix on [1, Xc]'Wy and Σ √w y."""
        total, p = system.plain.coef.shape
        ridged = system.matrix + self.ridge * np.eye(p - 1)
        inverse = np.linalg.inv(ridged) * system.scale[:, :, None]
        coef = np.zeros((total, p))
        coef[:, 1:] = np.einsum("tjm,tm->tj", inverse, system.right)
        inputs = np.eye(p + 1)[1:p] - system.gram[:, 1:p, :1] * system.intercept[:, None]
        slopes = (inverse * system.scale[:, None]) @ inputs
        return coef, np.concatenate([system.intercept[:, None], slopes], axis=1)

    def solve(self, around: Neighborhoods, detail: Detail) -> Estimates:
        system = self._system(around)
        around = with_borrowed_effects(around, system.plain)
        plain, centre, targets = system.plain, system.centre, around.targets
        coef, maps = self._maps(system)
        params, eta = in_data_units(coef, centre, targets, plain.aliasing.aliased)
        directions = maps.mT @ contrasts(centre, targets.x)
        own = np.column_stack([targets.x - centre[:, :-1], np.ones(len(targets))])
        variance = eta_variance = None
        if detail == Detail.VARIANCES:
            both = np.einsum("tjc,tjc->tc", directions, _noise(around, system) @ directions).clip(0)
            variance = np.where(plain.aliasing.aliased, np.nan, both[:, :-1])
            eta_variance = both[:, -1]
        return replace(
            report(around, plain, Selection.of_all(plain), plain, Detail.ESTIMATES),
            shrunk=params,
            eta_shrunk=eta,
            eta_unshrunk=eta.copy(),  # The variances are the ridge's, and so are their residuals.
            penalty=np.full(len(targets), self.ridge),
            influence=targets.weights * np.einsum("tj,tj->t", directions[:, :, -1], own),
            variance=variance,
            eta_variance=eta_variance,
        ).failures_as_nan()

    def describe(self) -> list[str]:
        scaling = "global" if self.deviations else "local"
        centring = "global" if self.means else "local"
        return [f"ridge, lambda {number(self.ridge)}, {scaling} scaling, {centring} centring"]


def _noise(around: Neighborhoods, system: _System) -> Floats:
    """Return the covariance of [1, Xc]'Wy and Σ √w y, per unit of dispersion."""
    noise = around.products(2).about(system.centre)
    noise[:, -1] = noise[:, :, -1] = around.products(1.5).about(system.centre)[:, 0]
    noise[:, -1, -1] = system.gram[:, 0, 0]
    return noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Ridge(GWR):
    """Cross-validates λ at each bandwidth, unless `searching` or `final` fixes it."""

    estimator: RidgeEstimator
    searching: float | None = None
    final: float | None = None

    kind = "ridge"
    searches_finely = True
    _estimator_from = RidgeEstimator.restored

    def trial(self, targets: Targets, runner: Runner) -> Trial:
        return Trial(self, self._tuned(targets, runner, self.searching)[1])

    def settled(self, runner: Runner) -> Self:
        ridge = self._tuned(self.targets, runner, None)[0] if self.final is None else self.final
        return replace(self, estimator=replace(self.estimator, ridge=ridge))

    def _tuned(self, targets: Targets, runner: Runner, ridge: float | None) -> tuple[float, float]:
        """Return the best λ, unless one is given, and its cross-validated error."""
        spectrum = self.smoother.stack(self.estimator.spectrum, targets, runner, leave_out=True)
        usable = ~np.isnan(spectrum[:, 0])
        if not usable.any():
            return 0.0, np.inf
        feasible = tolerable(self.bandwidth, targets, ~usable)
        targets, spectrum = targets.take(usable), spectrum[usable]
        intercept, (parts, values) = spectrum[:, 0].copy(), np.split(spectrum[:, 1:].T.copy(), 2)
        family = self.design.sample.family

        def loss(ridge: float) -> float:
            errors = targets.y - intercept - (parts / (values + ridge)).sum(axis=0)
            return float(targets.weights @ errors**2)

        if ridge is None:
            unit = float(np.median(values[-1]))
            grid = np.log(10) * np.arange(-6, 4.1, 0.5)
            best = grid[np.argmin([loss(unit * np.exp(power)) for power in grid])]
            near = {"bounds": (best - 1.2, best + 1.2), "options": {"xatol": 1e-3}}
            found = minimize_scalar(lambda power: loss(unit * np.exp(power)), **near)
            ridge = unit * float(np.exp(found.x)) if found.fun < loss(0.0) else 0.0
        error = mean_loss(family, targets, intercept + (parts / (values + ridge)).sum(axis=0))
        return ridge, error if feasible else np.inf
