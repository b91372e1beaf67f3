"""Wheeler's geographically weighted ridge regression.

Each variant has a centre c for the predictors and a level ℓ for the response, and its slopes are
b = (Xc'WXc + λ diag(s²))⁻¹ Xc'W (y - ℓ). Local centring takes both from √w-weighted means. Global
centring takes c from the whole map, and ℓ from plain GWR evaluated at c.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from gwselect._arrays import Array
from gwselect._engine.criteria import mean_loss
from gwselect._engine.local import Smoother
from gwselect._engine.neighborhoods import Neighborhoods, Products
from gwselect._engine.records import ALIASED, TOO_FEW, Detail, Estimates, Sites
from gwselect._engine.runner import Runner
from gwselect._models.calibrated import Calibrated
from gwselect._models.linear import Solution, contrasts, in_data_units, solve, unsolvable


class _System(NamedTuple):
    """A block's ridge problems, in scaled units, with unusable columns made inert."""

    products: Products
    plain: Solution
    too_few: Array
    centre: Array  # c, then ℓ.
    gram: Array  # About that centre.
    scale: Array  # 1/s; 0 for an unusable column.
    matrix: Array
    target: Array
    level: Array  # ℓ as a combination of [1, Xc]'Wy and Σ √w y.


@dataclass(frozen=True)
class Ridge:
    ridge: float
    deviations: tuple[float, ...] | None  # Of the predictors; None scales locally.
    means: tuple[float, ...] | None  # Of the predictors; None centres locally.
    refit: bool = False
    degree: int = 0

    def _system(self, around: Neighborhoods, sites: Sites) -> _System:
        products, (total, p) = around.products(), sites.x.shape
        wanted = np.ones((total, p), bool)
        plain = solve(products, wanted, sites.x, invert=self.means is not None)
        level = np.zeros((total, p + 1))
        if self.means is None:
            roots = around.products(0.5)
            centre = roots.means
            level[:, p] = 1 / np.maximum(roots.gram[:, 0, 0], 1e-300)
        else:
            centre = np.tile([0, *self.means, 0], (total, 1)).astype(float)
            gap = centre[:, :p] - products.centre[:, :p]
            gap[:, 0] = 1
            centre[:, p] = products.centre[:, p] + np.einsum("tj,tj->t", gap, plain.coef)
            level[:, :p] = np.einsum("tjm,tm->tj", plain.inverse, gap)
            level[:, 0] += np.einsum("tj,tj->t", level[:, 1:p], gap[:, 1:])
        gram = products.about(centre)
        slopes, used = gram[:, 1:p, 1:p], plain.used[:, 1:]
        deviations = self.deviations or np.sqrt(np.abs(np.einsum("tjj->tj", slopes)))
        scale = used / np.where(used, deviations, 1)
        matrix = slopes * scale[:, :, None] * scale[:, None, :] + ~used[:, :, None] * np.eye(p - 1)
        too_few = unsolvable(products, plain, wanted)
        return _System(
            products, plain, too_few, centre, gram, scale, matrix, gram[:, 1:p, p] * scale, level
        )

    def spectrum(self, around: Neighborhoods, sites: Sites) -> Array:
        """Return [ℓ, a, d] per site, such that the prediction at any λ is ℓ + Σ a / (d + λ)."""
        system = self._system(around, sites)
        values, vectors = np.linalg.eigh(system.matrix)
        own = (sites.x - system.centre[:, :-1])[:, 1:] * system.scale
        parts = np.einsum("tjk,tj->tk", vectors, own) * np.einsum(
            "tjk,tj->tk", vectors, system.target
        )
        level = np.where(system.too_few, np.nan, system.centre[:, -1] + sites.offset)
        return np.column_stack([level, parts, np.maximum(values, 1e-300)])

    def covariance(self, around: Neighborhoods, sites: Sites) -> Array:
        """Return the covariance of (ℓ, b) per unit of dispersion."""
        system = self._system(around, sites)
        maps = self._maps(system)[1]
        return maps @ _noise(around, system) @ maps.mT

    def _maps(self, system: _System) -> tuple[Array, Array]:
        """Return the centred coefficients, and their matrix on [1, Xc]'Wy and Σ √w y."""
        total, p = system.plain.coef.shape
        inverse = (
            np.linalg.inv(system.matrix + self.ridge * np.eye(p - 1)) * system.scale[:, :, None]
        )
        coef = np.zeros((total, p))
        coef[:, 1:] = np.einsum("tjm,tm->tj", inverse, system.target)
        inputs = np.eye(p + 1)[1:p] - system.gram[:, 1:p, :1] * system.level[:, None]
        slopes = (inverse * system.scale[:, None]) @ inputs
        return coef, np.concatenate([system.level[:, None], slopes], axis=1)

    def solve(self, around: Neighborhoods, sites: Sites, detail: Detail) -> Estimates:
        system = self._system(around, sites)
        products, plain, centre = system.products, system.plain, system.centre
        coef, maps = self._maps(system)
        params, eta = in_data_units(coef, centre, sites, ~plain.used)
        directions = maps.mT @ contrasts(centre, sites.x)
        own = np.column_stack([sites.x - centre[:, :-1], np.ones(len(sites))])
        variance = eta_variance = None
        if detail == Detail.VARIANCES:
            both = np.einsum("tjc,tjc->tc", directions, _noise(around, system) @ directions).clip(0)
            variance, eta_variance = np.where(plain.used, both[:, :-1], np.nan), both[:, -1]
        spare = products.mass - plain.rank
        return Estimates(
            shrunk=params,
            unshrunk=in_data_units(plain.coef, products.centre, sites, ~plain.used)[0],
            selected=plain.used,
            eta_shrunk=eta,
            eta_unshrunk=eta.copy(),  # The variances are the ridge's, and so are their residuals.
            status=np.where(system.too_few, TOO_FEW, ALIASED * ~plain.used.all(axis=1)).astype(
                np.int8
            ),
            radius=around.radius,
            mass=products.mass,
            penalty=np.full(len(sites), self.ridge),
            df=plain.rank.astype(float),
            sigma2=plain.rss / np.where(spare > 1e-9, spare, np.nan),
            influence=sites.weights * np.einsum("tj,tj->t", directions[:, :, -1], own),
            variance=variance,
            eta_variance=eta_variance,
        ).blanked()


def _noise(around: Neighborhoods, system: _System) -> Array:
    """Return the covariance of [1, Xc]'Wy and Σ √w y, per unit of dispersion."""
    noise = around.products(2).about(system.centre)
    noise[:, -1] = noise[:, :, -1] = around.products(1.5).about(system.centre)[:, 0]
    noise[:, -1, -1] = system.gram[:, 0, 0]
    return noise


@dataclass(frozen=True)
class RidgeMethod:
    """Cross-validates λ at each bandwidth, unless `searching` or `final` fixes it."""

    model: Ridge
    searching: float | None
    final: float | None
    criterion: str = "cv"

    def _tuned(
        self, smoother: Smoother, sites: Sites, runner: Runner, ridge: float | None
    ) -> tuple[float, float]:
        spectrum = smoother.stack(self.model.spectrum, sites, runner, leave_out=True)
        usable = ~np.isnan(spectrum[:, 0])
        if not usable.any():
            return 0.0, np.inf
        sites, spectrum = sites.take(usable), spectrum[usable]
        level, (parts, values) = spectrum[:, 0].copy(), np.split(spectrum[:, 1:].T.copy(), 2)
        family = smoother.sample.family

        def loss(ridge: float) -> float:
            errors = sites.y - level - (parts / (values + ridge)).sum(axis=0)
            return float(sites.weights @ errors**2)

        if ridge is None:
            unit = float(np.median(values[-1]))
            grid = np.log(10) * np.arange(-6, 4.1, 0.5)
            best = grid[np.argmin([loss(unit * np.exp(power)) for power in grid])]
            found = minimize_scalar(
                lambda power: loss(unit * np.exp(power)),
                bounds=(best - 1.2, best + 1.2),
                options={"xatol": 1e-3},
            )
            ridge = unit * float(np.exp(found.x)) if found.fun < loss(0.0) else 0.0
        error = mean_loss(family, sites, level + (parts / (values + ridge)).sum(axis=0))
        return ridge, error if usable.all() else np.inf

    def score(self, smoother: Smoother, sites: Sites, runner: Runner) -> float:
        return self._tuned(smoother, sites, runner, self.searching)[1]

    def calibrate(
        self, smoother: Smoother, sites: Sites, runner: Runner
    ) -> tuple[Calibrated, Sites]:
        ridge = self._tuned(smoother, sites, runner, None)[0] if self.final is None else self.final
        return Calibrated(smoother, replace(self.model, ridge=ridge)), sites
