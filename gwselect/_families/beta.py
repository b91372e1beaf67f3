"""The beta distribution, for a share strictly between 0 and 1 (Ferrari and Cribari-Neto 2004).

Its two shapes are μθ and (1 − μ)θ, so the variance is μ (1 − μ)/(1 + θ). As in mgcv, the precision
is called theta, and a prior weight says how often a row is repeated. With ψ the digamma function,

    score for μ = θ [logit y − ψ(μθ) + ψ((1 − μ)θ)],    information = θ² [ψ'(μθ) + ψ'((1 − μ)θ)].
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy.special import betaln, digamma, expit, logit, polygamma

from gwselect._arrays import Floats, Mask
from gwselect._families.base import Family
from gwselect._families.links import FARTHEST, PROBABILITY_LINKS, ProbabilityLink

_THETA_RANGE = 1e-2, 1e8
_MOST_STEPS = 50


@dataclass(frozen=True)
class Beta(Family):
    theta: float = 1.0
    estimates_shape: bool = True

    name, links, power, support = "beta", PROBABILITY_LINKS, 1, (0, 1)
    has_local_solver, first_format = False, 4
    deviance_note = (
        "Theta is the precision: the variance is mean * (1 - mean) / (1 + theta). The mean "
        "deviance shown is -2 times the mean log likelihood, so that fits with different values of "
        "theta can be compared. It can be negative."
    )

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats]:
        link = cast(ProbabilityLink, self.link)
        yes, no = np.exp(link.log_probabilities(link.clip(eta, FARTHEST)))
        return self.theta * yes, self.theta * no

    def _slope(self, eta: Floats) -> Floats:
        """Return the derivative of the first shape by η."""
        return self.theta * self.link.derivative(self.link.clip(eta, FARTHEST))

    def information(self, eta: Floats) -> Floats:
        return self._slope(eta) ** 2 * np.add(*polygamma(1, self._shapes(eta)))

    def working_residual(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        a, b = self._shapes(eta)
        return self._slope(eta) * (logit(y) - digamma(a) + digamma(b)) / self.information(eta)

    def comparable_loss(self, y: Floats, eta: Floats) -> Floats:
        return -2 * _log_density(y, *self._shapes(eta))

    def saturated_offset(self, y: Floats) -> Floats:
        """The maximum-likelihood mean of one y is not y, so Newton's method finds its logit."""
        theta, wanted = self.theta, logit(y)
        position = logit((theta * y + 0.5) / (theta + 1))
        for _ in range(_MOST_STEPS):
            a, b = theta * expit(position), theta * expit(-position)
            slope = a * b / theta * (polygamma(1, a) + polygamma(1, b))
            step = np.clip((wanted - digamma(a) + digamma(b)) / slope, -1, 1)
            position += step
            if not (np.abs(step) > 1e-9).any():
                break
        return -2 * _log_density(y, a, b)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return np.maximum(self.comparable_loss(y, eta) - self.saturated_offset(y), 0)

    def outcomes(
        self, eta: Floats, weight: float, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return rng.beta(*self._shapes(eta))

    def log_likelihood(self, y: Floats, weights: Floats, eta: Floats, trials: Floats) -> float:
        return float(weights @ _log_density(y, *self._shapes(eta)))

    def invalid(self, y: Floats) -> tuple[Mask, str]:
        return (y <= 0) | (y >= 1), "must lie strictly between 0 and 1"

    @property
    def shape(self) -> dict[str, float]:
        return {"theta": self.theta}

    def with_shape(self, value: float, estimated: bool = True) -> Self:
        return replace(self, theta=value, estimates_shape=estimated)

    def with_estimated_shape(self, y: Floats, weights: Floats, eta: Floats) -> Self:
        from scipy.optimize import brentq  # Slow to import, and few fits need it.

        yes, no = np.divide(self._shapes(eta), self.theta)
        logs = yes * np.log(y) + no * np.log1p(-y)

        def score(log_theta: float) -> float:  # It falls as θ grows.
            theta = np.exp(log_theta)
            return weights @ (
                logs + digamma(theta) - yes * digamma(theta * yes) - no * digamma(theta * no)
            )

        low, high = np.log(_THETA_RANGE)
        best = high if score(high) >= 0 else low if score(low) <= 0 else brentq(score, low, high)
        return self.with_shape(float(np.exp(best)))

    def shape_sensitivity(self, eta: Floats) -> tuple[Floats, Floats] | None:
        if not self.estimates_shape:
            return None
        a, b = shapes = self._shapes(eta)  # The shape is taken as log θ.
        first, second = polygamma(1, shapes)
        cross = self._slope(eta) * (a * first - b * second)
        own = a**2 * first + b**2 * second - self.theta**2 * polygamma(1, self.theta)
        return cross / self.information(eta), own


def _log_density(y: Floats, a: Floats, b: Floats) -> Floats:
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)
