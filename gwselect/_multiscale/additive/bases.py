"""Evaluates a solution of the pooled model at some rows, from its components' bases there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._multiscale.additive.component import Basis
from gwselect._multiscale.additive.curves import CurveBasis
from gwselect._multiscale.additive.fixed_effects import FixedBasis
from gwselect._multiscale.draws import Key
from gwselect._multiscale.smoothing import Evaluator, Solution

_ROWS_AT_A_TIME = 2**13


@dataclass(frozen=True, eq=False)
class Bases(Evaluator):
    """A solution's values are the components' u."""

    bases: list[Basis]
    n: int  # The rows, and the columns of x.
    p: int

    @cached_property
    def _surfaces(self) -> dict[int, Indices]:
        """The columns of each basis that makes coefficients differ between rows, by its number."""
        own = ((i, b.columns) for i, b in enumerate(self.bases) if not isinstance(b, FixedBasis))
        return {number: columns for number, columns in own if columns is not None}

    @cached_property
    def columns(self) -> Indices:  # type: ignore[override]
        return np.array([*dict.fromkeys(j for own in self._surfaces.values() for j in own)], int)

    def _among_columns(self, number: int) -> Indices:
        return np.argmax(self._surfaces[number][:, None] == self.columns, axis=1)

    @property
    def has_remainder(self) -> bool:  # type: ignore[override]
        return any(basis.columns is None for basis in self.bases)

    def _fixed(self, solution: Solution) -> Floats:
        coef = np.zeros((self.p, solution.y.shape[1]))
        for basis, u in zip(self.bases, solution.values, strict=True):
            if isinstance(basis, FixedBasis):
                coef[basis.columns] += u[0]
        return coef

    def constants(self, solution: Solution) -> Floats:
        coef = self._fixed(solution)
        coef[self.columns] = 0
        return coef

    def blocks(self, solution: Solution) -> Iterator[tuple[slice, Floats]]:
        fixed = self._fixed(solution)[self.columns]
        parts = {i: self.bases[i].expanded(solution.values[i]) for i in self._surfaces}
        for start in range(0, self.n, _ROWS_AT_A_TIME):
            rows = slice(start, min(start + _ROWS_AT_A_TIME, self.n))
            coef = np.tile(fixed, (rows.stop - start, 1, 1))
            for number, expanded in parts.items():
                among = self._among_columns(number)
                if np.array_equal(among, range(len(fixed))):
                    self.bases[number].add_coefficients(expanded, rows, coef)
                else:
                    own = np.zeros((len(coef), len(among), fixed.shape[1]))
                    self.bases[number].add_coefficients(expanded, rows, own)
                    coef[:, among] += own
            yield rows, coef

    def _further(self, solution: Solution) -> list[tuple[Basis, Floats]]:
        pairs = zip(self.bases, solution.values, strict=True)
        return [(basis, u) for basis, u in pairs if basis.columns is None]

    def further_terms(self, solution: Solution) -> dict[str, Floats]:
        return {k: v for basis, u in self._further(solution) for k, v in basis.terms(u).items()}

    def remainder(self, solution: Solution) -> Floats:
        out = np.zeros((self.n, solution.y.shape[1]))
        for basis, u in self._further(solution):
            basis.add_product(u, out)
        return out

    def curve_coefficients(self, solution: Solution) -> Floats:
        own = (u[:, 0] for basis, u in self._further(solution) if isinstance(basis, CurveBasis))
        return next(own, super().curve_coefficients(solution))

    def unseen_variances(self) -> tuple[Floats, Floats]:
        detail, groups = np.zeros((self.n, len(self.columns))), np.zeros(self.n)
        for number, basis in enumerate(self.bases):
            if number in self._surfaces:
                detail[:, self._among_columns(number)] += basis.unseen_variances
            else:
                groups += basis.unseen_variances
        return detail, groups

    def unseen_draws(self, count: int, key: Key) -> tuple[Floats | None, Floats | None]:
        detail = groups = None
        for number, basis in enumerate(self.bases):
            if (drawn := basis.unseen_draws(count, (*key, number))) is None:
                continue
            if number in self._surfaces:
                detail = np.zeros((self.n, len(self.columns), count)) if detail is None else detail
                detail[:, self._among_columns(number)] += drawn
            else:
                groups = drawn
        return detail, groups
