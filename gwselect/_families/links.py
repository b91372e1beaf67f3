"""Link functions g, which tie the mean μ to the linear predictor: η = g(μ)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtr, ndtri, roots_hermitenorm

from gwselect._arrays import Floats

# How compiled code, which cannot take objects, knows a link.
IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG = range(5)
_LEAST_MEAN = 1e-12  # Keeps g(μ) finite at the ends of the range.
_LEAST_SLOPE = 1e-130
_LARGEST_LOG = 300  # exp(300) can still be squared.
_NODES = 48
FARTHEST = 100  # A limit for `clip`: minus the log of a probability that is as good as 0.
# Beyond this variance, a log-normal's mean lies so far out in its tail that it says more about the
# normal approximation than about the data. So the mean is at most e² times the median.
LARGEST_VARIANCE = 4.0


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    code: ClassVar[int]
    is_identity: ClassVar[bool] = False
    exponential: ClassVar[bool] = False  # Whether μ grows exponentially with η.

    @abstractmethod
    def __call__(self, mean: Floats) -> Floats:
        """Return η = g(μ)."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Return μ."""

    @abstractmethod
    def derivative(self, eta: Floats) -> Floats:
        """Return dμ/dη."""

    def expected_inverse(self, eta: Floats, variance: Floats) -> Floats:
        """Return the mean of μ if η is normal, by Gauss–Hermite quadrature."""
        nodes, weights = roots_hermitenorm(_NODES)
        sd = np.sqrt(variance)
        values = (w * self.inverse(eta + z * sd) for z, w in zip(nodes, weights, strict=True))
        return sum(values) / weights.sum()

    def clip(self, eta: Floats, limit: float) -> Floats:
        """Keep μ about exp(−`limit`) away from each bound of its range, where dμ/dη vanishes."""
        return eta

    def null_means(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        """Return each row's mean without predictors, towards which a stabilised fit is shrunk."""
        return np.full(len(y), np.average(y, weights=weights))


class Identity(Link):
    name, code, is_identity = "identity", IDENTITY, True

    def __call__(self, mean: Floats) -> Floats:
        return mean

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivative(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def expected_inverse(self, eta: Floats, variance: Floats) -> Floats:
        return eta


class ProbabilityLink(Link):
    """The quantile function of a distribution, so that μ lies between 0 and 1."""

    @abstractmethod
    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return log μ and log(1 − μ), each with all its digits."""


class Logit(ProbabilityLink):
    name, code = "logit", LOGIT

    def __call__(self, mean: Floats) -> Floats:
        return logit(mean.clip(_LEAST_MEAN, 1 - _LEAST_MEAN))

    def inverse(self, eta: Floats) -> Floats:
        return expit(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.maximum(expit(eta) * expit(-eta), _LEAST_SLOPE)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        return log_expit(eta), log_expit(-eta)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -limit, limit)


class Probit(ProbabilityLink):
    name, code = "probit", PROBIT

    def __call__(self, mean: Floats) -> Floats:
        return ndtri(mean.clip(_LEAST_MEAN, 1 - _LEAST_MEAN))

    def inverse(self, eta: Floats) -> Floats:
        return ndtr(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.maximum(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), _LEAST_SLOPE)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        return log_ndtr(eta), log_ndtr(-eta)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -np.sqrt(2 * limit), np.sqrt(2 * limit))


class CLogLog(ProbabilityLink):
    """η = log(−log(1 − μ)), so μ is the probability of any event at the Poisson rate exp η."""

    name, code = "cloglog", CLOGLOG

    def __call__(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean.clip(_LEAST_MEAN, 1 - _LEAST_MEAN)))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-Log().inverse(eta))

    def derivative(self, eta: Floats) -> Floats:
        rate = Log().inverse(eta)
        return np.maximum(rate * np.exp(-rate), _LEAST_SLOPE)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.log(self.inverse(eta)), -Log().inverse(eta)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -limit, np.log(limit))


class Log(Link):
    name, code, exponential = "log", LOG, True

    def __call__(self, mean: Floats) -> Floats:
        # A response in tiny units has a floor to match.
        return np.log(np.maximum(mean, _LEAST_MEAN * np.clip(np.max(mean), 1e-200, 1)))

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_LARGEST_LOG, _LARGEST_LOG))

    def derivative(self, eta: Floats) -> Floats:
        return self.inverse(eta)

    def expected_inverse(self, eta: Floats, variance: Floats) -> Floats:
        return self.inverse(eta + np.minimum(variance, LARGEST_VARIANCE) / 2)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -limit, _LARGEST_LOG)

    def null_means(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        exposure = np.exp(offset - offset.max())
        return exposure * (weights @ y) / (weights @ exposure)


PROBABILITY_LINKS = Logit(), Probit(), CLogLog()
