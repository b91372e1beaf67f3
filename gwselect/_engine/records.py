"""What goes into the engine, and what comes out."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np

from gwselect._arrays import Array
from gwselect._families import Family
from gwselect._space.geometry import Space

STATUSES = ("ok", "aliased", "stabilized", "not_converged", "too_few_neighbors")
OK, ALIASED, STABILISED, NOT_CONVERGED, TOO_FEW = range(5)


class Detail(IntEnum):
    """How much of a local fit is wanted."""

    ESTIMATES = 0
    INFLUENCE = 1
    VARIANCES = 2


@dataclass(frozen=True, eq=False)
class Sample:
    """The observations, in tree order."""

    space: Space
    columns: Array  # [X, y]; a Gaussian y has its offset taken off.
    y: Array
    weights: Array
    offset: Array
    baseline: Array  # Each row's mean without predictors; stabilised fits lean on it.
    intercept: bool
    family: Family

    @classmethod
    def of(
        cls,
        space: Space,
        x: Array,
        y: Array,
        weights: Array,
        offset: Array,
        intercept: bool,
        family: Family,
    ) -> "Sample":
        columns = np.empty((len(y), x.shape[1] + 1))
        columns[:, :-1], columns[:, -1] = x, y - offset if family.gaussian else y
        if family.gaussian:
            baseline = np.empty(0)
        elif family.name == "binomial":
            baseline = np.full(len(y), np.average(y, weights=weights))
        else:
            exposure = np.exp(offset - offset.max())
            baseline = exposure * (weights @ y) / (weights @ exposure)
        return cls(
            space, columns, y.copy(), weights.copy(), offset.copy(), baseline, intercept, family
        )

    def linear(self, x: Array, y: Array, weights: Array | None = None) -> "Sample":
        """Return a Gaussian sample of other columns at the same places."""
        weights = self.weights if weights is None else weights
        return Sample.of(self.space, x, y, weights, np.zeros(len(y)), self.intercept, Family())

    def linearised(self, eta: Array) -> "Sample":
        """Return the weighted least-squares problem that approximates this one near `eta`."""
        if self.family.gaussian:
            return self
        eta = np.clip(eta, -15, 15 if self.family.name == "binomial" else 300)
        response = eta - self.offset + self.family.working_residual(self.y, eta)
        return self.linear(self.x, response, self.weights * self.family.information(eta))

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def x(self) -> Array:
        return self.columns[:, :-1]

    def sites(self) -> "Sites":
        """Return the observations' own places."""
        rows = np.arange(self.n)
        return Sites(self.space.points.T, self.x, self.y, self.weights, self.offset, rows)


class _PerLocation:
    """A dataclass whose fields, unless None, have one row per location."""

    def arrays(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if value is not None}

    def take(self, rows: Array | slice) -> Self:
        taken = {name: value[rows] for name, value in self.arrays().items()}
        return replace(self, **taken)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Sites(_PerLocation):
    """Locations to fit, in tree order, with whatever is known at each."""

    points: Array
    x: Array
    y: Array
    weights: Array
    offset: Array
    rows: Array | None = None  # Which observations these are, if they are observations.
    terms: Array | None = None  # A selection made beforehand.
    fraction: Array | None = None  # A lasso shrinkage chosen beforehand.
    radius: Array | None = None  # Saves finding the kernel's radius again.

    @classmethod
    def new(cls, points: Array, x: Array) -> "Sites":
        n = len(x)
        return cls(points.T, x, np.full(n, np.nan), np.ones(n), np.zeros(n))

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class Estimates(_PerLocation):
    """The local models. Linear predictors include the offset; variances lack the dispersion."""

    shrunk: Array
    unshrunk: Array
    selected: Array
    eta_shrunk: Array
    eta_unshrunk: Array
    status: Array
    radius: Array
    mass: Array
    penalty: Array
    df: Array
    sigma2: Array
    influence: Array
    variance: Array | None = None
    eta_variance: Array | None = None

    def params(self, refit: bool) -> Array:
        return self.unshrunk if refit else self.shrunk

    def eta(self, refit: bool) -> Array:
        return self.eta_unshrunk if refit else self.eta_shrunk

    @property
    def fitted(self) -> Array:
        """Whether each location has a model."""
        return self.status < NOT_CONVERGED

    @classmethod
    def join(cls, parts: Iterable["Estimates"], total: int) -> "Estimates":
        """Stack blocks as they arrive, so that memory never holds them twice."""
        whole: dict[str, Array] = {}
        start = 0
        for part in parts:
            for name, value in part.arrays().items():
                if not start:
                    whole[name] = np.empty((total, *value.shape[1:]), value.dtype)
                whole[name][start : start + len(value)] = value
            start += len(part.status)
        return cls(**whole)

    def blanked(self) -> "Estimates":
        """Put NaN wherever a location has no model; changes the arrays in place."""
        failed = ~self.fitted
        if failed.any():
            self.selected[failed] = False
            for name, value in self.arrays().items():
                if value.dtype == float and name not in ("radius", "mass"):
                    value[failed] = np.nan
        return self
