"""The interface that the pooled and the classic model share.

At given bandwidths either is a linear smoother. A `Smoothing` holds the bandwidths, and searches
for them. With a working model it gives a `System`, which maps responses to a `Solution`, and an
`Evaluator` turns that into coefficients at any places.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Runner, Targets
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.draws import Key
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers.multiresolution import add_row_products

Bounds = tuple[float, float]  # Of the search for a bandwidth in space.
SPACE, TIME = range(2)  # The rows of an array that has a value for each of a column's bandwidths.


class Solution(NamedTuple):
    """The fits to several responses, which are the columns of `y`."""

    values: Any  # In the system's own form; an `Evaluator` turns them into coefficients.
    y: Floats
    fitted: Floats
    converged: bool
    whitened: Floats | None = None  # The pooled model's v, from which a further solve can start.


def with_local_part(out: Floats, x: Floats, coef: Floats) -> Floats:
    """Add each row of x times its coefficients to `out`; one set of those may serve all rows."""
    if len(coef) < len(x):
        out += x @ coef[0]
    else:
        add_row_products(np.ascontiguousarray(x), np.ascontiguousarray(coef), out)
    return out


class Evaluator(ABC):
    """Evaluates solutions at a fixed set of places.

    Only the coefficients of its `columns` differ between them, so only those are held by place.
    """

    columns: Indices
    has_remainder = False

    @abstractmethod
    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of the places, each with its coefficients as (places, columns, responses)."""

    def constants(self, solution: Solution) -> Floats:
        """Return the other coefficients, with 0 for those of `columns`, as (p, responses)."""
        return np.zeros((len(self.columns), solution.y.shape[1]))

    def further_terms(self, solution: Solution) -> dict[str, Floats]:
        """Return each part of the fit that is not x times a coefficient, as (places, responses).

        These are the curves and the random effects. Without any, there is no `remainder` either.
        """
        return {}

    def remainder(self, solution: Solution) -> Floats:
        """Return the sum of the `further_terms`."""
        return reduce(np.add, self.further_terms(solution).values())

    def curve_coefficients(self, solution: Solution) -> Floats:
        return np.empty((0, solution.y.shape[1]))

    def unseen_variances(self) -> tuple[Floats | float, Floats | float]:
        """Return the prior variances of what a solution leaves out, because no row bears on it.

        They are those of the fine detail of the `columns` far from the data, by place and column;
        and those of the random effects of new groups, by place.
        """
        return 0.0, 0.0

    def unseen_draws(self, count: int, key: Key) -> tuple[Floats | None, Floats | None]:
        """Return joint draws of those two, along a further axis; None for one that is all 0."""
        return None, None

    def coefficients(self, solution: Solution, dtype: type = float) -> Floats:
        local = np.concatenate([coef.astype(dtype) for _, coef in self.blocks(solution)])
        coef: Floats = np.tile(self.constants(solution).astype(dtype), (len(local), 1, 1))
        coef[:, self.columns] = local
        return coef

    def predict(self, solution: Solution, x: Floats, remainder: bool = True) -> Floats:
        """Return x times the coefficients plus any `remainder`, as (places, responses)."""
        fitted = x @ self.constants(solution)
        for rows, coef in self.blocks(solution):
            with_local_part(fitted[rows], x[rows][:, self.columns], coef)
        return fitted + self.remainder(solution) if remainder and self.has_remainder else fitted


class Evaluable(Protocol):
    def evaluator(
        self, working: WorkingModel, at: Targets, runner: Runner, exact: bool
    ) -> Evaluator: ...


class Bandwidths(NamedTuple):
    """Each column's bandwidths: NaN if one is to be searched for, and infinite for no variation."""

    bw: Floats
    time_bw: Floats


class System(ABC):
    """The linear map from responses to solutions, for a working model at given bandwidths."""

    working: WorkingModel
    own: Evaluator  # At the observations.
    batch: int  # How many responses to solve for at a time.

    @abstractmethod
    def solve(self, y: Floats, accuracy: float) -> Solution: ...

    def fit(self, accuracy: float) -> Solution:
        return self.solve(self.working.y[:, None], accuracy)

    def refit(self, earlier: Solution | None, accuracy: float) -> Solution:
        """Like `fit`. It may start from a solution of a like working model at these bandwidths."""
        return self.fit(accuracy)

    def smoothing_errors(self, draws: int, key: int) -> Solution | None:
        """Return the errors in fitting noiseless draws from the prior; None without a prior."""
        return None

    def posterior_draws(self, y: Floats, sd: float, key: Key) -> Solution:
        """Return a draw for each column of y, which is the response plus noise of this `sd`."""
        raise NotImplementedError

    def rescaled(self, residuals: Floats, power: float) -> Floats:
        """Multiply by a power of the correlation that random effects induce within their groups.

        The power −½ decorrelates residuals that hold the random effects, and +½ those from which
        the estimated effects were taken. What then still goes together is the concern of `groups`.
        """
        return residuals


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothing(ABC):
    """Two bandwidths for each column, and the method that uses them."""

    domain: Domain
    bw: Floats  # Infinite for a coefficient that is constant over the map.
    time_bw: Floats  # Infinite for one that is constant over time.
    others: Mapping[str, Floats] = field(default_factory=dict)  # Further hyperparameters, by name.
    path: tuple[Floats, ...] = ()  # `bw` after each step of the search.
    # The information in the likelihood on each column's log variance, in space and in time. It
    # is about a lower bound on the likelihood-ratio statistic for that variation.
    evidence: Floats | float = 0.0
    converged: bool = True  # Whether the search did.

    method: ClassVar[str]  # These two are for the summary.
    criterion: ClassVar[str]
    constant_at_widest: ClassVar[bool]  # Whether the widest bandwidth means no variation at all.

    @classmethod
    @abstractmethod
    def starting(cls, domain: Domain, given: Bandwidths, bounds: Bounds) -> Self:
        """Return the start of a search for the bandwidths that are NaN."""

    @classmethod
    @abstractmethod
    def default_bounds(cls, domain: Domain) -> Bounds: ...

    @abstractmethod
    def searched(self, working: WorkingModel, free: Mask, bounds: Bounds, runner: Runner) -> Self:
        """Optimise the bandwidths that are `free`, which has a row for SPACE and one for TIME."""

    def initial_values(self, working: WorkingModel, runner: Runner) -> Mapping[str, Floats]:
        """Return those of the `others` for which the data suggest a better start."""
        return {}

    def restarted(self, given: Bandwidths, bounds: Bounds, values: Mapping[str, Floats]) -> Self:
        start = self.starting(self.domain, given, bounds)
        return replace(start, others={**start.others, **values})

    @abstractmethod
    def system(self, working: WorkingModel, runner: Runner, exact: bool = True) -> System:
        """Unless it is `exact` it may approximate, and its solves can run on the workers."""

    @abstractmethod
    def evaluator(
        self, working: WorkingModel, at: Targets, runner: Runner, exact: bool
    ) -> Evaluator: ...

    @property
    @abstractmethod
    def needed_within(self) -> float:
        """The bandwidth within which a place must have a neighbour to get coefficients."""

    def aliased(self, working: WorkingModel, targets: Targets, runner: Runner) -> Mask:
        """Mark the columns that are locally aliased at each target."""
        return np.zeros((len(targets), len(self.bw)), bool)

    def saved_components(self) -> dict[str, int]:
        """Return the names of the components that a saved fit needs, with their format versions."""
        return {}

    @property
    def varies(self) -> Mask:
        """Whether each coefficient varies, in a row for SPACE and one for TIME."""
        return np.isfinite([self.bw, self.time_bw])

    @property
    def varying(self) -> Mask:
        return np.asarray(self.varies.any(axis=0))

    @property
    def curved(self) -> Mask:
        """Which columns are the linear part of a curve."""
        return np.zeros(len(self.bw), bool)

    def held_constant(self, axis: int, columns: Indices | Mask) -> Self:
        """Take away these columns' variation in SPACE, or in TIME."""
        both = np.stack([self.bw, self.time_bw])
        both[axis, columns] = np.inf
        return replace(self, bw=both[SPACE], time_bw=both[TIME])
