"""Distributions of a new outcome about its prediction, each with a spread left to be estimated.

`spread` is the log of a standard deviation: of a measurement, in units of the family's own; or of
the link-scale effect by which a count differs from its predicted mean.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, stdtr, stdtrit

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._engine.criteria import rounding_error
from gwselect._families import Family

_DOF = 5  # Tails heavy enough that one wild error does not widen its whole neighbourhood.
_SURPRISING = 1e-12  # No count is taken as less likely than this, for the same reason.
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
class Outcomes(ABC):
    family: Family

    discrete = True

    def first_guess(self, known: Targets, rows: Predicted) -> float:
        return -1.0

    @abstractmethod
    def log_density(self, y: Floats, rows: Predicted, spread: Floats) -> Floats: ...

    @abstractmethod
    def tails(self, y: Floats, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        """Return the chance of y or less, and that of y or more."""

    @abstractmethod
    def bounds(self, rows: Predicted, spread: Floats, below: float, above: float) -> Floats:
        """Return the outcomes that leave at most these chances beyond them, (2, rows)."""


class Measurements(Outcomes):
    """Student's t. It also serves a GLM whose response is not made of whole counts."""

    discrete = False

    def _standardised(self, y: Floats, rows: Predicted, spread: Floats | float) -> Floats:
        return (y - self.family.mean(rows.eta)) / self._scale(rows, spread)

    def _scale(self, rows: Predicted, spread: Floats | float) -> Floats:
        noise = 1 / (rows.weights * self.family.information(rows.eta))
        return (
            self.family.link.derivative(rows.eta) * np.sqrt(noise + rows.leverage) * np.exp(spread)
        )

    def first_guess(self, known: Targets, rows: Predicted) -> float:
        sizes = np.abs(self._standardised(known.y, rows, 0.0))
        floor = rounding_error(known) / np.median(self._scale(rows, 0.0))
        return float(np.log(max(np.median(sizes), 1e-3 * sizes.mean(), floor)))

    def log_density(self, y: Floats, rows: Predicted, spread: Floats) -> Floats:
        return -(_DOF + 1) / 2 * np.log1p(self._standardised(y, rows, spread) ** 2 / _DOF) - spread

    def tails(self, y: Floats, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        errors = self._standardised(y, rows, spread)
        return stdtr(_DOF, errors), stdtr(_DOF, -errors)

    def bounds(self, rows: Predicted, spread: Floats, below: float, above: float) -> Floats:
        steps = np.array([[stdtrit(_DOF, below)], [-stdtrit(_DOF, above)]])
        ends = self.family.mean(rows.eta) + steps * self._scale(rows, spread)
        return ends.clip(*self.family.support)


@dataclass(frozen=True)
class Counts(Outcomes):
    """A negative binomial."""

    rates: bool  # Whether the response is a count over its weight, and not a count itself.

    def _exposure(self, rows: Predicted) -> Floats | float:
        return rows.weights if self.rates else 1.0

    def _shapes(self, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        mean = np.clip(self._exposure(rows) * self.family.mean(rows.eta), 1e-12, _LARGEST_COUNT)
        # A millionth more than the Poisson's variance keeps the probability short of 1.
        size = np.minimum(1 / np.minimum(rows.leverage + np.exp(2 * spread), 1e3), 1e6 * mean)
        return size, size / (size + mean)

    def log_density(self, y: Floats, rows: Predicted, spread: Floats) -> Floats:
        from scipy.stats import nbinom  # Slow to import.

        found = nbinom.logpmf(np.round(y * self._exposure(rows)), *self._shapes(rows, spread))
        return np.logaddexp(found, np.log(_SURPRISING / (1 + y * self._exposure(rows))))

    def tails(self, y: Floats, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        from scipy.stats import nbinom

        count, shapes = np.round(y * self._exposure(rows)), self._shapes(rows, spread)
        return nbinom.cdf(count, *shapes), nbinom.sf(count - 1, *shapes)

    def bounds(self, rows: Predicted, spread: Floats, below: float, above: float) -> Floats:
        from scipy.stats import nbinom

        shapes = self._shapes(rows, spread)
        counts = np.array([nbinom.ppf(below, *shapes), nbinom.isf(above, *shapes)])
        return counts / self._exposure(rows)


class Successes(Outcomes):
    """A beta distribution cut into trials + 1 equal steps, with a beta-binomial's two moments.

    The beta-binomial's own quantiles would take a sum over all the trials of every row.
    """

    def _shapes(self, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        trials, chance = rows.weights, self.family.mean(rows.eta)
        single = self.family.link.derivative(rows.eta)
        correlation = np.minimum(single * (rows.leverage + np.exp(2 * spread)), 0.9)
        variance = trials * single * (1 + np.maximum(trials - 1, 0) * correlation) + 1 / 12
        mean = (trials * chance + 0.5) / (trials + 1)
        size = mean * (1 - mean) * (trials + 1) ** 2 / variance - 1
        return mean * size, (1 - mean) * size

    def log_density(self, y: Floats, rows: Predicted, spread: Floats) -> Floats:
        return np.log(np.maximum(np.add(*self.tails(y, rows, spread)) - 1, 0) + _SURPRISING)

    def tails(self, y: Floats, rows: Predicted, spread: Floats) -> tuple[Floats, Floats]:
        (a, b), trials = self._shapes(rows, spread), rows.weights
        yes, no = ((trials * share + 1) / (trials + 1) for share in (y, 1 - y))
        return betainc(a, b, yes), betainc(b, a, no)

    def bounds(self, rows: Predicted, spread: Floats, below: float, above: float) -> Floats:
        (a, b), trials = self._shapes(rows, spread), rows.weights
        ends = np.array([betaincinv(a, b, below), 1 - betaincinv(b, a, above)])
        return np.minimum(np.floor(ends * (trials + 1)) / trials, 1)


def outcomes_of(family: Family, rows: Targets) -> Outcomes:
    def whole(counts: Floats) -> bool:
        return bool(np.allclose(counts, np.round(counts), rtol=0, atol=0.01) and counts.max() > 0.5)

    if not (family.is_count or family.has_trials):
        return Measurements(family)
    counted = not (rows.y % 1).any()
    if not (counted or whole(rows.y * rows.weights)):
        return Measurements(family)
    if family.is_count:
        return Counts(family, rates=not counted)
    if counted:
        raise ValueError(
            "A yes-or-no outcome has no useful prediction interval: it is 0 or 1, and the "
            'prediction is the chance of a 1. interval="confidence" bounds that chance.'
        )
    return Successes(family)
