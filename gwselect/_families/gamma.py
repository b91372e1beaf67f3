"""The gamma distribution, for a positive response whose standard deviation grows as its mean.

V(μ) = μ², and the deviance is 2 [y/μ − 1 − log(y/μ)]. A row with prior weight a has the shape a/φ.
"""

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._families.base import Family
from gwselect._families.counts import stirling
from gwselect._families.links import Log


class Gamma(Family):
    name, statsmodels_name, links, power = "gamma", "Gamma", (Log(),), 2
    free_dispersion, first_format = True, 4

    def information(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        log_ratio = np.log(y / self.mean(eta))
        return 2 * np.maximum(np.expm1(log_ratio) - log_ratio, 0)

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        shape = weight / max(dispersion, 1e-30)
        return self.mean(eta) * rng.standard_gamma(shape, len(eta)) / shape

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        from scipy.optimize import minimize_scalar  # Slow to import, and few fits need it.

        deviance = float(weights @ self.deviance(y, eta))
        if not deviance:
            return np.inf
        distinct, counts = np.unique(weights, return_counts=True)

        def loss(log_ratio: float) -> float:
            dispersion = deviance / len(y) * np.exp(log_ratio)
            return deviance / (2 * dispersion) - counts @ stirling(distinct / dispersion)

        # The best dispersion lies between half the mean deviance and all of it.
        best = minimize_scalar(loss, bounds=(-1, 0.1), options={"xatol": 1e-8})
        return float(-best.fun - np.log(y).sum())

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        return y <= 0, "must be positive"
