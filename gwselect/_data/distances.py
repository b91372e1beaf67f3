"""Distances of the user's own, such as travel times: checked, and sorted within each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.labels import rows_by_label
from gwselect._data.tables import as_frame, as_numbers, is_table
from gwselect._errors import warn
from gwselect._memory import check_memory

_BLOCK_ENTRIES = 2**20  # Entries of a dense table.
_BY_SITE = (
    "If the distances are between sites that have several rows each, label the table's rows and "
    "columns by site, and make the site the index of the data."
)
_MAX_ZERO_SHARE = 0.2  # With a larger share of zeros, 0 probably stands for "no link".
_SAMPLE_ROWS = 500  # At most so many rows are used to compare the distances with the map.
# On the map, a row's nearest neighbour by the given distances should be closer than this
# fraction of the distance to a random row, in the median.
_MAX_NEAREST_RATIO = 0.7


@dataclass(frozen=True, eq=False)
class Distances:
    """Location i reaches the observations neighbours[starts[i]:stops[i]], the nearest first.

    `lengths` holds the matching distances, as in a compressed sparse row matrix. Indexing picks
    locations without copying those two long arrays.
    """

    starts: Indices
    stops: Indices
    neighbours: Indices
    lengths: Floats
    numbers: Indices  # Each observation's row in the engine's own order.

    @classmethod
    def of(cls, counts: Indices, neighbours: Indices, lengths: Floats, n: int) -> "Distances":
        stops, neighbours = np.cumsum(counts, dtype=np.int64), np.asarray(neighbours, np.uint32)
        return cls(stops - counts, stops, neighbours, lengths, np.arange(n))

    def __getitem__(self, rows: Indices | Mask | slice) -> "Distances":
        return replace(self, starts=self.starts[rows].copy(), stops=self.stops[rows].copy())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only these locations' entries, so that a block sent to a worker stays small."""
        stops = np.cumsum(self.counts)
        entries = self._entries(self.counts)
        own = self.neighbours[entries], self.lengths[entries]
        return Distances, (stops - self.counts, stops, *own, self.numbers)

    def _entries(self, counts: Indices) -> Indices:
        """Return the positions of each location's first few entries."""
        return np.repeat(self.starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    @property
    def counts(self) -> Indices:
        return self.stops - self.starts

    def restricted_to(self, kept: Mask) -> "Distances":
        """Return the distances to the observations that are kept, which are numbered anew."""
        entries = self._entries(self.counts)
        reached = kept[self.neighbours[entries]]
        owners = np.repeat(np.arange(len(self.starts)), self.counts)[reached]
        counts, entries = np.bincount(owners, minlength=len(self.starts)), entries[reached]
        renumbered = (np.cumsum(kept) - 1)[self.neighbours[entries]]
        return Distances.of(counts, renumbered, self.lengths[entries], int(kept.sum()))

    def kth(self, k: int | Indices) -> Floats:
        """Return the distance to the k-th nearest, or to the last in reach; 0 if there is none."""
        found, some = np.zeros(len(self.starts)), self.counts > 0
        found[some] = self.lengths[np.minimum(self.starts + k - 1, self.stops - 1)[some]]
        return found

    def within(self, limit: Floats | float) -> Indices:
        """Count each location's observations that are no further than the limit."""
        low, high = self.starts.copy(), self.stops.copy()
        while (undecided := low < high).any():
            middle = (low + high) // 2
            inside = self.lengths[np.minimum(middle, len(self.lengths) - 1)] <= limit
            low = np.where(undecided & inside, middle + 1, low)
            high = np.where(undecided & ~inside, middle, high)
        return low - self.starts

    def nearest(self, counts: Indices | int) -> sparse.csr_array:
        """Mark each location's nearest few observations."""
        counts = np.minimum(counts, self.counts)
        columns = self.numbers[self.neighbours[self._entries(counts)]]
        parts = np.ones(len(columns)), columns, np.append(0, np.cumsum(counts))
        return sparse.csr_array(parts, shape=(len(counts), len(self.numbers)))


def own_distances(given: Any, index: pd.Index, used: Mask) -> Distances:
    """Read the distances among the fitted rows; each row is at no distance from itself."""
    table, rows, columns = _matched(given, index, used, index, used)
    if (diagonal := _diagonal(table, rows, columns, index)).any():
        warn(
            f"distances puts {np.count_nonzero(diagonal):,} of {len(index):,} rows at a distance "
            f"from themselves, such as {diagonal[diagonal != 0][0]:g}; that was taken as 0. If the "
            "table holds flows or similarities, which are larger for nearer places, invert it."
        )
    distances = _sorted(table, rows, columns, index, index, square=True)
    if not distances.lengths.any():
        raise ValueError(
            "distances must have an entry above 0 that is finite, between two different rows."
        )
    zeros = distances.within(0.0).sum() - len(index)
    if zeros > _MAX_ZERO_SHARE * len(index) ** 2:
        warn(
            f"{zeros / len(index) ** 2:.0%} of distances are 0, which puts two rows at the same "
            "place. If 0 stands for no link, write infinity or pass a sparse matrix; if the table "
            "is one triangle, add its transpose."
        )
    return distances


def mismatch_notes(distances: Distances, coords: Floats) -> list[str]:
    """Point out distances that are unrelated to the map, as if their rows were in another order."""
    rows = np.arange(0, len(coords), len(coords) // _SAMPLE_ROWS + 1)
    own = distances[rows]
    next_place = np.minimum(own.starts + own.within(0.0), own.stops - 1)
    others = np.random.default_rng(0).integers(len(coords), size=len(rows))
    near, anywhere = (
        np.median(np.linalg.norm(coords[rows] - coords[each], axis=1))
        for each in (own.neighbours[next_place], others)
    )
    note = (
        "The rows that are nearest according to distances are hardly nearer on the map than any "
        "others. Unless that is intended, check that the rows and columns of distances are in "
        "the data's order, or are labelled with the data's index."
    )
    return [note] if near > _MAX_NEAREST_RATIO * anywhere else []


def new_distances(given: Any, index: pd.Index, fitted: pd.Index, used: Mask) -> Distances:
    """Read the distances from new places to the fitted rows."""
    table, rows, columns = _matched(given, index, np.ones(len(index), bool), fitted, used)
    return _sorted(table, rows, columns, index, fitted, square=False)


def labels_of(given: Any) -> pd.Index:
    """Return the labels of new places that are known by their distances alone."""
    if isinstance(given, pd.DataFrame):
        return given.index
    return pd.RangeIndex(np.shape(given)[0] if np.shape(given) else 0)


def stand_in_coordinates(distances: Distances) -> Floats:
    """Make up coordinates on a line, which are equal exactly for rows at distance 0.

    Places are ranked by the sum of their distances to the others, so that the result depends on the
    distances and not on the order of the rows.
    """
    count, place = connected_components(distances.nearest(distances.within(0.0)), directed=False)
    total_distance = np.zeros(count)
    np.maximum.at(total_distance, place, np.add.reduceat(distances.lengths, distances.starts))
    ranks = np.argsort(np.argsort(total_distance.astype(np.float32), kind="stable"))
    return np.column_stack([ranks[place], np.zeros(len(place))])


def _matched(
    given: Any, index: pd.Index, used: Mask, others: pd.Index, others_used: Mask
) -> tuple[Any, Indices, Indices]:
    """Return the table's numbers, and where the two sets of rows stand along its axes."""
    labels: list[Any] = [None, None]
    if is_table(given):
        frame = as_frame(given)
        labels = list(frame.axes) if isinstance(given, pd.DataFrame) else labels
        plain = all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in frame.dtypes)
        given = frame.to_numpy(float) if plain else _cells(frame)
    try:
        table = sparse.csr_array(given) if sparse.issparse(given) else np.asarray(given)
        if table.dtype.kind not in "iufO":
            raise TypeError
        table = table.astype(float, copy=False)
    except (TypeError, ValueError):
        raise ValueError(
            "distances must be an array, a labelled table or a scipy sparse matrix of numbers."
        ) from None
    if np.ma.is_masked(given):
        table = np.where(np.ma.getmaskarray(given), np.inf, table)
    positions = []
    for axis, (own, kept) in enumerate([(index, used), (others, others_used)]):
        found = None
        if labels[axis] is not None:
            side = ("distances", "Each column of distances")[axis]
            try:
                found = rows_by_label(labels[axis], own, side, kept)
            except ValueError as error:
                raise ValueError(f"{error} {_BY_SITE}") from None
        if found is None:
            if table.ndim != 2 or table.shape[axis] not in (len(own), len(kept)):
                raise ValueError(
                    f"distances must be shaped ({len(used):,}, {len(others_used):,}): from each "
                    f"location to each row of the fit's data; got {table.shape}. {_BY_SITE}"
                )
            found = np.flatnonzero(kept) if table.shape[axis] == len(kept) else np.arange(len(own))
        positions.append(found)
    return table, positions[0], positions[1]


def _cells(frame: pd.DataFrame) -> Floats:
    def numbers(name: Any, column: pd.Series) -> Floats:
        if column.dtype.kind in "iuf":  # `as_numbers` would raise at infinity, which is allowed.
            return column.to_numpy(float, na_value=np.nan)
        return as_numbers(column, f"distances column {name!r}")

    return np.column_stack([numbers(name, column) for name, column in frame.items()])


def _diagonal(table: Any, rows: Indices, columns: Indices, index: pd.Index) -> Floats:
    values, all_rows = np.ravel(table[rows, columns]), np.arange(len(index))
    _check_nonnegative(values, all_rows, all_rows, index, index)
    return np.where(np.isinf(values), 0, values)


def _check_nonnegative(
    values: Floats, rows: Indices, columns: Indices, index: pd.Index, others: pd.Index
) -> None:
    bad = ~(values >= 0)
    if bad.any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        row, column = (np.broadcast_to(each, bad.shape)[first] for each in (rows, columns))
        problem = "be NaN (use infinity for a pair that is not connected)"
        raise ValueError(
            f"distances must not {'be negative' if values[first] < 0 else problem}: from row "
            f"{index[[row]].tolist()[0]!r} to {others[[column]].tolist()[0]!r} it has "
            f"{values[first]:g}."
        )


def _sorted(
    table: Any, rows: Indices, columns: Indices, index: pd.Index, others: pd.Index, square: bool
) -> Distances:
    """Sort each row's finite distances. If `square`, row i and column i are one observation."""
    m, n = len(rows), len(columns)
    if sparse.issparse(table):
        entries = table[rows][:, columns].tocoo()
        owners, neighbours, lengths = entries.row, entries.col, entries.data
        _check_nonnegative(lengths, owners, neighbours, index, others)
        kept, own = np.isfinite(lengths) & ~(square & (owners == neighbours)), np.arange(m * square)
        owners, neighbours = np.append(own, owners[kept]), np.append(own, neighbours[kept])
        lengths = np.append(np.zeros(len(own)), lengths[kept])
        order = np.lexsort([lengths, owners])
        return Distances.of(np.bincount(owners, minlength=m), neighbours[order], lengths[order], n)

    check_memory(2 * m * n, f"Sorting {m:,} × {n:,} distances", "Pass a sparse matrix.")
    counts, neighbours, lengths = np.empty(m, np.int64), np.empty(m * n, np.uint32), np.empty(m * n)
    filled, step = 0, max(_BLOCK_ENTRIES // n, 1)
    for first in range(0, m, step):
        own = np.arange(first, min(first + step, m))
        block = table[np.ix_(rows[own], columns)]
        _check_nonnegative(block, own[:, None], np.arange(n), index, others)
        if square:
            block[own - first, own] = 0
        order = np.argsort(block, axis=1)
        block = np.take_along_axis(block, order, axis=1)
        reached = np.isfinite(block)
        counts[own], part = reached.sum(axis=1), slice(filled, filled + reached.sum())
        neighbours[part], lengths[part], filled = order[reached], block[reached], part.stop
    return Distances.of(counts, neighbours[:filled], lengths[:filled], n)
