"""The pooled model's posterior mean, in a form that predicts without solving anything again.

It is each component's `structure` and its coefficients u. A saved fit holds it, so that its
predictions do not depend on the priors, the solver, or the constants of either.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gwselect._arrays import Array, Floats
from gwselect._engine import Runner, Targets
from gwselect._files.archive import Archive, State
from gwselect._multiscale.additive.component import Structure
from gwselect._multiscale.additive.model import Structures
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.past_only import RollingOrigin, origins_of
from gwselect._multiscale.smoothing import Evaluator, Solution

_NO_ROWS = np.empty((0, 1))  # Evaluating needs only the number of responses.
# Those of a structure's arrays that hold integers. Each basis checks that they fit together.
_INTEGERS = "columns", "counts"


@dataclass(frozen=True, eq=False)
class Estimate:
    structures: Structures
    values: list[Floats]  # Each component's u. The last axis is of the origins, or of length 1.
    origins: Floats | None  # With `past_only`.

    @classmethod
    def of(cls, structures: Structures, state: FitState, solution: Solution) -> Self:
        solutions = solution.values if state.past_only else [solution]
        bases = structures.at_one_row(state.smoothing.domain)
        parts = zip(bases, *(each.values for each in solutions), strict=True)
        values = [np.dstack([basis.needed(u) for u in own]) for basis, *own in parts]
        return cls(structures, values, origins_of(state.sample) if state.past_only else None)

    def evaluator(self, state: FitState, targets: Targets, runner: Runner) -> Evaluator:
        if self.origins is None:
            return self.structures.bases(state.smoothing.domain, targets)
        rolling = RollingOrigin(state.smoothing, self.origins)
        return rolling.evaluator(state.working, targets, runner, True, self.structures)

    @property
    def solution(self) -> Solution:
        origins = range(self.values[0].shape[2])
        values = ([np.ascontiguousarray(u[:, :, [i]]) for u in self.values] for i in origins)
        each = [Solution(own, _NO_ROWS, _NO_ROWS, True) for own in values]
        return each[0] if self.origins is None else Solution(each, _NO_ROWS, _NO_ROWS, True)

    def of_component(self, name: str) -> Floats:
        return self.values[list(self.structures.by_name).index(name)]

    def state(self) -> State:
        arrays: dict[str, Array] = {} if self.origins is None else {"origins": self.origins}
        for (name, structure), u in zip(self.structures.by_name.items(), self.values, strict=True):
            arrays |= {f"{name}_{key}": own for key, own in {**structure, "values": u}.items()}
        shapes = {
            name: {key: own.ndim for key, own in structure.items()}
            for name, structure in self.structures.by_name.items()
        }
        return {"estimate": shapes}, arrays

    @classmethod
    def restored(cls, archive: Archive, state: FitState) -> Self:
        def read(name: str, key: str, axes: int) -> Array:
            if key not in _INTEGERS:
                return archive.finite(f"{name}_{key}", (None,) * min(axes, 3))
            return archive.array(f"{name}_{key}", (None,), np.int64)

        stored, origins = archive.document["estimate"], None
        by_name = {name: {k: read(name, k, n) for k, n in stored[name].items()} for name in stored}
        if state.past_only and (np.diff(origins := archive.finite("origins", (None,))) <= 0).any():
            raise ValueError("the origins are impossible")
        count, structures = 1 if origins is None else len(origins), Structures(dict(by_name))
        for own in by_name.values():
            _check(own, state.sample.p)
        bases = structures.at_one_row(state.smoothing.domain)
        shapes = zip(stored, (basis.shape for basis in bases), strict=True)
        values = [archive.finite(f"{name}_values", (*shape, count)) for name, shape in shapes]
        return cls(structures, values, origins)


def _check(structure: Structure, p: int) -> None:
    columns = structure.get("columns", np.empty(0)).tolist()
    if len(set(columns) & set(range(p))) < len(columns):
        raise ValueError("a component's columns are impossible")
    if (structure.get("variances", np.empty(0)) < 0).any():
        raise ValueError("a variance is negative")
