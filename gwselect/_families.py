"""Response distributions, each with its canonical or customary link."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, expit, xlogy

from gwselect._arrays import Floats

FamilyName = Literal["gaussian", "binomial", "poisson", "negbin"]
FAMILIES = get_args(FamilyName)  # Compiled code takes a position among these.

_THETA_RANGE = (1e-3, 1e6)


@dataclass(frozen=True)
class Family:
    """A distribution; a negative binomial's variance is μ + μ²/theta."""

    name: FamilyName = "gaussian"
    theta: float = 1.0
    quasi: bool = False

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

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """Return each observation's deviance."""
        if self.gaussian:
            return (y - eta) ** 2
        if self.name == "binomial":
            softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
            half = xlogy(y, y) + xlogy(1 - y, 1 - y) + softplus - y * eta
        else:
            mean = self.mean(eta)
            half = xlogy(y, y / mean)
            if self.name == "poisson":
                half += mean - y
            else:
                half += (y + self.theta) * (np.log1p(mean / self.theta) - np.log1p(y / self.theta))
        return 2 * np.maximum(half, 0)

    def likeliest_theta(self, y: Floats, weights: Floats, eta: Floats) -> float:
        """Return a negative binomial's maximum-likelihood theta, from rows where `eta` is known."""
        known = np.isfinite(eta)
        y, weights, mean = y[known], weights[known], self.mean(eta[known])

        def loss(log_theta: float) -> float:
            theta = np.exp(log_theta)
            terms = betaln(theta, y + 1) + np.log(theta + y) + y * log_theta
            return float(weights @ (terms + (theta + y) * np.log1p(mean / theta)))

        return float(np.exp(minimize_scalar(loss, bounds=np.log(_THETA_RANGE)).x))


GAUSSIAN = Family()
