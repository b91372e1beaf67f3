"""The weighted least-squares problem that a multiscale smoother solves, in standard units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import UNSET, Floats, Indices, Mask
from gwselect._engine import Sample
from gwselect._estimators.clustered import membership

_ROUNDING = 1e-13  # What is left of a response that the global model fits exactly, at most.


@dataclass(frozen=True, eq=False)
class Scaling:
    """Predictors are centred, if the intercept is free, and scaled to a mean square of 1."""

    centre: Floats
    scale: Floats

    @classmethod
    def of(cls, sample: Sample, centred: bool) -> "Scaling":
        centre = np.average(sample.x, axis=0, weights=sample.weights) * centred
        centre[0] = 0
        squares = np.average((sample.x - centre) ** 2, axis=0, weights=sample.weights)
        return cls(centre, np.sqrt(squares))

    def standard(self, x: Floats) -> Floats:
        return np.ascontiguousarray((x - self.centre) / self.scale)

    def in_data_units(self, coef: Floats) -> Floats:
        """Convert (places, terms, columns); the intercept moves to the predictors' own origin."""
        out = coef / self.scale[:, None]
        out[:, 0] -= self.centre @ out
        return out


@dataclass(frozen=True, eq=False)
class Problem:
    """For a GLM these are the working response and weights."""

    x: Floats  # Zero where a term is not selected.
    y: Floats
    weights: Floats  # About 1 on average; 0 for a row that is held out.
    dispersion: float  # The variance of y at weight 1; NaN if it is to be estimated.
    order: Indices  # The rows in an order that keeps neighbours together.
    groups: Indices = UNSET  # As in `Terrain`.
    errors: Floats = UNSET  # Of each row, from a fit without its group.
    times: Floats = UNSET

    @cached_property
    def n(self) -> int:
        """The number of rows that count."""
        return int(np.count_nonzero(self.weights))

    @property
    def units(self) -> int:
        """The number of independent rows, or groups, that count."""
        return self.n if self.groups is None else len(np.unique(self.groups[self.weights > 0]))

    @cached_property
    def held_out_sizes(self) -> Floats:
        """The `errors`, with their signs, in units of each row's modelled noise."""
        sizes = self.errors * np.sqrt(self.weights)
        variance = sizes @ sizes / self.n if np.isnan(self.dispersion) else self.dispersion
        return sizes / np.sqrt(variance + 1e-300)

    @cached_property
    def design_effects(self) -> Floats:
        """How many times groups multiply the variance of each term's level, and of its trend."""
        effects = np.ones((2, self.x.shape[1]))
        if self.errors is not None:
            level = self.x * np.sqrt(self.weights)[:, None]
            trend = 0 if self.times is None else self.times[:, None] - self.times.mean()
            for effect, x in zip(effects, (level, level * trend), strict=True):
                sums = membership(self.groups, self.held_out_sizes).T @ x
                effect[:] = np.maximum((sums**2).sum(axis=0) / ((x**2).sum(axis=0) + 1e-300), 1)
        return effects

    @cached_property
    def gram(self) -> Floats:
        return (self.x.T * self.weights) @ self.x

    @property
    def present(self) -> Mask:
        """Which terms are selected anywhere."""
        return np.diag(self.gram) > 0

    @cached_property
    def inverse(self) -> Floats:
        """The global coefficients' covariance, per unit of dispersion."""
        unit = self.present / np.sqrt(np.where(self.present, np.diag(self.gram), 1))
        units = np.outer(unit, unit)
        return np.linalg.pinv(self.gram * units, 1e-13, hermitian=True) * units

    def split(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the global coefficients of each column, and what they leave of it.

        Every smoother reproduces a global model, and so need work only on the rest.
        """
        coef, rest = np.zeros((self.x.shape[1], y.shape[1])), y
        for _ in range(2):  # The second pass takes off the rounding of a huge level.
            step = self.inverse @ (self.x.T @ (self.weights[:, None] * rest))
            coef, rest = coef + step, rest - self.x @ step
        exact = self.weights @ rest**2 <= _ROUNDING**2 * (self.weights @ y**2)
        return coef, np.ascontiguousarray(rest * ~exact)

    def misfit(self, fitted: Floats) -> float:
        return float(self.weights @ (self.y - fitted) ** 2)

    def variance(self, fitted: Floats, parameters: float) -> float:
        """Return the dispersion, estimated if it must be; positive even after an exact fit."""
        if not np.isnan(self.dispersion):
            return self.dispersion
        floor = _ROUNDING**2 * float(np.mean(self.y**2)) + 1e-200
        return max(self.misfit(fitted) / max(self.n - parameters, 1), floor)

    def relative_sizes(self, residual: Floats, parameters: Floats) -> Floats:
        """Return each row's residual, enlarged where it pulls the fit along; 1 in mean square."""
        spare = max(self.n - parameters.sum(), self.n / 2)
        squares = self.weights * residual**2 * (1 + self.weights * (self.x**2 @ parameters) / spare)
        return np.sqrt(squares * self.n / (squares.sum() + 1e-300))

    def noise(self, signs: Floats, grouped: bool = False) -> Floats:
        """Turn columns of ±1, given in `order` or by group, into noise of dispersion 1."""
        counted, out = self.weights > 0, np.empty((len(self.y), signs.shape[1]))
        out[self.order] = signs[self.groups[self.order]] if grouped else signs
        return out * (counted / np.sqrt(np.where(counted, self.weights, 1)))[:, None]


def random_signs(shape: tuple[int, ...], *key: int) -> Floats:
    """Return ±1, fixed by the key. A longer first axis starts with the same values."""
    count = int(np.prod(shape))
    words = np.random.PCG64(key).random_raw(count // 64 + 1).astype("<u8")
    return np.array([-1.0, 1.0])[np.unpackbits(words.view(np.uint8), count=count)].reshape(shape)
