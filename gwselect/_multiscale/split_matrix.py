"""A matrix whose columns are held dense or sparse, each as suits it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from gwselect._arrays import Floats, Indices, Mask

_FILLED = 0.1  # A column with a smaller share of non-zero entries is quicker to hold sparse.
_FILLED_FOR_GRAM = 0.03  # BLAS overtakes a product of two sparse matrices sooner.


def sparse_columns(x: Floats) -> Mask:
    return np.asarray(np.count_nonzero(x, axis=0) < _FILLED * len(x))


def dense_if_filled(matrix: csr_array) -> csr_array | Floats:
    return matrix.toarray() if matrix.nnz >= _FILLED * np.prod(matrix.shape) else matrix


def as_dense(matrix: csr_array | Floats) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    dense: Floats
    sparse: csr_array  # If it has no columns, its number of rows means nothing.
    dense_at: Indices  # Where each part's columns stand in the whole.
    sparse_at: Indices

    @classmethod
    def of(cls, x: Floats, candidates: Mask) -> "SplitMatrix":
        """Only the `candidates` are looked at, since a centred column cannot be sparse."""
        if candidates.sum() > 1:
            filled = x != 0
            candidates = candidates & (filled.sum(axis=0) < _FILLED * len(x))
        if candidates.sum() <= 1:
            return cls(x, csr_array((len(x), 0)), np.arange(x.shape[1]), np.empty(0, int))
        filled &= candidates
        rows, columns = np.divmod(np.flatnonzero(filled), x.shape[1])
        entries = x[rows, columns], (rows, (np.cumsum(candidates) - 1)[columns])
        sparse = csr_array(entries, (len(x), candidates.sum()))
        dense = np.ascontiguousarray(x[:, ~candidates])
        return cls(dense, sparse, np.flatnonzero(~candidates), np.flatnonzero(candidates))

    @property
    def width(self) -> int:
        return len(self.dense_at) + len(self.sparse_at)

    def followed_by(self, dense: Floats, sparse: csr_array) -> "SplitMatrix":
        ends = self.width + np.cumsum([0, dense.shape[1], sparse.shape[1]])
        return SplitMatrix(
            np.hstack([self.dense, dense]) if dense.size else self.dense,
            hstack([self.sparse, sparse], "csr") if sparse.shape[1] else self.sparse,
            np.append(self.dense_at, np.arange(ends[0], ends[1])),
            np.append(self.sparse_at, np.arange(ends[1], ends[2])),
        )

    def __matmul__(self, coef: Floats) -> Floats:
        if not len(self.sparse_at):
            return self.dense @ coef
        out = self.dense @ coef[self.dense_at]
        out += self.sparse @ coef[self.sparse_at]
        return out

    @cached_property
    def _sparse_view(self) -> csc_array:
        """SciPy takes longer to make a transpose than to multiply by a small one."""
        return self.sparse.T

    @cached_property
    def sparse_transposed(self) -> csr_array:
        return self._sparse_view.tocsr()

    def transposed_times(self, y: Floats) -> Floats:
        if not len(self.sparse_at):
            return self.dense.T @ y
        out = np.empty((self.width, y.shape[1]))
        out[self.dense_at], out[self.sparse_at] = self.dense.T @ y, self._sparse_view @ y
        return out

    def row_squares(self, factors: Floats) -> Floats:
        """Return each row's sum of squares, with a factor on each column's."""
        out = np.einsum("ij,ij,j->i", self.dense, self.dense, factors[self.dense_at])
        return out + self.sparse.power(2) @ factors[self.sparse_at] if len(self.sparse_at) else out

    def sparse_squares(self, weights: Floats) -> Floats:
        """Return each sparse column's weighted sum of squares, and 0 for the dense ones."""
        out, sparse = np.zeros(self.width), self.sparse
        squares = sparse.data**2 * weights.repeat(np.diff(sparse.indptr))
        out[self.sparse_at] = np.bincount(sparse.indices, squares, len(self.sparse_at))
        return out

    def taken(self, columns: Indices) -> csr_array:
        positions = np.argsort(np.append(self.dense_at, self.sparse_at))
        return hstack([csr_array(self.dense), self.sparse], "csr")[:, positions[columns]]

    def dense_gram(self, weights: Floats, columns: Indices | None = None) -> Floats:
        """Return X'WX for some of the columns; by default for all."""
        columns = np.arange(self.width) if columns is None else columns
        wanted, roots = np.zeros(self.width, bool), np.sqrt(weights)[:, None]
        wanted[columns] = True
        dense, sparse, in_sparse = self.dense * roots, None, wanted[self.sparse_at]
        if in_sparse.any():
            sparse = self.sparse if in_sparse.all() else self.sparse[:, in_sparse]
            if sparse.nnz > _FILLED_FOR_GRAM * np.prod(sparse.shape):
                dense, sparse = np.hstack([dense, sparse.toarray() * roots]), None
        gram = dense.T @ dense
        if sparse is not None:
            sparse = csr_array(sparse.multiply(roots))
            cross = sparse.T @ dense
            gram = np.block([[gram, cross.T], [cross, (sparse.T @ sparse).toarray()]])
        position = np.empty(self.width, int)
        position[np.append(self.dense_at, self.sparse_at[in_sparse])] = range(len(gram))
        return gram[position[columns]][:, position[columns]]

    def summed(self, groups: Indices, weights: Floats, count: int) -> "SplitMatrix":
        """Return the weighted sums of the rows, for each of so many groups."""
        adding = csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))
        sparse = adding.tocsr() @ self.sparse if len(self.sparse_at) else self.sparse
        return SplitMatrix(adding @ self.dense, sparse, self.dense_at, self.sparse_at)

    def merged(self, starts: Indices, weights: Floats) -> "SplitMatrix":
        """Like `summed`, for groups that are runs of rows; `starts` ends with the rows' number."""
        dense, sparse = np.add.reduceat(self.dense * weights[:, None], starts[:-1]), self.sparse
        if len(self.sparse_at):
            values = sparse.data * weights.repeat(np.diff(sparse.indptr))
            entries = values, sparse.indices.copy(), sparse.indptr[starts]
            sparse = csr_array(entries, (len(dense), len(self.sparse_at)))
            sparse.sum_duplicates()
        return SplitMatrix(dense, sparse, self.dense_at, self.sparse_at)
