"""Response distributions, each with its canonical or customary link."""

from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy.special import expit, gammaln, xlogy

from gwselect._arrays import Floats
from gwselect._choices import FamilyName

FAMILIES = get_args(FamilyName)  # Compiled code takes a position among these.

_THETA_RANGE = (1e-3, 1e6)


@dataclass(frozen=True)
class Family:
    """A distribution; a negative binomial's variance is μ + μ²/theta.

    A Poisson with a finite theta has that variance too, but only in its standard errors.
    """

    name: FamilyName = "gaussian"
    theta: float = np.inf
    quasi: bool = False
    estimates_theta: bool = False

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a scale that is estimated from the residuals."""
        return self.gaussian or self.quasi

    def mean(self, eta: Floats) -> Floats:
        if self.gaussian:
            return eta
        return expit(eta) if self.name == "binomial" else np.exp(np.clip(eta, -300, 300))

    def slope(self, eta: Floats) -> Floats:
        """Return dμ/dη."""
        if self.gaussian:
            return np.ones_like(eta)
        if self.name == "binomial":
            return np.maximum(expit(eta) * expit(-eta), 1e-130)
        return self.mean(eta)

    def information(self, eta: Floats) -> Floats:
        """Return the working weight of one observation, (dμ/dη)² / variance."""
        slope = self.slope(eta)
        return slope / (1 + slope / self.theta) if self.name == "negbin" else slope

    def working_residual(self, y: Floats, eta: Floats) -> Floats:
        return (y - self.mean(eta)) / self.slope(eta)

    def pearson(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's squared Pearson residual."""
        return self.working_residual(y, eta) ** 2 * self.information(eta)

    def pearson_residuals(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """Return them with their signs, and weighted."""
        return self.working_residual(y, eta) * np.sqrt(weights * self.information(eta))

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's deviance."""
        if self.gaussian:
            return (y - eta) ** 2
        if self.name == "binomial":
            softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
            half = xlogy(y, y) + xlogy(1 - y, 1 - y) + softplus - y * eta
        else:
            mean = self.mean(eta)
            if self.name == "poisson":
                half = xlogy(y, y / mean) + mean - y
            else:  # In this form huge counts do not cancel their own digits.
                theta = self.theta
                half = y * (np.log1p(theta / mean) - np.log1p(theta / np.maximum(y, 1e-200)))
                half += theta * (np.log1p(mean / theta) - np.log1p(y / theta))
        return 2 * np.maximum(half, 0)

    def deviance_floor(self, y: Floats) -> Floats:
        """Return what makes deviances comparable across theta, and with a Poisson's.

        A deviance is measured from a perfect fit, which is less likely the smaller theta is.
        With `quasi` the extended quasi-likelihood stands in for the likelihood.
        """
        if self.name != "negbin":
            return np.zeros(len(y))
        if self.quasi:
            return np.log1p(y / self.theta)
        return 2 * (_stirling(y + self.theta) - _stirling(np.float64(self.theta)))

    def comparable_loss(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's deviance, from the same floor whatever theta is."""
        return self.deviance(y, eta) + self.deviance_floor(y)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        """Return it with all its constants; a Gaussian's is at the likeliest variance."""
        deviance = float(weights @ self.deviance(y, eta))
        if self.gaussian:
            with np.errstate(divide="ignore"):
                spread = len(y) * (np.log(2 * np.pi * deviance / len(y)) + 1)
            return float(np.log(weights).sum() - spread) / 2
        if self.name == "binomial":  # A row counts as often as its weight holds its trials.
            each = _saturated(trials * y) + _saturated(trials * (1 - y)) - _saturated(trials)
            perfect = np.sum(weights / trials * each)
        else:
            perfect = np.sum(weights * (_saturated(y) - self.deviance_floor(y) / 2))
        return float(perfect - deviance / 2)

    def likeliest_theta(self, y: Floats, weights: Floats, eta: Floats) -> float:
        """Return a negative binomial's maximum-likelihood theta, from rows where `eta` is known."""
        from scipy.optimize import minimize_scalar  # Slow to import, and few fits need it.

        known = np.isfinite(eta)
        y, weights, eta = y[known], weights[known], eta[known]

        def loss(log_theta: float) -> float:
            return float(weights @ Family("negbin", np.exp(log_theta)).comparable_loss(y, eta))

        return float(np.exp(minimize_scalar(loss, bounds=np.log(_THETA_RANGE)).x))


def _saturated(count: Floats) -> Floats:
    """Return the log of a count's probability under the Poisson with that very mean."""
    some = np.where(count > 0, count, 1)
    return np.where(count > 0, _stirling(some) - np.log(some), 0)


def _stirling(z: Floats | np.float64) -> Floats:
    """Return z log z - z - log Γ(z), whose terms all but cancel when z is large."""
    series = np.log(z / (2 * np.pi)) / 2 - 1 / (12 * z) + 1 / (360 * z**3)
    return np.where(z > 100, series, xlogy(z, z) - z - gammaln(z))


GAUSSIAN = Family()
