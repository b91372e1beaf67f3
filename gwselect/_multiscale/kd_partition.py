"""A balanced k-d partition of the distinct places.

Each cell is split at its median, across the axis along which its places have the largest variance.
Depth d thus has 2^d compact cells of equal size.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._space.geometry import EARTH_RADIUS, Space, compass

_TIE = 1e-6  # Keeps rounding from choosing between two axes of the same variance.


@dataclass(frozen=True, eq=False)
class KDPartition:
    """The cells depend neither on the coordinates' units and origin, nor on the rows' order."""

    places: Floats  # The distinct points, with each cell's in a run.
    place_of: Indices  # Of each row.

    @classmethod
    def of(cls, space: Space) -> "KDPartition":
        axes = _upright(space.points) if space.longlat else space.points[:, :2]
        order = np.lexsort(axes.T)
        fresh = np.append(True, np.diff(axes[order], axis=0).any(axis=1))
        firsts, place_of = order[fresh], np.empty(len(order), np.int64)
        moves = _sorted_by_cell(axes[firsts])
        place_of[order] = np.argsort(moves)[np.cumsum(fresh) - 1]
        return cls(space.points[firsts[moves]], place_of)

    @property
    def depth(self) -> int:
        """How often the places can be split before a cell would be empty."""
        return len(self.places).bit_length() - 1

    def starts(self, depth: int) -> Indices:
        """Return where each cell's places start; past the last depth each place is a cell."""
        count = len(self.places)
        return _starts(count, depth) if depth <= self.depth else np.arange(count + 1)

    def centres(self, depth: int) -> Floats:
        starts = self.starts(depth)
        return np.add.reduceat(self.places, starts[:-1]) / np.diff(starts)[:, None]

    def cell_of(self, depth: int) -> Indices:
        """Return each row's cell."""
        sizes = np.diff(self.starts(depth))
        return np.repeat(np.arange(len(sizes)), sizes)[self.place_of]

    @cached_property
    def order(self) -> Indices:
        """The rows, cell by cell."""
        return np.argsort(self.place_of, kind="stable")


def _starts(count: int, depth: int) -> Indices:
    return np.arange(2**depth + 1) * count >> depth


def _sorted_by_cell(axes: Floats) -> Indices:
    """Return the order in which each cell lies on one side of its parent's widest axis."""
    count, order = len(axes), np.arange(len(axes))
    axes = axes - axes.mean(axis=0)
    ranks = np.argsort(np.argsort(axes, axis=0, kind="stable"), axis=0)
    for depth in range((count - 1).bit_length()):
        starts = _starts(count, depth)
        cell = np.repeat(np.arange(2**depth), np.diff(starts))
        own = axes[order]
        own -= (np.add.reduceat(own, starts[:-1]) / np.diff(starts)[:, None])[cell]
        variances = np.add.reduceat(own**2, starts[:-1]) * (1 + _TIE * np.arange(axes.shape[1]))
        order = order[np.argsort(cell * count + ranks[order, variances.argmax(axis=1)[cell]])]
    return order


def _upright(points: Floats) -> Floats:
    """Turn the globe so that the axes point east, north and up at the middle of the places."""
    middle = points.mean(axis=0, keepdims=True)
    if np.linalg.norm(middle) > 1e-6 * EARTH_RADIUS:
        up = middle / np.linalg.norm(middle)
        points = points @ np.vstack([compass(up * EARTH_RADIUS, True)[0], up]).T
    return np.round(points, 6)  # To a millimetre, so that ties stay ties.
