"""The normal distribution: V(μ) = 1, and the deviance is (y − μ)²."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._families.base import Family
from gwselect._families.links import Identity


class Gaussian(Family):
    name, statsmodels_name, link, power = "gaussian", "Gaussian", Identity(), 0
    support, free_dispersion, symmetric = (-np.inf, np.inf), True, True

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - self.mean(eta)) ** 2

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        variance = float(weights @ self.deviance(y, eta)) / len(y)
        with np.errstate(divide="ignore"):
            return float(np.log(weights).sum() - len(y) * (np.log(2 * np.pi * variance) + 1)) / 2


GAUSSIAN = Gaussian()
