"""What the pooled and the classic smoother have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Bandwidth, Runner, Sample
from gwselect._engine.bandwidth import WIDEST_SHARE
from gwselect._multiscale.halving import Halving
from gwselect._multiscale.problem import Problem

# A solution's error, as a share of its standard error, roughly.
FINAL, CLOSE, ROUGH = 1e-9, 1e-4, 0.1
EXACT_ROWS = 512  # Up to here no sum is binned, and there is a probe for every row.


class Solution(NamedTuple):
    """The coefficient surfaces of some responses, a column each."""

    values: Floats  # In the smoother's own form; a `Reader` turns them into coefficients.
    y: Floats
    fitted: Floats
    converged: bool


# Yields runs of its places, each with its coefficients as (places, terms, columns).
Reader = Callable[[Solution], Iterator[tuple[slice, Floats]]]


def read_all(reader: Reader, solution: Solution) -> Floats:
    return np.concatenate([coef for _, coef in reader(solution)])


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
    built: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, like: Bandwidth) -> "Terrain":
        return cls(sample, Halving.of(sample.space), like)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"built": {}}

    @property
    def whole(self) -> float:
        """The bandwidth that stands for the whole map."""
        widest = {"neighbors": self.sample.n, "share": WIDEST_SHARE}
        return float(widest.get(self.like.kind, 2 * self.sample.space.diameter))

    def at(self, value: float) -> Bandwidth:
        return replace(self.like, value=value)

    def rounded(self, values: Floats) -> Floats:
        """Return whole numbers of neighbours, or other bandwidths to three digits."""
        if self.like.kind == "neighbors":
            return np.round(values)
        # Relative to the map, so that the units of the coordinates do not matter.
        return self.whole * np.array([float(f"{value / self.whole:.3g}") for value in values])


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothing(ABC):
    """A bandwidth for each term, and the way in which they are used."""

    terrain: Terrain
    bw: Floats  # Infinite for a constant term.
    path: tuple[Floats, ...] = ()  # The bandwidths after each step of the search.
    evidence: Floats | float = 0.0  # That each term varies, as twice a log-likelihood; at least.
    settled: bool = True  # Whether the search ended by itself.

    method: ClassVar[str]  # These two are for the summary.
    criterion: ClassVar[str]
    flat_at_the_top: ClassVar[bool]  # Whether the widest bandwidth makes a term exactly constant.

    @classmethod
    @abstractmethod
    def starting(cls, terrain: Terrain, given: Floats, bounds: tuple[float, float]) -> Self:
        """Return the first step of a search for the bandwidths that are NaN."""

    @classmethod
    @abstractmethod
    def default_bounds(cls, terrain: Terrain) -> tuple[float, float]: ...

    @abstractmethod
    def searched(
        self, problem: Problem, free: Mask, bounds: tuple[float, float], runner: Runner
    ) -> Self:
        """Go on from here to the best bandwidths of the `free` terms."""

    @abstractmethod
    def system(self, problem: Problem, runner: Runner, exact: bool = True) -> System:
        """Unless it is `exact` it may take short cuts, and its solves can run on the workers."""

    @abstractmethod
    def reader(
        self, problem: Problem, points: Floats, runner: Runner, exact: bool = True
    ) -> Reader:
        """Return the reader at points in tree order."""

    @property
    @abstractmethod
    def needed_within(self) -> float:
        """The bandwidth within which a place must have a neighbour to get coefficients."""

    def unidentified(self, problem: Problem, points: Floats, runner: Runner) -> Mask:
        """Mark the terms of which the neighbours of each point say nothing."""
        return np.zeros((len(points), len(self.bw)), bool)

    def state(self) -> dict[str, Floats]:
        """Return the fields, a number per term, that a saved fit holds."""
        return {"bw": self.bw}

    @property
    def varying(self) -> Mask:
        return np.isfinite(self.bw)

    def flattened(self, term: int) -> Self:
        return replace(self, bw=np.where(np.arange(len(self.bw)) == term, np.inf, self.bw))
