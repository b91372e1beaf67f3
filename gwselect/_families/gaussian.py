"""The normal distribution: V(μ) = 1, and the deviance is (y − μ)²."""

from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats
from gwselect._families.base import Family
from gwselect._families.links import Identity, Log


@dataclass(frozen=True)
class Gaussian(Family):
    dispersion_factor: float = 1.0  # type: ignore[misc]

    name, statsmodels_name, links, power = "gaussian", "Gaussian", (Identity(), Log()), 0
    support, free_dispersion, symmetric = (-np.inf, np.inf), True, True

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - self.mean(eta)) ** 2

    def check_mean(self, y: Floats, weights: Floats) -> None:
        if self.link.exponential and weights @ y <= 0:
            raise ValueError(
                'With link="log" every mean is positive, but the response averages '
                f"{np.average(y, weights=weights):.3g}. Remove link= to use the identity link."
            )

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return self.mean(eta) + np.sqrt(dispersion / weight) * rng.standard_normal(len(eta))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        variance = float(weights @ self.deviance(y, eta)) / len(y)
        with np.errstate(divide="ignore"):
            return float(np.log(weights).sum() - len(y) * (np.log(2 * np.pi * variance) + 1)) / 2


GAUSSIAN = Gaussian()
