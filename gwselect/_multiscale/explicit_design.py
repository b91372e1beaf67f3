"""The columns that the pooled model holds as a matrix B, and their cross-products B'WB.

They are x, the curves' bases and the random effects' design, in that order. The grouping with the
most levels has a block diagonal part of B'WB, and is kept apart from the other columns.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Floats, Indices
from gwselect._memory import check_memory
from gwselect._multiscale.latest import latest
from gwselect._multiscale.split_matrix import SplitMatrix, dense_if_filled


@dataclass(frozen=True, eq=False)
class ExplicitDesign:
    matrix: SplitMatrix
    weights: Floats
    blocks: Indices  # The largest grouping's columns, as (levels, terms).
    _sums: dict[int, SplitMatrix] = field(default_factory=dict)

    @cached_property
    def others(self) -> Indices:
        """The columns that are not in `blocks`. They start with those of x."""
        return np.delete(np.arange(self.matrix.width), self.blocks.ravel())

    @cached_property
    def gram(self) -> Floats:
        """B'WB among the `others`."""
        count = len(self.others)
        what = f"A model with {count:,} coefficients, spline columns and crossed random effects"
        check_memory(5 * count**2, what, "Use factors or groupings with fewer levels.")
        return self.matrix.dense_gram(self.weights, self.others)

    @cached_property
    def _of_blocks(self) -> tuple[Floats, csr_array | Floats]:
        matrix, (levels, terms) = self.matrix, self.blocks.shape
        positions = np.searchsorted(matrix.sparse_at, self.blocks.ravel())
        weighted = matrix.sparse_transposed[positions]
        weighted.data *= self.weights[weighted.indices]
        with_dense, with_sparse = weighted @ matrix.dense, weighted @ matrix.sparse
        rows = np.arange(levels * terms).repeat(terms)
        within = with_sparse[rows, positions.reshape(levels, terms).repeat(terms, axis=0).ravel()]
        if len(matrix.sparse_at) == len(positions):
            return within.reshape(levels, terms, terms), with_dense
        both = SplitMatrix(with_dense, with_sparse, matrix.dense_at, matrix.sparse_at)
        return within.reshape(levels, terms, terms), dense_if_filled(both.taken(self.others))

    @property
    def within_blocks(self) -> Floats:
        """B'WB within each level, as (levels, terms, terms)."""
        return self._of_blocks[0]

    @property
    def cross(self) -> csr_array | Floats:
        """B'WB between the blocks' columns and the `others`."""
        return self._of_blocks[1]

    def summed(self, cells: Indices, count: int) -> SplitMatrix:
        """Return the weighted sums of the rows in each of the partition's `count` cells."""
        build = partial(self.matrix.summed, cells, self.weights, count)
        return latest(self._sums, count, build, 2)  # A search wavers between two levels.
