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
from scipy.linalg import cho_factor
from scipy.linalg.lapack import dpotrs
from scipy.sparse import bsr_array, csr_array, diags_array, issparse

from gwselect._arrays import Floats, Indices, Mask
from gwselect._multiscale.explicit_design import ExplicitDesign
from gwselect._multiscale.split_matrix import as_dense

_RIDGE = 1e-11  # Relative. It keeps a column solvable that has become aliased, as in a fold.
_BLOCKS_AT_A_TIME = 2**12


class Absorbed:
    """`sd` is 0 for the columns of the design that take no part."""

    def __init__(self, design: ExplicitDesign, sd: Floats, penalised: Mask) -> None:
        self._design, self.sd, self.penalised = design, sd, penalised
        others, self.blocked = design.others, design.blocks.ravel()
        # Where the coefficients that take part stand among the `others`.
        self.live = np.flatnonzero(
            (sd[others] > 0) & (penalised[others] | (design.gram.diagonal() > 0))
        )
        self.rest = rest = others[self.live]

        schur = design.gram[self.live][:, self.live] * np.outer(sd[rest], sd[rest])
        schur.flat[:: len(rest) + 1] += penalised[rest] + _RIDGE * schur.diagonal()
        if len(self.blocked):
            sds = sd[design.blocks]
            own = design.within_blocks * sds[:, :, None] * sds[:, None] + np.eye(sds.shape[1])
            self._inverses = np.linalg.inv(own) if sds.shape[1] > 1 else 1 / own
            cross = design.cross[:, self.live]
            if issparse(cross):
                cross = diags_array(sds.ravel()) @ cross @ diags_array(sd[rest])
                count = np.arange(len(sds) + 1)
                self._along = csr_array(bsr_array((self._inverses, count[:-1], count)) @ cross)
            else:
                cross *= np.outer(sds, sd[rest])
                self._along = self._blocks_solved(cross)
            self._along_transposed = self._along.T
            schur -= self._along_transposed @ cross
        self._factor = cho_factor(schur, check_finite=False)[0] if len(rest) else None

    @property
    def is_empty(self) -> bool:
        return not (len(self.rest) or len(self.blocked))

    def _blocks_solved(self, right: Floats) -> Floats:
        levels, terms, _ = self._inverses.shape
        if terms == 1:
            return self._inverses[:, 0] * right
        return (self._inverses @ right.reshape(levels, terms, -1)).reshape(right.shape)

    def _rest_solved(self, right: Floats) -> Floats:
        return right if self._factor is None else dpotrs(self._factor, right)[0]

    def transposed(self, y: Floats) -> Floats:
        """Return B'W y."""
        design = self._design
        return design.matrix.transposed_times(design.weights[:, None] * y) * self.sd[:, None]

    def solve(self, y: Floats) -> Floats:
        """Return C⁻¹ B'W y."""
        return self.solved(self.transposed(y))

    def information_taken(self, columns: Indices) -> Floats:
        """Return X'WB C⁻¹ B'WX, for these columns of x."""
        design, right = self._design, np.empty((len(self.sd), len(columns)))
        right[design.others] = design.gram[:, columns]
        if len(self.blocked):
            right[self.blocked] = as_dense(design.cross[:, columns])
        right *= self.sd[:, None]
        return right.T @ self.solved(right)

    def solved(self, right: Floats) -> Floats:
        """Return C⁻¹ times these columns."""
        b, blocked, rest = np.zeros(right.shape), self.blocked, self.rest
        if not len(blocked):
            b[rest] = self._rest_solved(right[rest])
            return b
        of_blocks = right[blocked]
        b[rest] = found = self._rest_solved(right[rest] - self._along_transposed @ of_blocks)
        b[blocked] = self._blocks_solved(of_blocks) - self._along @ found
        return b

    def product(self, b: Floats) -> Floats:
        return self._design.matrix @ (b * self.sd[:, None])

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of C⁻¹: the posterior variances, given the other components."""
        found, inverse = np.ones(len(self.sd)), self._rest_solved(np.eye(len(self.rest)))
        found[self.rest] = np.diag(inverse)
        if len(self.blocked):
            found[self.blocked] = np.einsum("kjj->kj", self._inverses).ravel()
        for start in range(0, len(self.blocked), _BLOCKS_AT_A_TIME):
            part = slice(start, start + _BLOCKS_AT_A_TIME)
            along = self._along[part]
            found[self.blocked[part]] += (along * (along @ inverse)).sum(axis=1)
        return found
