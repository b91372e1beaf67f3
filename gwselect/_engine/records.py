"""What goes into the engine, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gwselect._arrays import Array, Floats, Indices, Mask, required
from gwselect._data.distances import Distances
from gwselect._engine.factors import Factor, find_factors
from gwselect._engine.lattice import Lattice
from gwselect._families import GAUSSIAN, Family
from gwselect._space.geometry import Space, place_numbers
from gwselect._space.records import Data


class Status(IntEnum):
    """How a local fit ended. The names are the user's, and the numbers are in saved fits."""

    OK = 0
    ALIASED = 1
    STABILIZED = 2
    NOT_CONVERGED = 3
    TOO_FEW_NEIGHBORS = 4


class Detail(IntEnum):
    """How much of a local fit is wanted."""

    ESTIMATES = 0
    INFLUENCE = 1
    VARIANCES = 2


class Robust(NamedTuple):
    """The least squares that stand for a robust fit; `_models/reweighting.py` explains."""

    weights: Floats  # A factor on each row's prior weight.
    response: Floats


@dataclass(frozen=True, eq=False)
class Sample:
    """The observations, in tree order."""

    space: Space
    columns: Floats  # [X, y]; a linear model's y has its offset taken off.
    y: Floats
    weights: Floats
    offset: Floats
    baseline: Floats  # Each row's mean under the null model; stabilised fits shrink towards it.
    intercept: bool
    family: Family
    # Each term of the formula, such as a factor, and its columns of x. A derived sample has none.
    terms: Mapping[str, Indices] = field(default_factory=dict)
    z: Floats | None = None  # What the formula's curves and random effects need of each row.
    payload: Floats | None = None  # Any further values that a job needs, a row per observation.
    # If False, only products with the first column are summed, which is much quicker and all that
    # `totals` needs.
    paired: bool = True
    robust: Robust | None = None  # Only for local fits of a family that discounts outliers.

    @classmethod
    def of(cls, space: Space, rows: "Targets", intercept: bool, family: Family) -> "Sample":
        x, y, weights, offset = rows.x, rows.y.copy(), rows.weights.copy(), rows.offset.copy()
        columns = np.empty((len(y), x.shape[1] + 1))
        columns[:, :-1], columns[:, -1] = x, y - offset if family.is_linear else y
        baseline = np.empty(0)
        if not family.is_linear:
            baseline = family.link.null_means(y, weights * space.known, offset)
        return cls(space, columns, y, weights, offset, baseline, intercept, family, z=rows.z)

    def linear(self, x: Floats, y: Floats, weights: Floats | None = None) -> "Sample":
        """Return a Gaussian sample of other columns at the same places."""
        weights = self.weights if weights is None else weights
        rows = Targets(self.space.points, x, y, weights, np.zeros(len(y)))
        return Sample.of(self.space, rows, self.intercept, GAUSSIAN)

    def with_terms(self, terms: Mapping[str, Any], kept: Mask) -> "Sample":
        """Take on the terms of a wider design, of whose columns this sample has those `kept`."""
        own = {name: np.array(columns, int) for name, columns in terms.items()}
        own = {name: (np.cumsum(kept) - 1)[columns[kept[columns]]] for name, columns in own.items()}
        return replace(self, terms={name: columns for name, columns in own.items() if len(columns)})

    def with_estimated_shape(
        self, eta: Floats, held_out: Floats | None = None, rows: Any = slice(None)
    ) -> "Sample":
        """Estimate the family's shape, such as theta, from the linear predictor at some rows.

        A flexible fit's means lean towards their own responses, and so understate the dispersion,
        while `held_out` ones overstate it. Given both, the estimate is made halfway between them.
        """
        eta = eta if held_out is None else (held_out + eta) / 2
        known = np.isfinite(eta)
        y, weights = self.y[rows][known], self.weights[rows][known]
        return replace(self, family=self.family.with_estimated_shape(y, weights, eta[known]))

    def working_model(self, eta: Floats, limit: float = 15) -> tuple[Floats, Floats]:
        """Return the working response, less the offset, and the working weights of IRLS.

        Beyond `limit` on the link scale a row has next to no weight, and is linearised there.
        """
        if self.family.is_linear:
            return self.columns[:, -1], self.weights
        eta = self.family.clip(eta, limit, self.y)
        response = eta - self.offset + self.working_residuals(eta)
        return response, self.weights * self.family.information(eta)

    def working_residuals(self, eta: Floats) -> Floats:
        return self.family.working_residual(self.y, self.weights, eta)

    def pearson(self, eta: Floats) -> Floats:
        return self.family.pearson(self.y, self.weights, eta)

    def deviance_residuals(self, eta: Floats) -> Floats:
        """They have the prior weights in them, and are NaN where `eta` is."""
        squares = self.family.weighted_deviance(self.y, self.weights, np.nan_to_num(eta))
        return np.sign(self.y - self.family.mean(eta)) * np.sqrt(squares.clip(0))

    @property
    def is_binary(self) -> bool:
        """Whether the response is binary."""
        return self.family.has_trials and not (self.y % 1).any()

    def shape_shift(self, eta: Floats) -> Floats | None:
        """Return how far one standard error of the estimated shape moves the working response.

        None if the shape is given, or does not affect the coefficients' variances.
        """
        if (found := self.family.shape_sensitivity(eta)) is None:
            return None
        (shift, own), roots = found, np.sqrt(self.weights * self.family.information(eta))
        x = self.x - self.x.mean(axis=0) * self.intercept * (np.arange(self.p) > 0)
        x = roots[:, None] * x / self.scales
        explained = x @ np.linalg.lstsq(x, roots * shift)[0]  # The coefficients' share of it.
        return shift / np.sqrt(max(self.weights @ own - explained @ explained, 1e-12))

    def linearised(self, eta: Floats) -> "Sample":
        """Return the working model at `eta` as a Gaussian sample."""
        if self.family.is_linear:
            return self
        return replace(self.linear(self.x, *self.working_model(eta)), terms=self.terms)

    @property
    def reweighted(self) -> "Sample":
        """What the local models are fitted to: if it is `robust`, weighted least squares."""
        return self if self.robust is None else self._least_squares

    @cached_property
    def _least_squares(self) -> "Sample":
        weights, response = required(self.robust)
        rows = replace(self.targets(), y=response, weights=self.weights * weights)
        found = Sample.of(self.space, rows, self.intercept, self.family.reweighted)
        return replace(found, terms=self.terms)

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def x(self) -> Floats:
        return self.columns[:, :-1]

    @property
    def margins(self) -> dict[str, list[str]]:
        """For each term, the others that it contains: a:b has a and b."""
        variables = {name: set(name.split(":")) for name in self.terms}
        return {j: [m for m in variables if variables[m] < own] for j, own in variables.items()}

    @property
    def rows_per_group(self) -> float:
        groups = self.space.groups
        return 1.0 if groups is None else self.n / (groups.max() + 1)

    @cached_property
    def scales(self) -> Floats:
        """Each column's standard deviation; the root mean square of one that is constant."""
        deviations = self.x.std(axis=0)
        sizes = np.where(np.ptp(self.x, axis=0) > 0, deviations, np.abs(self.x[0]))
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def typical_row(self) -> tuple[float, float]:
        """The median offset, and the mean prior weight."""
        known = self.space.known
        return float(np.median(self.offset[known])), float(self.weights[known].mean())

    @cached_property
    def null_dispersion(self) -> float:
        """A GLM's dispersion without predictors, which has the response's units; else 1."""
        if not self.family.free_dispersion:
            return 1.0
        known = self.space.known
        pearson = self.pearson(self.family.link(self.baseline))[known & (self.weights > 0)]
        exact = self.family.working_weight_bound(abs(self.y[known]).mean()) * self.typical_row[1]
        return float(max(pearson.mean(), 1e-9 * exact))

    @cached_property
    def factors(self) -> list[Factor]:
        return find_factors(self.x)

    @cached_property
    def lattice(self) -> Lattice | None:
        space = self.space
        if (space.groups is None and space.times is None) or space.distances is not None:
            return None
        return Lattice.of(space, self.columns, self.weights, self.intercept, self.pairs)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The columns whose products are summed, in the order in which they are packed."""
        return [(j, m) for j in range(self.p + 1) for m in range(j + 1 if self.paired else 1)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lattice"}

    @property
    def data(self) -> Data:
        space = self.space.points, self.space.boxes, self.space.longlat
        rows = self.columns, self.weights, self.offset, self.baseline
        return Data(*space, *rows, self.intercept, self.family.form)

    def targets(self) -> "Targets":
        """Return the observations' own places."""
        space, own = self.space, (self.x, self.y, self.weights, self.offset, np.arange(self.n))
        given = {"times": space.times, "groups": space.groups, "distances": space.distances}
        return Targets(space.points, *own, **given, z=self.z)


class _PerLocation:
    """A dataclass whose fields, unless None, have one row per target."""

    def arrays(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def take(self, rows: Indices | Mask | slice) -> Self:
        taken = {name: value[rows] for name, value in self.arrays().items()}
        return replace(self, **taken)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Targets(_PerLocation):
    """Places at which to fit local models, in tree order, with whatever is known at each."""

    points: Floats
    x: Floats
    y: Floats
    weights: Floats
    offset: Floats
    rows: Indices | None = None  # Which observations these are, if they are observations.
    selection: Mask | None = None  # Columns chosen beforehand.
    radius: Floats | None = None  # Saves finding the kernel's radius again.
    borrowed: Mask | None = None  # Whose offset has taken on an effect from the global model.
    payload: Floats | None = None  # Whatever else a job needs at each target.
    # These three are as in `Space`. New places have no groups.
    times: Floats | None = None
    groups: Indices | None = None
    distances: Distances | None = None
    z: Floats | None = None  # As in `Sample`. None if there are no such terms, or no data.

    def __len__(self) -> int:
        return len(self.points)

    def units(self) -> Indices:
        """Number from 0 the independent units, which are left out whole: groups, or else places."""
        if self.groups is None:
            return place_numbers(self.points)
        return np.unique(self.groups, return_inverse=True)[1]

    def repeats(self, radius: Floats, timed: bool) -> tuple[Indices, Indices]:
        """Find runs of consecutive targets that have the same neighbours and weights.

        Returns the first target of each run, and the run of each target.
        """
        keys = self.points, radius, self.groups, self.selection, self.times if timed else None
        columns = np.column_stack([key for key in keys if key is not None])
        first = np.append(True, np.diff(columns, axis=0).any(axis=1)) | (self.distances is not None)
        return np.flatnonzero(first), np.cumsum(first) - 1

    @property
    def wanted(self) -> Mask:
        """The columns to be fitted at each target."""
        return np.ones(self.x.shape, bool) if self.selection is None else self.selection


@dataclass(frozen=True, eq=False)
class Estimates(_PerLocation):
    """The local models. Linear predictors include the offset; variances lack the dispersion."""

    shrunk: Floats
    unshrunk: Floats
    selected: Mask  # The refit's columns, including locally aliased ones, which are NaN.
    eta_shrunk: Floats
    eta_unshrunk: Floats
    status: Indices
    radius: Floats
    mass: Floats  # The sum of the kernel weights.
    penalty: Floats  # λ.
    df: Floats
    sigma2: Floats
    influence: Floats
    variance: Floats | None = None  # These two come with Detail.VARIANCES.
    eta_variance: Floats | None = None
    borrowed: Mask | None = None  # Whose linear predictor has an effect from the global model.

    def params(self, refit: bool) -> Floats:
        return self.unshrunk if refit else self.shrunk

    def eta(self, refit: bool) -> Floats:
        return self.eta_unshrunk if refit else self.eta_shrunk

    @property
    def fitted(self) -> Mask:
        """Whether each target has a model."""
        return self.status < Status.NOT_CONVERGED

    @property
    def reported(self) -> Mask:
        """The columns that are selected, and have an estimate of their own."""
        return self.selected & ~np.isnan(self.unshrunk)

    def put(self, rows: Mask, others: "Estimates") -> None:
        """Replace some targets' estimates in place."""
        for name, values in self.arrays().items():
            values[rows] = getattr(others, name)

    def failures_as_nan(self) -> "Estimates":
        """Put NaN wherever a target has no model; changes the arrays in place."""
        failed = ~self.fitted
        if failed.any():
            self.selected[failed] = False
            for name, value in self.arrays().items():
                if value.dtype == float and name not in ("radius", "mass"):
                    value[failed] = np.nan
        return self
