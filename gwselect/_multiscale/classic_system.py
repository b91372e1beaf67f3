"""The equations of classic multiscale GWR.

At each place, a term's coefficient is Σ k w x r / Σ k w x² under the term's own kernel k, where r
is the response less all the other terms. Cycling over the terms can crawl when they are collinear,
so the cycle is only the inner step of GMRES.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gwselect._arrays import Floats
from gwselect._multiscale.problem import Problem
from gwselect._multiscale.smoothing import Solution, System
from gwselect._multiscale.windows import Window

_RESTART, _MOST_RESTARTS = 30, 20
_NUMBERS, _WIDEST = 2**19, 64  # In one array of coefficients, of which GMRES holds `_RESTART`.
_STRICTER = 0.1  # GMRES measures the change in a cycle, which understates the error.
_NOTHING = 1e-12  # A local sum of squares this small, beside the largest, is rounding.


@dataclass(frozen=True, eq=False)
class Term:
    """One term's regression on a residual, at each place of a window; None is the whole map."""

    window: Window | None
    weighted: Floats  # w x, as a column.
    scale: Floats  # 1 / Σ k w x², or 0 where there is nothing to regress on.

    @classmethod
    def of(cls, problem: Problem, term: int, window: Window | None) -> "Term":
        x = problem.x[:, term : term + 1]
        weighted = problem.weights[:, None] * x
        squares = (weighted.T @ x) if window is None else window @ (weighted * x)
        known = squares > _NOTHING * squares.max()
        return cls(window, weighted, known / np.where(known, squares, 1))

    def regress(self, residual: Floats) -> Floats:
        if self.window is None:
            return self.scale * (self.weighted.T @ residual)
        return self.scale * (self.window @ (self.weighted * residual))


@dataclass(frozen=True, eq=False)
class Regressor:
    """Reads the surfaces at new places, from each term's partial residuals."""

    x: Floats
    terms: list[Term]
    places: int

    def __call__(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        residual = solution.y - solution.fitted
        coef = np.empty((self.places, len(self.terms), residual.shape[1]))
        for j, term in enumerate(self.terms):
            # A level is carried apart, since a huge one would cancel in the sums.
            level = solution.values[j].mean(axis=0)
            partial = residual + self.x[:, j : j + 1] * (solution.values[j] - level)
            coef[:, j] = term.regress(partial) + level
        yield slice(None), coef


def _own(solution: Solution) -> Iterator[tuple[slice, Floats]]:
    yield slice(None), solution.values.transpose(1, 0, 2)


class ClassicSystem(System):
    """A solution's values are (terms, rows, columns)."""

    def __init__(self, problem: Problem, terms: list[Term], check: Callable[[], None]) -> None:
        self.problem, self.terms, self._check, self.own = problem, terms, check, _own
        self.width = int(np.clip(_NUMBERS // problem.x.size, 1, _WIDEST))
        self._x = np.ascontiguousarray(problem.x.T)[:, :, None]
        # If a cycle moves the terms' means by m, global least squares is this much further on.
        self._further = problem.inverse @ np.tril(problem.gram) - np.diag(problem.present)
        shares = problem.weights * problem.x.T**2
        self._shares = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300))[:, None]

    def predict(self, coef: Floats) -> Floats:
        return np.einsum("jic,ji->ic", coef, self._x[:, :, 0])

    def _cycle(self, coef: Floats, y: Floats | float) -> Floats:
        """Return the change that one cycle over the terms makes."""
        self._check()
        residual, change = y - self.predict(coef), np.empty_like(coef)
        for j, (term, x) in enumerate(zip(self.terms, self._x, strict=True)):
            np.subtract(term.regress(residual + x * coef[j]), coef[j], out=change[j])
            residual -= x * change[j]
        change += (self._further @ (self._shares @ change)[:, 0])[:, None]
        return change

    def solve(self, y: Floats, accuracy: float) -> Solution:
        overall, rest = self.problem.split(y)
        unit, shape = np.abs(rest).max() + 1e-300, (len(self.terms), *y.shape)
        wanted = self._cycle(np.zeros(shape), rest / unit).ravel()

        def undone(coef: Floats) -> Floats:
            return -self._cycle(coef.reshape(shape), 0.0).ravel()

        operator = LinearOperator((len(wanted),) * 2, undone, dtype=float)
        limits = {"restart": _RESTART, "maxiter": _MOST_RESTARTS}
        found, failed = gmres(operator, wanted, rtol=_STRICTER * accuracy, **limits)
        coef = unit * found.reshape(shape) + overall[:, None]
        return Solution(coef, y, self.predict(coef), not failed)
