"""The pooled model's mixed-model equations (Henderson's), in whitened form.

With A = [Z_c L_c] for all components side by side, the fit minimises

    (y − A v)' W (y − A v) + v'v,

where the last sum leaves out the fixed effects. The minimum is the posterior mean. It is found by
preconditioned conjugate gradients, which need only products with A and A', so that neither time
nor memory grows faster than the number of rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._multiscale.additive.component import Basis, Component
from gwselect._multiscale.additive.fields import check_room
from gwselect._multiscale.control import ROUGH
from gwselect._multiscale.smoothing import Evaluator, Solution, System
from gwselect._multiscale.working_model import WorkingModel, random_signs
from gwselect._solvers.multiresolution import add, conjugate_step

_MOST_ITERATIONS = 1000
_NUMBERS = 2**23  # In one array of coefficients, or of responses; a solve holds six.
_LARGEST_BATCH = 16
_ROWS_AT_A_TIME = 2**13


@dataclass(frozen=True, eq=False)
class Bases(Evaluator):
    """Every component's basis at some rows. A solution's values are the components' u."""

    bases: list[Basis]
    in_coefficients: list[bool]
    x: Floats

    @classmethod
    def of(cls, components: list[Component], targets: Targets | None, x: Floats) -> "Bases":
        bases = [c.basis(targets) for c in components]
        return cls(bases, [c.in_coefficients for c in components], x)

    @property
    def has_remainder(self) -> bool:  # type: ignore[override]
        return not all(self.in_coefficients)

    def _parts(self, solution: Solution, in_coefficients: bool) -> list[tuple[Basis, Floats]]:
        parts = zip(self.bases, solution.values, self.in_coefficients, strict=True)
        return [(basis, u) for basis, u, own in parts if own == in_coefficients]

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        parts = [(basis, basis.expanded(u)) for basis, u in self._parts(solution, True)]
        for start in range(0, len(self.x), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            coef = np.empty((*self.x[rows].shape, solution.y.shape[1]))
            for basis, expanded in parts:
                basis.add_coefficients(expanded, rows, coef)
            yield rows, coef

    def remainder(self, solution: Solution) -> Floats:
        out = np.zeros((len(self.x), solution.y.shape[1]))
        for basis, u in self._parts(solution, False):
            basis.add_product(self.x, u, out)
        return out


class MixedModel(System):
    """v is (coefficients, responses): each component's in turn, with the fixed effects first.

    With groups, a coefficient's sampling variance is larger than the model says, by its design
    effect. The components' variances, which set the shrinkage, are then smaller than the true ones
    by the same factor.
    """

    own: Bases

    def __init__(
        self, working: WorkingModel, components: list[Component], check: Callable[[], None]
    ) -> None:
        self.working, self.components, self._check = working, components, check
        self.own, self.fixed = Bases.of(components, None, working.x), working.x.shape[1]
        information = working.gram
        for component, basis in reversed([*zip(components, self.own.bases, strict=True)]):
            information = component.factorise(working, basis, information)
        self.starts = np.cumsum([0, *(c.sd.size for c in components)]).tolist()
        self.size, self.edf = self.starts[-1], float(sum(c.edf.sum() for c in components))
        largest = max(self.size, len(working.y), *(c.work_size for c in components))
        self.batch = int(np.clip(_NUMBERS // largest, 1, _LARGEST_BATCH))

    def split(self, v: Floats) -> list[Floats]:
        """Return a view of each component's part, as (basis functions, columns, responses)."""
        ends = zip(self.components, self.starts, self.starts[1:], strict=False)
        return [v[start:stop].reshape(*c.sd.shape, -1) for c, start, stop in ends]

    def design_effects(self) -> Floats:
        """Return that of each coefficient."""
        effects = [np.full(c.sd.shape, c.design_effects(self.working)) for c in self.components]
        return np.concatenate(effects, axis=None)

    def _unwhitened(self, v: list[Floats], u: list[Floats]) -> list[Floats]:
        for component, own, out in zip(self.components, v, u, strict=True):
            component.unwhiten(own, out)
        return u

    def _product(self, v: list[Floats], u: list[Floats], out: Floats) -> Floats:
        for basis, own in zip(self.own.bases, self._unwhitened(v, u), strict=True):
            basis.add_product(self.working.x, own, out)
        return out

    def product(self, v: Floats) -> Floats:
        """Return A v."""
        out = np.empty((len(self.working.y), v.shape[1]))
        return self._product(self.split(v), self.split(np.empty_like(v)), out)

    def _transposed(self, y: Floats, v: list[Floats]) -> None:
        """Write A' W y."""
        for component, basis, own in zip(self.components, self.own.bases, v, strict=True):
            own.fill(0)
            basis.add_transposed(self.working.x, self.working.weights, y, own)
            component.unwhiten_transposed(own)

    def _precondition(self, residual: list[Floats], v: list[Floats], work: list[Floats]) -> None:
        parts = [*zip(self.components, residual, v, work, strict=True)]
        to_fixed = np.zeros(v[0].shape[1:])
        for component, own, out, scratch in reversed(parts):
            component.precondition(own, out, scratch, to_fixed)
        for component, _, out, scratch in parts:
            component.back_substitute(v[0][0], out, scratch)

    def whitened_fit(self, y: Floats, error: float) -> tuple[Floats, Floats, bool]:
        """Return v, the fitted values, and whether they came within `error` per parameter."""
        shape, fixed = (self.size, y.shape[1]), self.fixed * y.shape[1]
        check_room(6 * self.size * y.shape[1] + 2 * y.size, self.size // self.fixed)
        v, fitted, moved = np.zeros(shape[0] * shape[1]), np.zeros(y.shape), np.empty(y.shape)
        # Each of these is held flat, for the vector operations, and split by component.
        residual, direction, update, _ = flat = [np.empty_like(v) for _ in range(4)]
        residuals, directions, updates, works = (self.split(each.reshape(shape)) for each in flat)
        self._transposed(y, residuals)
        self._precondition(residuals, directions, works)
        norm = residual @ direction
        # All responses take the same steps, so they should be alike in scale.
        enough = max(error**2 * self.edf * y.shape[1], 1e-26 * norm)
        for _ in range(_MOST_ITERATIONS):
            if norm <= enough:
                break
            self._check()
            self._transposed(self._product(directions, works, moved), updates)
            step = conjugate_step(norm, fixed, direction, update, v, residual)
            add(fitted.reshape(-1), step, moved.reshape(-1))
            # `update` is free again, and takes the next direction; the two then change roles.
            self._precondition(residuals, updates, works)
            before, norm = norm, residual @ update
            add(update, norm / before, direction)
            direction, update, directions, updates = update, direction, updates, directions
        return v.reshape(shape), fitted, bool(norm <= enough)

    def _values(self, v: Floats) -> list[Floats]:
        return self._unwhitened(self.split(v), self.split(np.empty_like(v)))

    def solve(self, y: Floats, accuracy: float) -> Solution:
        coef, rest = self.working.global_fit(y)
        noise = np.sqrt(np.mean(self.working.weights @ rest**2) / self.working.n)
        v, fitted, converged = self.whitened_fit(rest, accuracy * noise)
        v[: self.fixed] += coef
        return Solution(self._values(v), y, fitted + self.working.x @ coef, converged)

    def prior_draws(self, draws: int, key: int) -> Floats:
        """Return v with the prior's mean and variance, which is all that a trace needs of it."""
        v = random_signs((self.size, draws), 1, key)
        v[: self.fixed] = 0
        return v if self.working.held_out is None else v * np.sqrt(self.design_effects())[:, None]

    def smoothing_errors(self, draws: int, key: int) -> Solution:
        truth = self.prior_draws(draws, key)
        y = self.product(truth)
        v, fitted, converged = self.whitened_fit(y, ROUGH)
        return Solution(self._values(v - truth), y, fitted - y, converged)
