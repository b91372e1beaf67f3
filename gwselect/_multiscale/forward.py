"""`past_only`: the model is solved again at each of some cuts in time, on the rows up to it.

A place at some time has the coefficients of the last cut that is no later.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Runner, Sample, Targets
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import Reader, Smoothing, Solution, System, read_all
from gwselect._multiscale.timeline import spread_times

MOST_CUTS = 24
_ROWS_PER_TERM = 5  # Up to the first cut.


def cuts_of(sample: Sample) -> Floats:
    times = np.sort(sample.space.times)[min(_ROWS_PER_TERM * sample.p, sample.n) - 1 :]
    return spread_times(times, MOST_CUTS)


@dataclass(frozen=True, eq=False)
class Forward:
    smoothing: Smoothing
    problem: Problem
    cuts: Floats

    def cut_of(self, times: Floats, forecast: bool = False) -> Indices:
        """Return -1 before the first cut. A `forecast` does not see the present either."""
        return np.searchsorted(self.cuts, times, "left" if forecast else "right") - 1

    def _up_to(self, cut: float) -> Problem:
        known = self.smoothing.terrain.sample.space.times <= cut
        return replace(self.problem, weights=self.problem.weights * known)

    def _at_cuts(
        self, targets: Targets, forecast: bool = False
    ) -> Iterator[tuple[int, Mask, Targets]]:
        numbers = self.cut_of(targets.times, forecast)
        for number in np.unique(numbers[numbers >= 0]).tolist():
            own = numbers == number
            yield (
                number,
                own,
                replace(targets.take(own), times=np.full(own.sum(), self.cuts[number])),
            )

    def reader(
        self, targets: Targets, runner: Runner, exact: bool, forecast: bool = False
    ) -> Reader:
        parts = [
            (
                number,
                own,
                self.smoothing.reader(self._up_to(self.cuts[number]), some, runner, exact),
            )
            for number, own, some in self._at_cuts(targets, forecast)
        ]
        return _Stitched(parts, (len(targets), self.problem.x.shape[1]))

    def system(self, runner: Runner, exact: bool) -> System:
        systems = [self.smoothing.system(self._up_to(cut), runner, exact) for cut in self.cuts]
        own = self.reader(self.smoothing.terrain.sample.targets(), runner, exact)
        return _Systems(self.problem, systems, own)

    def unidentified(self, targets: Targets, runner: Runner) -> Mask:
        """Mark also the terms that the early rows cannot yet tell apart."""
        lost = np.zeros((len(targets), self.problem.x.shape[1]), bool)
        for number, own, some in self._at_cuts(targets):
            early = self._up_to(self.cuts[number])
            aliased = (np.diag(early.inverse @ early.gram) < 1 - 1e-6) & self.problem.present
            lost[own] = aliased | self.smoothing.unidentified(early, some, runner)
        return lost


@dataclass(frozen=True, eq=False)
class _Stitched:
    """Reads each place from the solution at its own cut; 0 before the first."""

    parts: list[tuple[int, Mask, Reader]]
    shape: tuple[int, int]

    def __call__(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        coef = np.zeros((*self.shape, solution.y.shape[1]))
        for number, own, reader in self.parts:
            coef[own] = read_all(reader, solution.values[number])
        yield slice(None), coef


class _Systems(System):
    """A solution's values are the solutions at the cuts."""

    def __init__(self, problem: Problem, systems: list[System], own: Reader) -> None:
        self.problem, self._systems, self.own = problem, systems, own
        self.width = max(systems[0].width // 2, 1)  # All the cuts' solutions are held at once.

    def _joined(self, solutions: Any, y: Floats) -> Solution:
        joined = Solution(solutions, y, y, all(each.converged for each in solutions))
        return joined._replace(
            fitted=np.einsum("ijc,ij->ic", read_all(self.own, joined), self.problem.x)
        )

    def solve(self, y: Floats, accuracy: float) -> Solution:
        return self._joined([system.solve(y, accuracy) for system in self._systems], y)

    def smoothing_errors(self, columns: int, key: int) -> Solution | None:
        errors = [system.smoothing_errors(columns, key) for system in self._systems]
        return errors[0] and self._joined(errors, errors[0].y)
