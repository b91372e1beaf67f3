"""Link functions g, which tie the mean μ to the linear predictor: η = g(μ)."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy.special import expit

from gwselect._arrays import Floats

IDENTITY, LOGIT, LOG = range(3)  # How compiled code, which cannot take objects, knows a link.
_LEAST_MEAN = 1e-12  # Keeps g(μ) finite at the ends of the range.
_LARGEST_LOG = 300  # exp(300) can still be squared.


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

    def clip(self, eta: Floats, limit: float) -> Floats:
        """Keep η within `limit` on each side where μ approaches a bound, and dμ/dη vanishes."""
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


class Logit(Link):
    name, code = "logit", LOGIT

    def __call__(self, mean: Floats) -> Floats:
        mean = mean.clip(_LEAST_MEAN, 1 - _LEAST_MEAN)
        return np.log(mean / (1 - mean))

    def inverse(self, eta: Floats) -> Floats:
        return expit(eta)

    def derivative(self, eta: Floats) -> Floats:
        return np.maximum(expit(eta) * expit(-eta), 1e-130)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -limit, limit)


class Log(Link):
    name, code, exponential = "log", LOG, True

    def __call__(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, _LEAST_MEAN))

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(np.clip(eta, -_LARGEST_LOG, _LARGEST_LOG))

    def derivative(self, eta: Floats) -> Floats:
        return self.inverse(eta)

    def clip(self, eta: Floats, limit: float) -> Floats:
        return np.clip(eta, -limit, _LARGEST_LOG)

    def null_means(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        exposure = np.exp(offset - offset.max())
        return exposure * (weights @ y) / (weights @ exposure)
