"""Predictive distributions of a new outcome, each with a scale that is left to be calibrated.

With s = exp(`log_sd`), h the prediction's leverage, and w the row's working weight:

    continuous    y = μ + s (dμ/dη) √(1/w + h) t, for Student's t with 5 degrees of freedom
    an amount     gamma, with that t's squared scale as its variance; or a zero or else a gamma,
                  with the probability of 0 and the two moments of a Tweedie distribution
    a share       beta, with the variance v μ (1 − μ) / (v + μ (1 − μ)) for the same squared scale v
    a count       negative binomial, with the variance μ + μ² (h + s²)
    successes     beta-binomial, with the correlation μ (1 − μ) (h + s²) between trials

For the last two, s is thus the standard deviation of a row's own effect on the link scale.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import (
    betainc,
    betaincinv,
    betaln,
    gammainc,
    gammaincc,
    gammainccinv,
    gammaincinv,
    gammaln,
    stdtr,
    stdtrit,
)

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._engine.criteria import rounding_error
from gwselect._families import Family

_DF = 5  # Tails heavy enough that one outlier does not widen its whole neighbourhood.
_LEAST_PROBABILITY = 1e-12  # No count is taken as less likely than this, for the same reason.
_LARGEST_COUNT = 1e15


class Predicted(NamedTuple):
    """What is known of rows before their outcomes are."""

    eta: Floats
    leverage: Floats
    weights: Floats
    times: Floats  # 0 if the fit has none.

    @classmethod
    def at(cls, targets: Targets, eta: Floats, leverage: Floats, weights: Floats) -> "Predicted":
        times = np.zeros(len(targets)) if targets.times is None else targets.times
        return cls(eta, leverage, weights, times)

    def take(self, rows: Any) -> "Predicted":
        return Predicted(*(values[rows] for values in self))


@dataclass(frozen=True)
class Predictive(ABC):
    family: Family

    discrete = True

    def first_guess(self, known: Targets, rows: Predicted) -> float:
        return -1.0

    @abstractmethod
    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats: ...

    @abstractmethod
    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        """Return the probability of y or less, and that of y or more."""

    @abstractmethod
    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        """Return the outcomes that leave at most these probabilities beyond them, (2, rows)."""


class _Continuous(Predictive):
    discrete = False

    def _standardised(self, y: Floats, rows: Predicted, log_sd: Floats | float) -> Floats:
        return (y - self.family.mean(rows.eta)) / self._scale(rows, log_sd)

    def _scale(self, rows: Predicted, log_sd: Floats | float) -> Floats:
        variance = 1 / (rows.weights * self.family.information(rows.eta)) + rows.leverage
        return self.family.link.derivative(rows.eta) * np.sqrt(variance) * np.exp(log_sd)

    def first_guess(self, known: Targets, rows: Predicted) -> float:
        sizes = np.abs(self._standardised(known.y, rows, 0.0))
        floor = rounding_error(known) / np.median(self._scale(rows, 0.0))
        if self.family.robustness(known.y, known.weights, rows.eta) is not None:
            sizes = np.minimum(sizes, np.quantile(sizes, 0.75))  # Outliers may be of any size.
        return float(np.log(max(np.median(sizes), 1e-3 * sizes.mean(), floor)))


class SymmetricErrors(_Continuous):
    """Student's t. It also serves a model of counts whose response is not made of whole ones."""

    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats:
        return -(_DF + 1) / 2 * np.log1p(self._standardised(y, rows, log_sd) ** 2 / _DF) - log_sd

    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        errors = self._standardised(y, rows, log_sd)
        return stdtr(_DF, errors), stdtr(_DF, -errors)

    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        steps = np.array([[stdtrit(_DF, below)], [-stdtrit(_DF, above)]])
        ends = self.family.mean(rows.eta) + steps * self._scale(rows, log_sd)
        return ends.clip(*self.family.support)


class Amounts(_Continuous):
    """A gamma distribution, with a mass at 0 if the family's power is under 2."""

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.family.power < 2

    def _parts(self, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the probability of a positive outcome, and that outcome's shape and scale."""
        mean, power = self.family.mean(rows.eta), self.family.power
        squared = np.clip(self._scale(rows, log_sd) / mean, 1e-6, 1e6) ** 2  # Relative to the mean.
        if power == 2:
            return np.ones(len(mean)), 1 / squared, mean * squared
        positive = -np.expm1(-1 / ((2 - power) * squared))
        squared = positive * squared - (1 - positive)
        return positive, 1 / squared, mean / positive * squared

    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats:
        """It is the density of log y, which has no units, so that one floor suits every row."""
        positive, shape, scale = self._parts(rows, log_sd)
        ratio = np.where(y > 0, y, scale) / scale
        found = np.log(positive) + shape * np.log(ratio) - ratio - gammaln(shape)
        zero = np.log(1 - positive + _LEAST_PROBABILITY)
        return np.where(y > 0, np.logaddexp(found, np.log(_LEAST_PROBABILITY)), zero)

    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        positive, shape, scale = self._parts(rows, log_sd)
        below = 1 - positive + positive * gammainc(shape, y / scale)
        return below, np.where(y > 0, positive * gammaincc(shape, y / scale), 1)

    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        positive, shape, scale = self._parts(rows, log_sd)
        lower = gammaincinv(shape, np.maximum(below - (1 - positive), 0) / positive)
        return scale * np.array([lower, gammainccinv(shape, np.minimum(above / positive, 1))])


class Shares(_Continuous):
    """A beta distribution."""

    def _shapes(self, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        mean = self.family.mean(rows.eta).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        precision = np.clip(mean * (1 - mean) / self._scale(rows, log_sd) ** 2, 1e-3, 1e12)
        return mean * precision, (1 - mean) * precision

    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats:
        """It is the density of logit y, for the same reason as that of `Amounts`."""
        a, b = self._shapes(rows, log_sd)
        found = a * np.log(y) + b * np.log1p(-y) - betaln(a, b)
        return np.logaddexp(found, np.log(_LEAST_PROBABILITY))

    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        a, b = self._shapes(rows, log_sd)
        return betainc(a, b, y), betainc(b, a, 1 - y)

    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        a, b = self._shapes(rows, log_sd)
        return np.array([betaincinv(a, b, below), 1 - betaincinv(b, a, above)])


@dataclass(frozen=True)
class NegativeBinomialCounts(Predictive):
    """A negative binomial."""

    rates: bool  # Whether the response is a count over its weight, and not a count itself.

    def _exposure(self, rows: Predicted) -> Floats | float:
        return rows.weights if self.rates else 1.0

    def _shapes(self, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        mean = np.clip(self._exposure(rows) * self.family.mean(rows.eta), 1e-12, _LARGEST_COUNT)
        # A millionth more than the Poisson's variance keeps the probability short of 1.
        size = np.minimum(1 / np.minimum(rows.leverage + np.exp(2 * log_sd), 1e3), 1e6 * mean)
        return size, size / (size + mean)

    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats:
        from scipy.stats import nbinom  # Slow to import.

        found = nbinom.logpmf(np.round(y * self._exposure(rows)), *self._shapes(rows, log_sd))
        return np.logaddexp(found, np.log(_LEAST_PROBABILITY / (1 + y * self._exposure(rows))))

    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        from scipy.stats import nbinom

        count, shapes = np.round(y * self._exposure(rows)), self._shapes(rows, log_sd)
        return nbinom.cdf(count, *shapes), nbinom.sf(count - 1, *shapes)

    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        from scipy.stats import nbinom

        shapes = self._shapes(rows, log_sd)
        counts = np.array([nbinom.ppf(below, *shapes), nbinom.isf(above, *shapes)])
        return counts / self._exposure(rows)


class DiscretisedBeta(Predictive):
    """A beta distribution cut into trials + 1 equal steps, with a beta-binomial's two moments.

    The beta-binomial's own quantiles would take a sum over all the trials of every row.
    """

    def _shapes(self, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        trials, probability = rows.weights, self.family.mean(rows.eta)
        single = self.family.link.derivative(rows.eta)
        correlation = np.minimum(single * (rows.leverage + np.exp(2 * log_sd)), 0.9)
        variance = trials * single * (1 + np.maximum(trials - 1, 0) * correlation) + 1 / 12
        mean = (trials * probability + 0.5) / (trials + 1)
        size = mean * (1 - mean) * (trials + 1) ** 2 / variance - 1
        return mean * size, (1 - mean) * size

    def log_density(self, y: Floats, rows: Predicted, log_sd: Floats) -> Floats:
        return np.log(np.maximum(np.add(*self.tails(y, rows, log_sd)) - 1, 0) + _LEAST_PROBABILITY)

    def tails(self, y: Floats, rows: Predicted, log_sd: Floats) -> tuple[Floats, Floats]:
        (a, b), trials = self._shapes(rows, log_sd), rows.weights
        yes, no = ((trials * share + 1) / (trials + 1) for share in (y, 1 - y))
        return betainc(a, b, yes), betainc(b, a, no)

    def bounds(self, rows: Predicted, log_sd: Floats, below: float, above: float) -> Floats:
        (a, b), trials = self._shapes(rows, log_sd), rows.weights
        ends = np.array([betaincinv(a, b, below), 1 - betaincinv(b, a, above)])
        return np.minimum(np.floor(ends * (trials + 1)) / trials, 1)


def predictive_of(family: Family, rows: Targets) -> Predictive:
    def whole(counts: Floats) -> bool:
        return bool(np.allclose(counts, np.round(counts), rtol=0, atol=0.01) and counts.max() > 0.5)

    if not (family.is_count or family.has_trials):
        below, above = np.isfinite(family.support)
        return (Shares if above else Amounts if below else SymmetricErrors)(family)
    counted = not (rows.y % 1).any()
    if not (counted or whole(rows.y * rows.weights)):
        return SymmetricErrors(family)
    if family.is_count:
        return NegativeBinomialCounts(family, rates=not counted)
    if counted:
        raise ValueError(
            "A binary response has no useful prediction interval: a new observation is 0 or 1, and "
            'the prediction is the probability of a 1. Use interval="confidence" for an interval '
            "for that probability."
        )
    return DiscretisedBeta(family)
