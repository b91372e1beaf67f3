"""What the pooled and the classic smoother have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import UNSET, Floats, Indices, Mask
from gwselect._engine import Bandwidth, Runner, Sample, Targets
from gwselect._engine.share import WIDEST_SHARE
from gwselect._multiscale.halving import Halving
from gwselect._multiscale.problem import Problem

# A solution's error, as a share of its standard error, roughly.
FINAL, CLOSE, ROUGH = 1e-9, 1e-4, 0.1
EXACT_ROWS = 512  # Up to here no sum is binned, and there is a probe for every row.
SPACE, TIME = range(2)
_EVERYWHERE = 1e12  # Times the map's width: every kernel is then flat.


class Solution(NamedTuple):
    """The coefficient surfaces of some responses, a column each."""

    values: Any  # In the smoother's own form; a `Reader` turns them into coefficients.
    y: Floats
    fitted: Floats
    converged: bool


# Yields runs of its places, each with its coefficients as (places, terms, columns).
Reader = Callable[[Solution], Iterator[tuple[slice, Floats]]]


def read_all(reader: Reader, solution: Solution) -> Floats:
    return np.concatenate([coef for _, coef in reader(solution)])


class Scales(NamedTuple):
    """Each term's bandwidths: NaN if one is to be searched for, and infinite for no variation."""

    bw: Floats
    span: Floats  # In time.


class System(ABC):
    """A problem under given bandwidths: a linear map from responses to surfaces."""

    problem: Problem
    own: Reader  # At the observations.
    width: int  # How many columns to solve at a time.

    @abstractmethod
    def solve(self, y: Floats, accuracy: float) -> Solution: ...

    def fit(self, accuracy: float) -> Solution:
        return self.solve(self.problem.y[:, None], accuracy)

    def smoothing_errors(self, columns: int, key: int) -> Solution | None:
        """Draw what smoothing would miss of surfaces like these, if it can tell."""
        return None


@dataclass(frozen=True, eq=False)
class Terrain:
    """The places, and what has been built on them; fits to other responses or weights share it."""

    sample: Sample
    halving: Halving
    like: Bandwidth  # The kind and the kernel of every term's bandwidth.
    groups: Indices = UNSET  # Numbered across the map, so that neighbours differ by little.
    built: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, like: Bandwidth) -> "Terrain":
        halving, groups = Halving.of(sample.space), sample.space.groups
        if groups is not None:
            firsts = np.unique(groups[halving.order], return_index=True)[1]
            groups = np.argsort(np.argsort(firsts))[groups]
        # A term's own kernel knows nothing of either.
        space = replace(sample.space, groups=UNSET, past_only=False)
        return cls(replace(sample, space=space), halving, like, groups)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": {}}

    @property
    def whole(self) -> float:
        """The bandwidth that stands for the whole map."""
        widest = {"neighbors": self.sample.n, "share": WIDEST_SHARE}
        return float(widest.get(self.like.kind, 2 * self.sample.space.diameter))

    @cached_property
    def period(self) -> float:
        """The time from the first row to the last; 0 without times."""
        times = self.sample.space.times
        return 0.0 if times is None else float(np.ptp(times))

    def at(self, value: float, span: float = np.inf) -> Bandwidth:
        if value == np.inf:
            return Bandwidth(
                _EVERYWHERE * self.sample.space.diameter, "distance", self.like.kernel, span
            )
        return replace(self.like, value=value, span=span)

    def rounded(self, values: Floats) -> Floats:
        """Return whole numbers of neighbours, or other bandwidths to three digits."""
        return (
            np.round(values)
            if self.like.kind == "neighbors"
            else to_three_digits(values, self.whole)
        )


def to_three_digits(values: Floats, whole: float) -> Floats:
    """Round as shares of a whole, so that units do not matter."""
    return whole * np.array([float(f"{value / whole:.3g}") for value in values])


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothing(ABC):
    """A bandwidth for each term, and the way in which they are used."""

    terrain: Terrain
    bw: Floats  # Infinite for a term that is constant over the map,
    span: Floats  # and this for one that is constant over time.
    path: tuple[Floats, ...] = ()  # The bandwidths after each step of the search.
    # That each term varies in space, and in time; as twice a log-likelihood, at least.
    evidence: Floats | float = 0.0
    settled: bool = True  # Whether the search ended by itself.

    method: ClassVar[str]  # These two are for the summary.
    criterion: ClassVar[str]
    flat_at_the_top: ClassVar[bool]  # Whether the widest bandwidth makes a term exactly constant.

    @classmethod
    @abstractmethod
    def starting(cls, terrain: Terrain, given: Scales, bounds: tuple[float, float]) -> Self:
        """Return the first step of a search for the bandwidths that are NaN."""

    @classmethod
    @abstractmethod
    def default_bounds(cls, terrain: Terrain) -> tuple[float, float]: ...

    @abstractmethod
    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """Go on to the best bandwidths that are `free`: a row for space, and one for time."""

    @abstractmethod
    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> System:
        """Unless it is `exact` it may take short cuts, and its solves can run on the workers."""

    @abstractmethod
    def reader(
        self, problem: Problem, targets: Targets, runner: Runner, exact: bool = True
    ) -> Reader:
        """Return the reader at targets in tree order."""

    @property
    @abstractmethod
    def needed_within(self) -> float:
        """The bandwidth within which a place must have a neighbour to get coefficients."""

    def unidentified(self, problem: Problem, targets: Targets, runner: Runner) -> Mask:
        """Mark the terms of which the neighbours of each target say nothing."""
        return np.zeros((len(targets), len(self.bw)), bool)

    def state(self) -> dict[str, Floats]:
        """Return the fields, a number per term, that a saved fit holds."""
        return {"bw": self.bw} | ({"span": self.span} if self.terrain.period else {})

    @property
    def in_space(self) -> Mask:
        return np.isfinite(self.bw)

    @property
    def in_time(self) -> Mask:
        return np.isfinite(self.span)

    @property
    def moving(self) -> Mask:
        """A row for space, and one for time."""
        return np.stack([self.in_space, self.in_time])

    @property
    def varying(self) -> Mask:
        return self.in_space | self.in_time

    def flattened(self, axis: int, terms: int | list[int]) -> Self:
        scales = np.stack([self.bw, self.span])
        scales[axis, terms] = np.inf
        return replace(self, bw=scales[0], span=scales[1])
