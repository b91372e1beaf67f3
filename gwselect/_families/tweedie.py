"""The Tweedie distribution, for a response that is positive or exactly 0: a Poisson sum of gammas.

V(μ) = μ^p with 1 < p < 2. At dispersion φ, the log density is −d(y, μ)/(2φ) + s(y), where d is the
unit deviance. s(0) = 0, and for y > 0 it is a series (Dunn and Smyth 2005):

    s(y) = −log y − m (1 + α) + log Σⱼ (m^(1+α) α^α)ʲ / (j! Γ(αj)),

with α = (2 − p)/(p − 1), and m = y^(2−p) / ((2 − p) φ), near which j the terms are largest.
statsmodels sums it by scipy's `wright_bessel`, which overflows or is wrong in the first digit for
powers near 1, where a search for p must be able to go.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaln

from gwselect._arrays import Floats
from gwselect._families.base import Family
from gwselect._families.counts import LARGEST_RATE
from gwselect._families.links import Log

_POWER_RANGE = 1.01, 1.99
_TERMS = 48  # They span eight standard deviations of j on either side, or more.
_SADDLEPOINT = 1e7  # From this m on, that approximation has more digits than the series keeps.
_NODES = 1024  # Beyond twice so many distinct values, the series is interpolated in log m.
_WIDEST = 12  # The log of the dispersion is searched for within so much of the mean deviance's.


@dataclass(frozen=True)
class Tweedie(Family):
    power: float = 1.5  # type: ignore[misc]
    estimates_shape: bool = True

    name, statsmodels_name, links = "tweedie", "Tweedie", (Log(),)
    free_dispersion, first_format = True, 4
    stabilised_note = (
        "have no finite estimates, because the responses of their neighbours are all 0, or all 0 "
        "on one side of some value of a predictor. Their fits were stabilised by shrinking the "
        "responses towards the overall mean, so their coefficients show the direction of an "
        "effect but not its size"
    )

    def information(self, eta: Floats) -> Floats:
        return self.mean(eta) ** (2 - self.power)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        # With r = y/μ it is 2 μ^(2−p) [r (r^(1−p) − 1)/(1 − p) − (r^(2−p) − 1)/(2 − p)].
        ratio, (low, high) = y / self.mean(eta), (1 - self.power, 2 - self.power)
        log_ratio = np.log(np.where(y > 0, ratio, 1))
        half = ratio * np.expm1(low * log_ratio) / low - np.expm1(high * log_ratio) / high
        return 2 * self.information(eta) * np.where(y > 0, np.maximum(half, 0), 1 / high)

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """It is the sum of a Poisson number of gamma variables."""
        mean, power, own = self.mean(eta), self.power, max(dispersion / weight, 1e-100)
        rate = np.minimum(mean ** (2 - power) / (own * (2 - power)), LARGEST_RATE)
        shape = (2 - power) / (power - 1)
        return rng.standard_gamma(shape * rng.poisson(rate)) * mean / (shape * rate)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        return self._maximised(y, weights, eta, (self.power, self.power))[1]

    def dispersion_of_zeros(self, y: Floats, weights: Floats, eta: Floats) -> float:
        return self._maximised(y, weights, eta, (self.power, self.power))[2]

    def _maximised(
        self, y: Floats, weights: Floats, eta: Floats, powers: tuple[float, float]
    ) -> tuple[float, float, float]:
        """Maximise the likelihood over φ and these powers; return the power, the maximum and φ."""
        from scipy.optimize import minimize  # Slow to import, and few fits need it.

        positive = (y > 0) & (weights > 0)
        if not (positive.any() and self.weighted_deviance(y, weights, eta).any()):
            return self.power, np.inf if positive.any() else 0.0, np.nan
        logs, count = np.log(y[positive]), np.count_nonzero(weights)
        # Rounded data repeats its values, and each distinct one needs the series once.
        pairs, repeats = np.unique(logs + 1j * np.log(weights[positive]), return_counts=True)

        def loss(point: Floats) -> float:
            # φ is taken relative to the mean deviance, which frees it of y's units and of p.
            power, log_ratio = point
            deviance = weights @ replace(self, power=power).deviance(y, eta)
            log_dispersion = np.log(deviance / count) + log_ratio
            log_m = (2 - power) * pairs.real + pairs.imag - log_dispersion - np.log(2 - power)
            return float(np.exp(-log_ratio) / 2 - repeats @ _log_series(log_m, power) / count)

        bounds, options = (powers, (-_WIDEST, _WIDEST)), {"ftol": 1e-11, "eps": 1e-7}
        best = minimize(loss, (np.mean(powers), 0), bounds=bounds, options=options)
        deviance = weights @ replace(self, power=best.x[0]).deviance(y, eta)
        dispersion = float(deviance / count * np.exp(best.x[1]))
        return float(best.x[0]), float(-count * best.fun - logs.sum()), dispersion

    @property
    def shape(self) -> dict[str, float]:
        return {"power": self.power}

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        if not 1 < value < 2:
            raise ValueError(
                f"power must lie between 1 and 2; got {value:g}. For a power of 1 use "
                'family="quasipoisson", and for a power of 2 use family="gamma".'
            )
        return replace(self, power=value, estimates_shape=estimated)

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        """Estimate the power to four decimals; further digits would depend on rounding error."""
        return self.with_shape(round(self._maximised(y, weights, eta, _POWER_RANGE)[0], 4))

    def shape_change(self, other: Family) -> float:
        """It is the change in the log weight of a row whose mean is e² times the usual."""
        return 2 * abs(self.power - other.power)

    @property
    def shape_note(self) -> str:
        if not self.estimates_shape or _POWER_RANGE[0] < self.power < _POWER_RANGE[1]:
            return ""
        nearest = 'family="poisson" or "negbin"' if self.power < 1.5 else 'family="gamma"'
        return (
            f"The estimated Tweedie power is at the end of its range ({_POWER_RANGE[0]} to "
            f"{_POWER_RANGE[1]}), so {nearest} may suit better."
        )


def _log_series(log_m: Floats, power: float) -> Floats:
    """Return s(y) + log y, which depends on y, its weight and φ through m alone."""
    if len(log_m) > 2 * _NODES:
        from scipy.interpolate import CubicSpline

        nodes = np.linspace(log_m.min(), log_m.max() + 1e-6, _NODES)
        return CubicSpline(nodes, _log_series(nodes, power))(log_m)
    alpha, capped = (2 - power) / (power - 1), np.minimum(log_m, np.log(_SADDLEPOINT))[:, None]
    m = np.exp(capped)
    # The terms follow a smooth bell, so three in every two standard deviations give their sum.
    stride = np.maximum(np.floor(np.sqrt(m / (1 + alpha)) / 1.5), 1)
    j = np.maximum(np.round(m) - stride * _TERMS / 2, 1) + stride * np.arange(_TERMS)
    terms = j * ((1 + alpha) * capped + alpha * np.log(alpha)) - _log_gammas(j, alpha)
    top = terms.max(axis=1, keepdims=True)
    series = top + np.log(stride * np.exp(terms - top).sum(axis=1, keepdims=True)) - m * (1 + alpha)
    saddlepoint = (log_m + np.log((2 - power) / (2 * np.pi))) / 2
    return np.where(log_m < np.log(_SADDLEPOINT), series[:, 0], saddlepoint)


def _log_gammas(j: Floats, alpha: float) -> Floats:
    """Return log j! + log Γ(α j). The j are whole numbers, and usually the same few in each row."""
    if not (most := j.max(initial=1)) < j.size:
        return gammaln(j + 1) + gammaln(alpha * j)
    each = np.arange(most + 1)
    return (gammaln(each + 1) + gammaln(alpha * each))[j.astype(int)]
