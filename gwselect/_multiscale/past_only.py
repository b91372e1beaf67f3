"""`past_only`, by a rolling origin: the model is solved at several times, on the rows up to each.

A place at a given time takes its coefficients from the last origin that is no later.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Runner, Sample, Targets
from gwselect._multiscale import control
from gwselect._multiscale.smoothing import Evaluator, Smoothing, Solution, System
from gwselect._multiscale.temporal_basis import spread_times
from gwselect._multiscale.working_model import WorkingModel


def origins_of(sample: Sample) -> Floats:
    first = min(control.ROWS_BEFORE_ORIGIN * sample.p, sample.n) - 1
    return spread_times(np.sort(required(sample.space.times))[first:], control.MOST_ORIGINS)


def _up_to(working: WorkingModel, origin: float) -> WorkingModel:
    known = required(working.domain.sample.space.times) <= origin
    return replace(working, weights=working.weights * known)


@dataclass(frozen=True, eq=False)
class RollingOrigin:
    """Stands in for its `Smoothing`, with the same three methods."""

    smoothing: Smoothing
    origins: Floats
    forecasts: bool = False  # Whether a target must not see its own time either.

    def _split(
        self, working: WorkingModel, targets: Targets
    ) -> Iterator[tuple[int, Mask, WorkingModel, Targets]]:
        """Yield each origin's number, which targets it serves, its rows, and those targets."""
        side: Literal["left", "right"] = "left" if self.forecasts else "right"
        numbers = np.searchsorted(self.origins, required(targets.times), side) - 1
        for number in np.unique(numbers[numbers >= 0]).tolist():
            own, origin = numbers == number, self.origins[number]
            some = replace(targets.take(own), times=np.full(own.sum(), origin))
            yield number, own, _up_to(working, origin), some

    def evaluator(
        self, working: WorkingModel, at: Targets, runner: Runner, exact: bool
    ) -> Evaluator:
        parts = [
            (number, own, self.smoothing.evaluator(early, some, runner, exact))
            for number, own, early, some in self._split(working, at)
        ]
        return _ByOrigin(parts, (len(at), working.x.shape[1]))

    def system(self, working: WorkingModel, runner: Runner, exact: bool = True) -> System:
        systems = [self.smoothing.system(_up_to(working, t), runner, exact) for t in self.origins]
        own = self.evaluator(working, working.domain.sample.targets(), runner, exact)
        return _Systems(working, systems, own)

    def aliased(self, working: WorkingModel, targets: Targets, runner: Runner) -> Mask:
        """Mark also the columns that are aliased among the early rows."""
        aliased = np.zeros((len(targets), working.x.shape[1]), bool)
        for _, own, early, some in self._split(working, targets):
            so_far = (np.diag(early.inverse @ early.gram) < 1 - 1e-6) & working.active
            aliased[own] = so_far | self.smoothing.aliased(early, some, runner)
        return aliased


class _ByOrigin(Evaluator):
    """Evaluates each place from the solution at its own origin; 0 before the first."""

    def __init__(self, parts: list[tuple[int, Mask, Evaluator]], shape: tuple[int, int]) -> None:
        self._parts, self._shape = parts, shape
        self.has_remainder = any(evaluator.has_remainder for *_, evaluator in parts)

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        coef = np.zeros((*self._shape, solution.y.shape[1]))
        for number, own, evaluator in self._parts:
            coef[own] = evaluator.coefficients(solution.values[number])
        yield slice(None), coef

    def remainder(self, solution: Solution) -> Floats:
        out = np.zeros((self._shape[0], solution.y.shape[1]))
        for number, own, evaluator in self._parts:
            out[own] = evaluator.remainder(solution.values[number])
        return out


class _Systems(System):
    """A solution's values are the solutions at the origins."""

    def __init__(self, working: WorkingModel, systems: list[System], own: Evaluator) -> None:
        self.working, self._systems, self.own = working, systems, own
        self.batch = max(systems[0].batch // 2, 1)  # All the origins' solutions are held at once.

    def _joined(self, solutions: list[Solution], y: Floats) -> Solution:
        joined = Solution(solutions, y, y, all(each.converged for each in solutions))
        return joined._replace(fitted=self.own.predict(joined, self.working.x))

    def solve(self, y: Floats, accuracy: float) -> Solution:
        return self._joined([system.solve(y, accuracy) for system in self._systems], y)

    def smoothing_errors(self, draws: int, key: int) -> Solution | None:
        errors = [found for each in self._systems if (found := each.smoothing_errors(draws, key))]
        return self._joined(errors, errors[0].y) if errors else None
