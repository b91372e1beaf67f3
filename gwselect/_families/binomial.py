"""The binomial distribution, for a proportion y whose prior weight is its number of trials.

V(μ) = μ (1 − μ), and the deviance is 2 [y log(y/μ) + (1 − y) log((1 − y)/(1 − μ))].
"""

from typing import cast

import numpy as np
from scipy.special import xlogy

from gwselect._arrays import Floats, Mask
from gwselect._families.base import Family, GLMForm
from gwselect._families.counts import saturated_poisson
from gwselect._families.links import FARTHEST, PROBABILITY_LINKS, Logit, ProbabilityLink


class Binomial(Family):
    name, statsmodels_name, links, power = "binomial", "Binomial", PROBABILITY_LINKS, 1
    support, has_trials = (0, 1), True

    @property
    def form(self) -> GLMForm:
        return GLMForm(self.link.code, 1.0, -1.0)

    def _logs(self, eta: Floats) -> tuple[Floats, Floats]:
        return cast(ProbabilityLink, self.link).log_probabilities(eta)

    def information(self, eta: Floats) -> Floats:
        if isinstance(self.link, Logit):
            return self.link.derivative(eta)  # The link is canonical, so dμ/dη = V(μ).
        eta = self.link.clip(eta, FARTHEST)
        return np.exp(2 * np.log(self.link.derivative(eta)) - np.add(*self._logs(eta)))

    def working_residual(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        if isinstance(self.link, Logit):
            return super().working_residual(y, weights, eta)
        eta = self.link.clip(eta, FARTHEST)  # These links reach μ = 1 to rounding within η = 9.
        yes, no = np.exp(self._logs(eta))
        return (y * no - (1 - y) * yes) / self.link.derivative(eta)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        yes, no = self._logs(eta)
        return 2 * np.maximum(xlogy(y, y) + xlogy(1 - y, 1 - y) - y * yes - (1 - y) * no, 0)

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        """Extra variance makes it beta-binomial. A share that is not of whole trials is a beta."""
        mean, trials = self.mean(eta).clip(1e-12, 1 - 1e-12), round(weight)
        whole = abs(weight - trials) < 1e-6 and trials > 0
        if whole and (dispersion == 1 or (dispersion > 1 and trials == 1)):
            return rng.binomial(trials, mean) / trials
        counted = whole and dispersion > 1
        correlation = (dispersion - 1) / (trials - 1) if counted else dispersion / weight
        precision = 1 / np.clip(correlation, 1e-12, 0.99) - 1
        share = rng.beta(precision * mean, precision * (1 - mean))
        return rng.binomial(trials, share) / trials if counted else share

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        # A binomial is two Poisson counts, given their total. A weight beyond the trials says
        # how often the row is repeated.
        yes, no, total = map(saturated_poisson, (trials * y, trials * (1 - y), trials))
        return float(weights @ ((yes + no - total) / trials - self.deviance(y, eta) / 2))

    def draw(self, eta: Floats, rng: np.random.Generator) -> Floats:
        return (rng.logistic(size=len(eta)) < eta).astype(np.int64)

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        requirement = "must lie between 0 and 1 (for counts, write cbind(successes, failures))"
        return (y < 0) | (y > 1), requirement
