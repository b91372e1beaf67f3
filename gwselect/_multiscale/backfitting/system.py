"""The backfitting equations of classic multiscale GWR.

At each place, column j has the coefficient Σ k w x r / Σ k w x², where k is its own kernel, and r
the partial residual: the response less all the other columns' parts. Backfitting (Buja, Hastie and
Tibshirani 1989) cycles over the columns until these equations hold. That can crawl when they are
collinear, so here one cycle is the preconditioner of GMRES.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from gwselect._arrays import Floats, Indices
from gwselect._multiscale.domain import KernelSums
from gwselect._multiscale.smoothing import Evaluator, Solution, System
from gwselect._multiscale.working_model import WorkingModel

_RESTART, _MOST_RESTARTS = 30, 20
_NUMBERS = 2**19  # In one array of coefficients, of which GMRES holds `_RESTART`.
_LARGEST_BATCH = 64
_STRICTER = 0.1  # GMRES measures the change in a cycle, which understates the error.
_NOTHING = 1e-12  # A local sum of squares this small, beside the largest, is rounding.


@dataclass(frozen=True, eq=False)
class Regressor:
    """One column's kernel regression on a residual; without `kernel_sums`, over the whole map."""

    kernel_sums: KernelSums | None
    weighted: Floats  # w x, as a column.
    scale: Floats  # 1 / Σ k w x², or 0 where there is nothing to regress on.

    @classmethod
    def of(cls, working: WorkingModel, j: int, kernel_sums: KernelSums | None) -> "Regressor":
        x = working.x[:, j : j + 1]
        weighted = working.weights[:, None] * x
        squares = (weighted.T @ x) if kernel_sums is None else kernel_sums @ (weighted * x)
        known = squares > _NOTHING * squares.max()
        return cls(kernel_sums, weighted, known / np.where(known, squares, 1))

    def regress(self, residual: Floats) -> Floats:
        if self.kernel_sums is None:
            return self.scale * (self.weighted.T @ residual)
        return self.scale * (self.kernel_sums @ (self.weighted * residual))


@dataclass(frozen=True, eq=False)
class AtTargets(Evaluator):
    """Evaluates the coefficients at new places, by smoothing each column's partial residuals."""

    x: Floats
    regressors: list[Regressor]
    places: int

    @property
    def columns(self) -> Indices:  # type: ignore[override]
        return np.arange(len(self.regressors))

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        residual = solution.y - solution.fitted
        coef = np.empty((self.places, len(self.regressors), residual.shape[1]))
        for j, regressor in enumerate(self.regressors):
            # The mean is carried apart, since a huge one would cancel in the sums.
            mean = solution.values[j].mean(axis=0)
            partial = residual + self.x[:, j : j + 1] * (solution.values[j] - mean)
            coef[:, j] = regressor.regress(partial) + mean
        yield slice(None), coef


@dataclass(frozen=True, eq=False)
class _AtRows(Evaluator):
    columns: Indices

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        yield slice(None), solution.values.transpose(1, 0, 2)


class ClassicSystem(System):
    """A solution's values are (columns, rows, responses)."""

    def __init__(
        self, working: WorkingModel, regressors: list[Regressor], check: Callable[[], None]
    ) -> None:
        self.working, self.regressors, self._check = working, regressors, check
        self.own = _AtRows(np.arange(len(regressors)))
        self.batch = int(np.clip(_NUMBERS // working.x.size, 1, _LARGEST_BATCH))
        self._x = np.ascontiguousarray(working.x.T)[:, :, None]
        # A cycle is followed by a global least-squares correction, which removes the slowest error.
        # If the cycle moved the columns' mean coefficients by m, it adds this times m.
        self._further = working.inverse @ np.tril(working.gram) - np.diag(working.active)
        shares = working.weights * working.x.T**2
        self._shares = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300))[:, None]

    def predict(self, coef: Floats) -> Floats:
        return np.einsum("jic,ji->ic", coef, self._x[:, :, 0])

    def _cycle(self, coef: Floats, y: Floats | float) -> Floats:
        """Return the change that one cycle over the columns makes."""
        self._check()
        residual, change = y - self.predict(coef), np.empty_like(coef)
        for j, (regressor, x) in enumerate(zip(self.regressors, self._x, strict=True)):
            np.subtract(regressor.regress(residual + x * coef[j]), coef[j], out=change[j])
            residual -= x * change[j]
        change += (self._further @ (self._shares @ change)[:, 0])[:, None]
        return change

    def solve(self, y: Floats, accuracy: float) -> Solution:
        global_coef, rest = self.working.global_fit(y)
        unit, shape = np.abs(rest).max() + 1e-300, (len(self.regressors), *y.shape)
        wanted = self._cycle(np.zeros(shape), rest / unit).ravel()

        def undone(coef: Floats) -> Floats:
            return -self._cycle(coef.reshape(shape), 0.0).ravel()

        operator = LinearOperator((len(wanted),) * 2, undone, dtype=float)
        limits = {"restart": _RESTART, "maxiter": _MOST_RESTARTS}
        found, failed = gmres(operator, wanted, rtol=_STRICTER * accuracy, **limits)
        coef = unit * found.reshape(shape) + global_coef[:, None]
        return Solution(coef, y, self.predict(coef), not failed)
