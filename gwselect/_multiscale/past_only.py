"""`past_only` as 0.2.0 had it, which its saved fits still need in order to predict as they did.

One model, whose hyperparameters and selection came from all rows, is solved at several times on
the rows up to each. A place at a given time takes its coefficients from the last of those origins
that is no later. A `FitState` is `past_only` in such a fit alone: a new one is a sequence of
ordinary fits, as `_models/rolling_multiscale.py` describes.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Runner, Sample, Targets
from gwselect._engine.origins import by_number, served
from gwselect._multiscale.draws import Key
from gwselect._multiscale.smoothing import Evaluable, Evaluator, Smoothing, Solution, System
from gwselect._multiscale.temporal_basis import spread_times
from gwselect._multiscale.working_model import WorkingModel

_MOST_ORIGINS, _ROWS_PER_COLUMN = 24, 5  # These are part of the saved format.


def origins_of(sample: Sample) -> Floats:
    first = min(_ROWS_PER_COLUMN * sample.p, sample.n) - 1
    return spread_times(np.sort(required(sample.space.times))[first:], _MOST_ORIGINS)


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
    ) -> Iterator[tuple[int, Indices, WorkingModel, Targets]]:
        """Yield each origin's number, which targets it serves, its rows, and those targets."""
        numbers = served(self.origins, targets, self.forecasts)
        for number, own in by_number(numbers):
            origin = self.origins[number]
            some = replace(targets.take(own), times=np.full(len(own), origin))
            yield number, own, _up_to(working, origin), some

    def evaluator(
        self,
        working: WorkingModel,
        at: Targets,
        runner: Runner,
        exact: bool,
        of: Evaluable | None = None,
    ) -> Evaluator:
        parts = [
            (number, own, (of or self.smoothing).evaluator(early, some, runner, exact))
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
            # A coefficient is estimable if the combination of standardised ones that it is, is.
            wanted = working.domain.scaling.matrix_of_slopes * working.active
            kept = np.sum(wanted @ early.inverse @ early.gram * wanted, axis=1)
            so_far = kept < (1 - 1e-6) * np.sum(wanted**2, axis=1)
            aliased[own] = so_far | self.smoothing.aliased(early, some, runner)
        return aliased


class _ByOrigin(Evaluator):
    """Evaluates each place from the solution at its own origin; 0 before the first."""

    def __init__(self, parts: list[tuple[int, Indices, Evaluator]], shape: tuple[int, int]) -> None:
        self._parts, self._shape, self.columns = parts, shape, np.arange(shape[1])
        self.has_remainder = any(evaluator.has_remainder for *_, evaluator in parts)

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        coef = np.zeros((*self._shape, solution.y.shape[1]))
        for number, own, evaluator in self._parts:
            coef[own] = evaluator.coefficients(solution.values[number])
        yield slice(None), coef

    def further_terms(self, solution: Solution) -> dict[str, Floats]:
        shape = self._shape[0], solution.y.shape[1]
        terms: dict[str, Floats] = defaultdict(lambda: np.zeros(shape))
        for number, own, evaluator in self._parts:
            for name, values in evaluator.further_terms(solution.values[number]).items():
                terms[name][own] = values
        return dict(terms)

    def curve_coefficients(self, solution: Solution) -> Floats:
        """Return those of the latest origin that serves any of the places."""
        number, _, evaluator = self._parts[-1]
        return evaluator.curve_coefficients(solution.values[number])

    def unseen_variances(self) -> tuple[Floats, Floats]:
        detail, groups = np.zeros(self._shape), np.zeros(self._shape[0])
        for _, own, evaluator in self._parts:
            detail[np.ix_(own, evaluator.columns)], groups[own] = evaluator.unseen_variances()
        return detail, groups

    def unseen_draws(self, count: int, key: Key) -> tuple[Floats, Floats]:
        detail, groups = np.zeros((*self._shape, count)), np.zeros((self._shape[0], count))
        for _, own, evaluator in self._parts:
            of_columns, of_groups = evaluator.unseen_draws(count, key)
            detail[np.ix_(own, evaluator.columns)] = 0 if of_columns is None else of_columns
            groups[own] = 0 if of_groups is None else of_groups
        return detail, groups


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

    def posterior_draws(self, y: Floats, sd: float, key: Key) -> Solution:
        return self._joined([each.posterior_draws(y, sd, key) for each in self._systems], y)

    def rescaled(self, residuals: Floats, power: float) -> Floats:
        return self._systems[-1].rescaled(residuals, power)
