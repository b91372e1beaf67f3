"""Solves exactly for the constant coefficients, the curves and the random effects.

They have an explicit design B, with whitened coefficients b, and the normal equations

    C b = B'W y,    C = B'WB + I,

in which the constant coefficients have no I. The largest grouping's part of C is block diagonal,
and is eliminated first; the Schur complement that is left has one Cholesky factor. Conjugate
gradients then work on the other components alone, and on y − B b. Animal breeders call that
absorption (Henderson 1984).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import bsr_array, csr_array, diags_array

from gwselect._arrays import Floats, Indices, Mask
from gwselect._memory import check_memory
from gwselect._multiscale.random_design import largest_grouping
from gwselect._multiscale.split_matrix import dense_if_filled
from gwselect._multiscale.working_model import WorkingModel

_RIDGE = 1e-11  # Relative. It keeps a column solvable that has become aliased, as in a fold.
_BLOCKS_AT_A_TIME = 2**12


class Absorbed:
    """`sd` is 0 for the columns of `working.explicit` that take no part."""

    def __init__(self, working: WorkingModel, sd: Floats, penalised: Mask) -> None:
        (self._matrix, gram), self._weights, self.sd = working.explicit, working.weights, sd
        self._gram, self.penalised = gram, penalised
        blocks = largest_grouping(working.domain.random)
        blocks += len(sd) - working.domain.random_matrix.shape[1]
        live = (sd > 0) & (penalised | (gram.diagonal() > 0))
        live[blocks] = False
        self.blocked, self.rest = blocked, rest = blocks.ravel(), np.flatnonzero(live)
        what = f"A model with {len(rest):,} constant coefficients and crossed random effects"
        check_memory(4 * len(rest) ** 2, what, "Use fewer levels.")

        schur = gram[rest][:, rest].toarray() * np.outer(sd[rest], sd[rest])
        schur[np.diag_indices(len(rest))] += penalised[rest] + _RIDGE * np.diag(schur)
        if len(blocked):
            count, size = blocks.shape
            pairs = np.repeat(blocks, size, axis=1).ravel(), np.tile(blocks, size).ravel()
            own = (gram[pairs] * sd[pairs[0]] * sd[pairs[1]]).reshape(count, size, size)
            own = np.linalg.inv(own + np.eye(size)) if size > 1 else 1 / (own + 1)
            self._inverse = csr_array(bsr_array((own, np.arange(count), np.arange(count + 1))))
            cross = diags_array(sd[blocked]) @ gram[blocked][:, rest] @ diags_array(sd[rest])
            cross = dense_if_filled(cross)
            self._along = self._inverse @ cross
            schur -= cross.T @ self._along
        self._factor = cho_factor(schur, check_finite=False) if len(rest) else None

    def _rest_solved(self, right: Floats) -> Floats:
        return right if self._factor is None else cho_solve(self._factor, right, check_finite=False)

    def transposed(self, y: Floats) -> Floats:
        """Return B'W y."""
        return self._matrix.transposed_times(self._weights[:, None] * y) * self.sd[:, None]

    def solve(self, y: Floats) -> Floats:
        """Return C⁻¹ B'W y."""
        return self._solved(self.transposed(y))

    def information_taken(self, columns: Indices) -> Floats:
        """Return X'WB C⁻¹ B'WX, for these columns of x."""
        right = self._gram[columns].toarray().T * self.sd[:, None]
        return right.T @ self._solved(right)

    def _solved(self, right: Floats) -> Floats:
        b, blocked, rest = np.zeros(right.shape), self.blocked, self.rest
        if not len(blocked):
            b[rest] = self._rest_solved(right[rest])
            return b
        b[rest] = self._rest_solved(right[rest] - self._along.T @ right[blocked])
        b[blocked] = self._inverse @ right[blocked] - self._along @ b[rest]
        return b

    def product(self, b: Floats) -> Floats:
        return self._matrix @ (b * self.sd[:, None])

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of C⁻¹: the posterior variances, given the other components."""
        found, inverse = np.ones(len(self.sd)), self._rest_solved(np.eye(len(self.rest)))
        found[self.rest] = np.diag(inverse)
        if len(self.blocked):
            found[self.blocked] = self._inverse.diagonal()
        for start in range(0, len(self.blocked), _BLOCKS_AT_A_TIME):
            part = slice(start, start + _BLOCKS_AT_A_TIME)
            along = self._along[part]
            found[self.blocked[part]] += (along * (along @ inverse)).sum(axis=1)
        return found
