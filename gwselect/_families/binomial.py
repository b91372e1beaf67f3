"""The binomial distribution, for a proportion y whose prior weight is its number of trials.

V(μ) = μ (1 − μ), and the deviance is 2 [y log(y/μ) + (1 − y) log((1 − y)/(1 − μ))].
"""

import numpy as np
from scipy.special import xlogy

from gwselect._arrays import Floats, Mask
from gwselect._families.base import Family, GLMForm
from gwselect._families.counts import saturated_poisson
from gwselect._families.links import Logit


class Binomial(Family):
    name, statsmodels_name, link, power = "binomial", "Binomial", Logit(), 1
    support, has_trials = (0, 1), True
    form = GLMForm(link.code, 1.0, -1.0)

    def information(self, eta: Floats) -> Floats:
        return self.link.derivative(eta)  # The link is canonical, so dμ/dη = V(μ).

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))  # −log(1 − μ)
        return 2 * np.maximum(xlogy(y, y) + xlogy(1 - y, 1 - y) + softplus - y * eta, 0)

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        # A binomial is two Poisson counts, given their total. A weight beyond the trials says
        # how often the row is repeated.
        yes, no, total = map(saturated_poisson, (trials * y, trials * (1 - y), trials))
        return float(weights @ ((yes + no - total) / trials - self.deviance(y, eta) / 2))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return (rng.logistic(size=len(eta)) < eta).astype(np.int64)

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        return (y < 0) | (y > 1), "must lie between 0 and 1; for counts write cbind(yes, no)"
