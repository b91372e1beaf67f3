"""The Poisson and negative binomial distributions, with a log link.

Their variance functions are μ and μ + μ²/θ; the Poisson is the limit as θ → ∞. θ is estimated by
maximum likelihood at given means, as in the `theta.ml` of R's MASS.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, xlogy

from gwselect._arrays import Floats
from gwselect._families.base import Family, GLMForm
from gwselect._families.links import LOG, Log

_THETA_RANGE = (1e-3, 1e6)
LARGEST_RATE = 1e18  # NumPy draws no larger count.


@dataclass(frozen=True)
class Poisson(Family):
    sandwich_theta: float = np.inf  # Finite if these weights stand in for a negative binomial's.

    name, statsmodels_name, links, power, is_count = "poisson", "Poisson", (Log(),), 1, True
    overdispersion_advice = 'Pass quasi=True, or family="negbin".'

    @property
    def form(self) -> GLMForm:
        return GLMForm(LOG, 1.0, np.inf, self.sandwich_theta)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return 2 * np.maximum(xlogy(y, y / mean) + mean - y, 0)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        return float(weights @ (saturated_poisson(y) - self.comparable_loss(y, eta) / 2))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Any:
        return rng.poisson(self.mean(eta))

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Extra variance comes from a gamma rate. With less than the Poisson's, it is rescaled."""
        rate = weight * (mean := self.mean(eta))
        excess = dispersion * (1 + mean / self.shape.get("theta", np.inf)) - 1
        if (over := excess > 1e-9).any():
            rate[over] = rng.gamma(rate[over] / excess[over], excess[over])
        unit = np.clip(1 + excess, 1e-9, 1)
        return unit * rng.poisson(np.minimum(rate / unit, LARGEST_RATE)) / weight


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    theta: float = 1.0
    estimates_shape: bool = True

    name, statsmodels_name = "negbin", "NegativeBinomial"
    overdispersion_advice = Family.overdispersion_advice
    deviance_note = (
        "The mean deviance and the AICc are measured from a perfect Poisson fit, so that they can "
        "be compared between values of theta, and with a Poisson fit's. They are not on the scale "
        "of other programs' values, nor of the deviance in compare(); the fit's aic is the usual "
        "one."
    )
    stabilised_note = (
        "had their fits stabilised. Either the estimates were not finite (as when all the "
        "neighbours' counts are 0), and the counts were shrunk towards the overall mean; or the "
        "fitted means ran far above their counts, and the model was refitted as quasi-Poisson"
    )

    @property
    def form(self) -> GLMForm:
        return GLMForm(LOG, 1.0, self.theta)

    @property
    def fallback(self) -> Family:
        return Poisson(quasi=True, sandwich_theta=self.theta)

    def information(self, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean / (1 + mean / self.theta)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        # In this form huge counts do not cancel their own digits.
        mean, theta = self.mean(eta), self.theta
        half = y * (np.log1p(theta / mean) - np.log1p(theta / np.maximum(y, 1e-200)))
        return 2 * np.maximum(half + theta * (np.log1p(mean / theta) - np.log1p(y / theta)), 0)

    def saturated_offset(self, y: Floats) -> Floats:
        """Return twice the saturated Poisson's log likelihood, less twice this family's.

        A deviance is measured from a perfect fit, which is less likely the smaller θ is. With
        `quasi`, the extended quasi-likelihood (Nelder and Pregibon 1987) takes its place.
        """
        if self.quasi:
            return np.log1p(y / self.theta)
        return 2 * (stirling(y + self.theta) - stirling(np.float64(self.theta)))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Any:
        return rng.negative_binomial(self.theta, self.theta / (self.theta + self.mean(eta)))

    @property
    def shape(self) -> dict[str, float]:
        return {"theta": self.theta}

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        return replace(self, theta=value, estimates_shape=estimated)

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        from scipy.optimize import minimize_scalar  # Slow to import, and few fits need it.

        def loss(log_theta: float) -> float:
            exact = NegativeBinomial(theta=np.exp(log_theta))  # Never the quasi-likelihood.
            return float(weights @ exact.comparable_loss(y, eta))

        return self.with_shape(float(np.exp(minimize_scalar(loss, bounds=np.log(_THETA_RANGE)).x)))


def saturated_poisson(count: Floats) -> Floats:
    """Return the log probability of a count under the Poisson whose mean is that count."""
    some = np.where(count > 0, count, 1)
    return np.where(count > 0, stirling(some) - np.log(some), 0)


def stirling(z: Floats | np.float64) -> Floats:
    """Return z log z − z − log Γ(z), by Stirling's series where its terms would cancel."""
    series = np.log(z / (2 * np.pi)) / 2 - 1 / (12 * z) + 1 / (360 * z**3)
    return np.where(z > 100, series, xlogy(z, z) - z - gammaln(z))
