"""A matrix whose columns are held dense or sparse, each as suits it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack

from gwselect._arrays import Floats, Indices, Mask

_FILLED = 0.1  # A column with a smaller share of non-zero entries is quicker to hold sparse.
_FILLED_FOR_GRAM = 0.03  # BLAS overtakes a product of two sparse matrices sooner.


def sparse_columns(x: Floats) -> Mask:
    return np.asarray(np.count_nonzero(x, axis=0) < _FILLED * len(x))


def dense_if_filled(matrix: csr_array) -> csr_array | Floats:
    return matrix.toarray() if matrix.nnz >= _FILLED * np.prod(matrix.shape) else matrix


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    dense: Floats
    sparse: csr_array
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
            hstack([self.sparse, sparse], "csr"),
            np.append(self.dense_at, np.arange(ends[0], ends[1])),
            np.append(self.sparse_at, np.arange(ends[1], ends[2])),
        )

    def __matmul__(self, coef: Floats) -> Floats:
        out = self.dense @ coef[self.dense_at]
        if len(self.sparse_at):
            out += self.sparse @ coef[self.sparse_at]
        return out

    def transposed_times(self, y: Floats) -> Floats:
        out = np.empty((self.width, y.shape[1]))
        out[self.dense_at] = self.dense.T @ y
        if len(self.sparse_at):
            out[self.sparse_at] = self.sparse.T @ y
        return out

    @property
    def squared(self) -> "SplitMatrix":
        return SplitMatrix(self.dense**2, self.sparse.power(2), self.dense_at, self.sparse_at)

    def gram(self, weights: Floats) -> csr_array:
        """Return X'WX."""
        weighted, sparse = self.dense * weights[:, None], self.sparse
        cross = csr_array(sparse.T @ weighted)
        upper = hstack([csr_array(self.dense.T @ weighted), cross.T], "csr")
        lower = hstack([cross, sparse.T @ sparse.multiply(weights[:, None])], "csr")
        back = np.argsort(np.append(self.dense_at, self.sparse_at))
        return hstack([upper.T, lower.T], "csr")[back][:, back]

    def dense_gram(self, weights: Floats, columns: Indices | None = None) -> Floats:
        """Return X'WX for some of the columns; by default for all."""
        if columns is None and not len(self.sparse_at):
            return (self.dense.T * weights) @ self.dense
        columns = np.arange(self.width) if columns is None else columns
        in_dense, in_sparse = np.isin(self.dense_at, columns), np.isin(self.sparse_at, columns)
        dense, sparse = self.dense[:, in_dense], None
        if in_sparse.any():
            sparse = self.sparse if in_sparse.all() else self.sparse[:, in_sparse]
            if sparse.nnz > _FILLED_FOR_GRAM * np.prod(sparse.shape):
                dense, sparse = np.hstack([dense, sparse.toarray()]), None
        roots = np.sqrt(weights)[:, None]
        dense *= roots
        gram = dense.T @ dense
        if sparse is not None:
            sparse = csr_array(sparse.multiply(roots))
            cross = sparse.T @ dense
            gram = np.block([[gram, cross.T], [cross, (sparse.T @ sparse).toarray()]])
        position = np.empty(self.width, int)
        position[np.append(self.dense_at[in_dense], self.sparse_at[in_sparse])] = range(len(gram))
        return gram[np.ix_(position[columns], position[columns])]

    def summed(self, groups: Indices, weights: Floats, count: int) -> "SplitMatrix":
        """Return the weighted sums of the rows, for each of so many groups."""
        adding = csr_array((weights, groups, np.arange(len(groups) + 1)), (len(groups), count)).T
        sparse = csr_array(adding @ self.sparse) if len(self.sparse_at) else csr_array((count, 0))
        return SplitMatrix(adding @ self.dense, sparse, self.dense_at, self.sparse_at)
