"""Draws of one quantity, and the probability that it lies beyond a threshold."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gwselect._arrays import Floats, Indices
from gwselect._choices import Quantity
from gwselect._engine import Sample, Targets
from gwselect._findings import Finding, report
from gwselect._models.posterior import Posterior

_OUTCOMES = 4000  # Behind an outcome's probability, which is then within 0.008 or so.


class Rows(NamedTuple):
    """Some of the rows that were asked about, in the engine's order."""

    targets: Targets | None  # None stands for all the observations.
    numbers: Indices  # Their positions among all the rows, by which their noise is drawn.
    weights: Floats  # Their prior weights or trials, on which an outcome's variance depends.


@dataclass(frozen=True, eq=False)
class Estimand:
    """What is asked for at each row: a `column`'s coefficient, or else as `what` says."""

    posterior: Posterior
    sample: Sample
    what: Quantity
    column: int | None
    fitted: Floats  # The linear predictor at the observations.

    family = property(lambda self: self.sample.family)

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is a linear function of the coefficients."""
        on_link = self.what == "link" or (self.what == "mean" and self.family.link.is_identity)
        return self.column is not None or on_link

    def values(self, rows: Rows, centre: Floats, deviations: Floats, seed: int) -> Floats:
        """Return its draws, given those of the coefficient or of the linear predictor."""
        eta = centre[:, None] + deviations
        if self.what != "outcome":
            return eta if self.is_linear else self.family.mean(eta)
        dispersions = self._dispersions(rows, centre)
        for i, number in enumerate(rows.numbers.tolist()):
            # Each row has a stream of its own, so that blocks of rows change nothing.
            eta[i] = self._outcomes(eta[i], rows.weights[i], dispersions[i], [seed, 1, number])
        return eta

    def _dispersions(self, rows: Rows, centre: Floats) -> Floats:
        return self.posterior.dispersion.value * self.posterior.noise_factors(rows.targets, centre)

    def _outcomes(self, eta: Floats, weight: float, dispersion: float, key: list[int]) -> Floats:
        if np.isnan(eta[0] + weight + dispersion):
            return np.full(len(eta), np.nan)
        rng, ml_dispersion = np.random.default_rng(key), self._dispersion_of_zeros
        if not ml_dispersion < dispersion:
            return self.family.outcomes(eta, weight, dispersion, rng)
        # A few huge responses inflate Pearson's dispersion, and a Tweedie with that dispersion
        # would draw too many zeros. So outcomes are drawn at the maximum-likelihood dispersion,
        # and multiplied by a gamma variable with mean 1. That keeps their mean and their zeros,
        # and its variance is chosen so that the product has the variance that Pearson's implies.
        relative = self.family.mean(eta) ** (self.family.power - 2) / weight
        variance = (dispersion - ml_dispersion) * relative / (1 + ml_dispersion * relative)
        factors = rng.gamma(1 / variance, variance)
        return self.family.outcomes(eta, weight, ml_dispersion, rng) * factors

    @cached_property
    def _dispersion_of_zeros(self) -> float:
        sample, known = self.sample, ~np.isnan(self.fitted)
        return float(
            self.family.dispersion_of_zeros(
                sample.y[known], sample.weights[known], self.fitted[known]
            )
        )

    def probability(self, rows: Rows, above: float, below: float) -> Floats:
        """Return that of lying strictly between the two limits, which may be infinite."""
        low, high = self.family.support
        if self.column is None and self.what != "link" and (above > high or below < low):
            text = f"The threshold is outside the response's range, {low:g} to {high:g}, so every "
            advice = "For a proportion, give a fraction such as 0.2, not a percentage." * (
                high == 1
            )
            report([Finding("threshold", text + "probability is 0.", advice)])
        if self.what != "outcome":
            limits = np.array([above, below]) if self.is_linear else self._on_link(above, below)
            return np.diff(
                self.posterior.probability_below(rows.targets, self.column, limits), axis=0
            )[0]
        mean, variance = self.posterior.moments(rows.targets, None)
        z, found = ndtri((np.arange(_OUTCOMES) + 0.5) / _OUTCOMES), np.empty(len(mean))
        for i, dispersion in enumerate(self._dispersions(rows, mean)):
            # All rows have the same random numbers, which keeps the map smooth.
            y = self._outcomes(mean[i] + np.sqrt(variance[i]) * z, rows.weights[i], dispersion, [0])
            found[i] = np.nan if np.isnan(y[0]) else np.mean((above < y) & (y < below))
        return found

    def _on_link(self, *limits: float) -> Floats:
        low, high = self.family.link.inverse(np.array([-np.inf, np.inf]))
        inner = (self.family.link(np.array([each]))[0] for each in np.clip(limits, low, high))
        return np.select(
            [np.less_equal(limits, low), np.greater_equal(limits, high)],
            [-np.inf, np.inf],
            [*inner],
        )


def student_factors(dof: float, count: int, seed: int) -> Floats:
    """Return a factor for each draw, which allows for the uncertainty of the dispersion."""
    if not np.isfinite(dof):
        return np.ones(count)
    return np.sqrt(dof / np.random.default_rng([seed, 2]).chisquare(dof, count))
