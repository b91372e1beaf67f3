"""A panel's cross-products, added up in each cell of the lattice of its sites by its times.

The weight K(distance) K(Δt) is the same for all rows of a cell, so `PanelNeighborhoods` can work
from these sums in place of the rows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices
from gwselect._space.geometry import Space, place_numbers

_MIN_VISITS, _MAX_SITES = 4, 4096
_CELLS_PER_ROW, _MAX_NUMBERS = 4, 2**25
_BATCH = 2**19  # Distances to sites that are held at a time.

Pairs = list[tuple[int, int]]  # The two columns of each product.


@dataclass(frozen=True, eq=False)
class Lattice:
    points: Floats  # Of the sites.
    groups: Indices | None  # Each site's, if there are any; no two sites share one.
    times: Floats
    cells: Indices  # Of each row, counted site by site.
    origin: Floats  # About which the products are taken.
    # (sites, times, products): as `weighted_sums` packs them, so that the last counts the rows.
    sums: Floats
    # (times + 1, sites): each site's last visit before a time, and its first from that time on.
    before: Floats | None = None
    after: Floats | None = None

    @classmethod
    def of(
        cls, space: Space, columns: Floats, weights: Floats, intercept: bool, pairs: Pairs
    ) -> "Lattice | None":
        """Return None unless the rows fill much of a lattice that is small enough to hold."""
        n = len(columns)
        labels = place_numbers(space.points) if space.groups is None else space.groups
        site = pd.factorize(labels)[0]
        firsts = np.unique(site, return_index=True)[1]
        row_times = np.zeros(n) if space.times is None else space.times
        times, node = np.unique(row_times, return_inverse=True)
        cells, width = len(firsts) * len(times), len(pairs) + 1
        if (
            len(firsts) > min(n / _MIN_VISITS, _MAX_SITES)
            or cells > min(_CELLS_PER_ROW * n, _MAX_NUMBERS / width)
            or (space.points != space.points[firsts][site]).any()
        ):
            return None
        origin = np.median(columns, axis=0) * intercept
        origin[0] = 0
        cell, centred = site * len(times) + node, (columns - origin).T.copy()
        sums: Floats = np.empty((cells, width))
        for entry, (j, m) in enumerate(pairs):
            sums[:, entry] = np.bincount(cell, weights * centred[j] * centred[m], cells)
        sums[:, -1] = np.bincount(cell, minlength=cells)
        sums = sums.reshape(len(firsts), len(times), width)
        if space.groups is None:
            return cls(space.points[firsts], None, times, cell, origin, sums)
        visited, never = sums[:, :, -1].T > 0, np.full((1, len(firsts)), np.inf)
        earlier = np.vstack([-never, np.where(visited, times[:, None], -np.inf)])
        later = np.vstack([np.where(visited, times[:, None], np.inf), never])
        visits = np.maximum.accumulate(earlier), np.minimum.accumulate(later[::-1])[::-1]
        return cls(space.points[firsts], space.groups[firsts], times, cell, origin, sums, *visits)

    def kth_chords(self, points: Floats, k: int) -> Floats:
        """Return the chord to the k-th nearest row, and at least to the next place."""
        moved = np.append(True, np.diff(points, axis=0).any(axis=1))
        rows, places = self.sums[:, :, -1].sum(axis=1), points[moved]
        found, step = np.empty(len(places)), max(_BATCH // len(rows), 1)
        for start in range(0, len(places), step):
            chords = cdist(places[start : start + step], self.points)
            order = np.argsort(chords, axis=1)
            chords = np.take_along_axis(chords, order, axis=1)
            enough = (rows[order].cumsum(axis=1) >= k) & (chords > 0)
            found[start : start + step] = chords[range(len(chords)), enough.argmax(axis=1)]
        return found[np.cumsum(moved) - 1]
