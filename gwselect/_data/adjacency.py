"""A user's spatial weights, as a matrix over the rows of a fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.labels import is_default, rows_by_label
from gwselect._errors import warn


def adjacency(weights: Any, index: pd.Index, used: Mask, points: Floats) -> csr_array:
    """Return weights with a row and a column for each label of `index`, which lies at `points`."""
    matrix, ids = _matrix_and_ids(weights)
    n, size = len(index), matrix.shape[0]
    labelled = None if ids is None else rows_by_label(ids, index, "weights", used)
    in_order = {len(used): np.flatnonzero(used), n: np.arange(n)}.get(size)
    rows = in_order if labelled is None else labelled
    if rows is None or matrix.shape != (size, size):
        raise ValueError(f"weights must be {n:,} × {n:,}; got {matrix.shape}.")
    chosen = _subset(matrix, rows)
    if ids is None or in_order is None:
        return chosen
    if labelled is not None and is_default(ids) and (labelled != in_order).any():
        # libpysal numbers rows from 0 unless told to use the index, so after a table is sorted
        # such ids can be either labels or positions. Only the right reading links near places.
        other = _subset(matrix, in_order)
        if _link_length(other, points) < 0.75 * _link_length(chosen, points):
            return other
    if labelled is None and not is_default(ids):
        shuffled = np.random.default_rng(0).permutation(points)
        if _link_length(chosen, points) > 0.85 * _link_length(chosen, shuffled):
            warn(
                "The ids of weights are not in the table's index, so its rows were taken in "
                "order. In that order, the places that it links are hardly nearer than expected "
                "by chance, so the order is probably wrong. Make the ids the table's index."
            )
    return chosen


def _matrix_and_ids(weights: Any) -> tuple[csr_array, pd.Index | None]:
    if isinstance(weights, pd.DataFrame):
        if weights.shape[0] == weights.shape[1] and not is_default(weights.columns):
            columns = rows_by_label(weights.columns, weights.index, "Each column of weights")
            if columns is None:
                return csr_array(weights.to_numpy(float)), weights.columns
            weights = weights.iloc[:, columns]
        elif weights.index.sort_values().equals(weights.columns):
            weights = weights[weights.index]
        return csr_array(weights.to_numpy(float)), weights.index
    # libpysal's Graph and its W.
    ids = getattr(weights, "unique_ids", getattr(weights, "id_order", None))
    matrix = csr_array(getattr(weights, "sparse", weights), dtype=float)
    return matrix, None if ids is None else pd.Index(ids)


def _subset(matrix: csr_array, rows: Indices) -> csr_array:
    """Keep some rows and their columns. If the rows summed to 1, rescale them to do so again."""
    part, totals = matrix[rows][:, rows], matrix.sum(axis=1)
    if len(rows) == len(totals) or not np.allclose(totals[totals != 0], 1):
        return part
    left = part.sum(axis=1)
    return csr_array(diags_array(1 / np.where(left == 0, 1, left)) @ part)


def _link_length(matrix: csr_array, points: Floats) -> float:
    """Return the mean distance between linked places, weighted by the size of each link."""
    links = matrix.tocoo()
    lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1)
    return float(lengths @ np.abs(links.data) / (np.abs(links.data).sum() or 1))
