"""Response distributions, each with its canonical or customary link."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, xlogy

from gwselect._arrays import Array

FAMILIES = ("gaussian", "binomial", "poisson", "negbin")


@dataclass(frozen=True)
class Family:
    """A distribution; a negative binomial's variance is μ + μ²/theta."""

    name: str = "gaussian"
    theta: float = 1.0
    quasi: bool = False

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a scale that is estimated from the residuals."""
        return self.gaussian or self.quasi

    def mean(self, eta: Array) -> Array:
        if self.gaussian:
            return eta
        return expit(eta) if self.name == "binomial" else np.exp(np.clip(eta, -300, 300))

    def slope(self, eta: Array) -> Array:
        """Return dμ/dη."""
        if self.gaussian:
            return np.ones_like(eta)
        if self.name == "binomial":
            return np.maximum(expit(eta) * expit(-eta), 1e-130)
        return self.mean(eta)

    def information(self, eta: Array) -> Array:
        """Return the working weight of one observation, (dμ/dη)² / variance."""
        slope = self.slope(eta)
        return slope / (1 + slope / self.theta) if self.name == "negbin" else slope

    def working_residual(self, y: Array, eta: Array) -> Array:
        return (y - self.mean(eta)) / self.slope(eta)

    def pearson(self, y: Array, eta: Array) -> Array:
        """Return each observation's squared Pearson residual."""
        return self.working_residual(y, eta) ** 2 * self.information(eta)

    def deviance(self, y: Array, eta: Array) -> Array:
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
