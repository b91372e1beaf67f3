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
from gwselect._multiscale.additive.model import Structures
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.past_only import RollingOrigin, origins_of
from gwselect._multiscale.smoothing import Evaluator, Solution

_NO_ROWS = np.empty((0, 1))  # Evaluating needs only the number of responses.
_INTEGERS = (
    "columns",
    "counts",
)  # Of a structure's arrays. Each basis checks that they fit together.


@dataclass(frozen=True, eq=False)
class Estimate:
    structures: Structures
    values: list[Floats]  # Each component's u. The last axis is of the origins, or of length 1.
    origins: Floats | None  # With `past_only`.

    @classmethod
    def of(cls, structures: Structures, state: FitState, solution: Solution) -> Self:
        if not state.past_only:
            return cls(structures, solution.values, None)
        by_component = zip(*(each.values for each in solution.values), strict=True)
        return cls(structures, [np.dstack(each) for each in by_component], origins_of(state.sample))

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
        every = set(range(state.sample.p))
        for own in by_name.values():
            columns = own.get("columns", np.empty(0)).tolist()
            if (
                len(every.intersection(columns)) < len(columns)
                or (own.get("variances", 0) < np.zeros(1)).any()
            ):
                raise ValueError("a component is impossible")
        bases = structures.bases(
            state.smoothing.domain, state.sample.targets().take(slice(1))
        ).bases
        values = [
            archive.finite(f"{k}_values", (*b.shape, count))
            for k, b in zip(stored, bases, strict=True)
        ]
        return cls(structures, values, origins)
