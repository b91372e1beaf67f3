"""What a model with a joint posterior offers to draws, aggregates and probabilities.

A quantity is the linear predictor, or else one `column`'s coefficient. None, in place of targets,
stands for the observations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Sample, Targets
from gwselect._errors import GWSelectWarning
from gwselect._families.links import LARGEST_VARIANCE
from gwselect._findings import counted, report
from gwselect._models.goodness import Dispersion


class Moments(NamedTuple):
    mean: Floats
    variance: Floats


class Drawn(NamedTuple):
    mean: Floats
    deviations: Iterator[Floats]  # From that mean, in batches of (targets, draws).


# Evaluates one set of draws at any targets. Two calls give parts of the same surfaces.
Ensemble = Callable[[Targets | None, int | None], Drawn]


class Posterior(ABC):
    dispersion: Dispersion  # A deviation over its standard error has its degrees of freedom.

    @abstractmethod
    def moments(self, targets: Targets | None, column: int | None) -> Moments: ...

    @abstractmethod
    def ensemble(self, seed: int, count: int | None = None) -> Ensemble:
        """Without a `count`, the draws are chosen to estimate moments, and may be dependent."""

    def expected_response(self, sample: Sample, moments: Moments) -> Floats:
        """Return the posterior means, and warn of rows whose upper tail is beyond all the data."""
        link, (eta, variance) = sample.family.link, moments
        wild = (variance > LARGEST_VARIANCE) & (link.inverse(eta + variance / 2) > sample.y.max())
        text = (
            "The means of {count} rows are extremely uncertain, as can happen at an extreme "
            "value of a predictor. Each is capped at 7.4 times its posterior median, but their "
            "intervals, and those of any aggregate that includes them, are very wide."
        )
        advice = 'Find them with predict(interval="confidence").'
        report(counted("unknown_means", wild & link.exponential, text, advice, GWSelectWarning))
        return link.expected_inverse(eta, variance)

    def noise_factors(self, targets: Targets | None, eta: Floats) -> Floats:
        """Return each row's variance, relative to what its weight and the family say."""
        return np.ones(len(eta))

    def probability_below(
        self, targets: Targets | None, column: int | None, limits: Floats
    ) -> Floats:
        """Return (limits, targets). It agrees with the Wald intervals of the same quantity."""
        mean, variance = self.moments(targets, column)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = (limits[:, None] - mean) / np.sqrt(variance)
        tail = self.dispersion.pvalues(t) / 2
        return np.where(t < 0, tail, 1 - tail)
