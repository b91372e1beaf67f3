"""The weighted least-squares problem that a multiscale smoother solves, on standardised columns.

For a GLM it is the working model of IRLS: the working response, with the working weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._estimators.clustered import membership
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.explicit_design import ExplicitDesign
from gwselect._multiscale.latest import latest
from gwselect._multiscale.random_design import largest_grouping
from gwselect._multiscale.split_matrix import SplitMatrix

_ROUNDING = 1e-13  # The relative residual, at most, of a response that is fitted exactly.


@dataclass(frozen=True, eq=False)
class WorkingModel:
    x: Floats  # Zero where a column is not selected.
    y: Floats
    weights: Floats  # About 1 on average; 0 for a row that is held out.
    dispersion: float  # The variance of y at weight 1; NaN if it is to be estimated.
    domain: Domain
    held_out: Floats | None = None  # With groups: each row's residual from a fit without its group.
    noise_scales: Floats | None = None  # Each row's noise over what its weight says, if measured.

    @cached_property
    def n(self) -> int:
        """The number of rows that count."""
        return int(np.count_nonzero(self.weights))

    @property
    def units(self) -> int:
        """The number of independent rows, or groups, that count."""
        groups = self.domain.groups
        return self.n if groups is None else len(np.unique(groups[self.weights > 0]))

    @cached_property
    def held_out_scales(self) -> Floats:
        """The held-out residuals, signed, in units of each row's modelled standard deviation."""
        scales = required(self.held_out) * np.sqrt(self.weights)
        variance = scales @ scales / self.n if np.isnan(self.dispersion) else self.dispersion
        return scales / np.sqrt(variance + 1e-300)

    @cached_property
    def design_effects(self) -> Floats:
        """The design effects, (2, columns): of each coefficient, and of its linear trend in time.

        Each is the cluster-robust variance over the variance for independent rows, at least 1.
        """
        effects, times = np.ones((2, self.x.shape[1])), self.domain.sample.space.times
        if self.held_out is not None:
            weighted = self.x * np.sqrt(self.weights)[:, None]
            trend = 0 if times is None else times[:, None] - times.mean()
            for effect, x in zip(effects, (weighted, weighted * trend), strict=True):
                sums = membership(required(self.domain.groups), self.held_out_scales).T @ x
                effect[:] = np.maximum((sums**2).sum(axis=0) / ((x**2).sum(axis=0) + 1e-300), 1)
        return effects

    @cached_property
    def matrix(self) -> SplitMatrix:
        """x, in the form in which products with it are quickest."""
        return self.domain.matrices(self.x)[0]

    @cached_property
    def gram(self) -> Floats:
        return self.matrix.dense_gram(self.weights)

    @cached_property
    def explicit(self) -> ExplicitDesign:
        matrix = self.domain.matrices(self.x)[1]
        blocks = largest_grouping(self.domain.random) - self.domain.random_matrix.shape[1]
        return ExplicitDesign(matrix, self.weights, blocks + matrix.width)

    @cached_property
    def _latest_columns(self) -> dict[bytes, Floats]:
        return {}

    def columns(self, columns: Indices) -> Floats:
        """Return some columns of x, contiguous. A search asks for the same ones at every step."""
        # One set varies in space, and one in time.
        return latest(
            self._latest_columns, columns.tobytes(), lambda: self.x.take(columns, axis=1), 2
        )

    @property
    def active(self) -> Mask:
        """Which columns are selected anywhere."""
        return np.diag(self.gram) > 0

    @cached_property
    def inverse(self) -> Floats:
        """(X'WX)⁻¹: the global coefficients' covariance, per unit of dispersion."""
        unit = self.active / np.sqrt(np.where(self.active, np.diag(self.gram), 1))
        units = np.outer(unit, unit)
        return np.linalg.pinv(self.gram * units, 1e-13, hermitian=True) * units

    @property
    def inverse_root(self) -> Floats:
        """A square matrix R such that RR' is `inverse`."""
        values, vectors = np.linalg.eigh(self.inverse)
        return vectors * np.sqrt(np.maximum(values, 0))

    @property
    def global_leverage(self) -> Floats:
        """The diagonal of the global model's hat matrix."""
        return self.weights * np.sum(self.x @ self.inverse * self.x, axis=1)

    def global_fit(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the global model's coefficients and residuals, for each column of y.

        Every smoother reproduces a global model exactly, and so need only smooth its residuals.
        """
        coef, rest = np.zeros((self.x.shape[1], y.shape[1])), y
        for _ in range(2):  # The second pass removes the rounding error from a huge intercept.
            step = self.inverse @ self.matrix.transposed_times(self.weights[:, None] * rest)
            coef, rest = coef + step, rest - self.matrix @ step
        exact = self.weights @ rest**2 <= _ROUNDING**2 * (self.weights @ y**2)
        return coef, np.ascontiguousarray(rest * ~exact)

    def rss(self, fitted: Floats) -> float:
        return float(self.weights @ (self.y - fitted) ** 2)

    def variance(self, fitted: Floats, edf: float) -> float:
        """Return the dispersion, estimated if it must be; positive even after an exact fit."""
        if not np.isnan(self.dispersion):
            return self.dispersion
        floor = _ROUNDING**2 * float(np.mean(self.y**2)) + 1e-200
        return max(self.rss(fitted) / max(self.n - edf, 1), floor)

    def residual_scales(self, residual: Floats, edf: Floats) -> Floats:
        """Return each row's absolute residual, corrected for leverage, with a mean square of 1.

        The leverage is approximated from the row's x, and each column's effective parameters.
        """
        dof = max(self.n - edf.sum(), self.n / 2)
        squares = (
            self.weights * residual**2 * (1 + self.weights * self.matrix.row_squares(edf) / dof)
        )
        return np.sqrt(squares * self.n / (squares.sum() + 1e-300))

    def noise(self, signs: Floats, grouped: bool = False) -> Floats:
        """Turn columns of ±1 into noise of dispersion 1.

        The signs are by group, or else by row in the order of the k-d partition, so that they do
        not depend on the order of the user's rows.
        """
        counted, order = self.weights > 0, self.domain.partition.order
        out = np.empty((len(self.y), signs.shape[1]))
        out[order] = signs[required(self.domain.groups)[order]] if grouped else signs
        return out * (counted / np.sqrt(np.where(counted, self.weights, 1)))[:, None]
