"""The places, halved again and again into compact groups of equal size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._space.geometry import EARTH_RADIUS, Space, compass

_TIE = 1e-6  # Keeps rounding from choosing between two axes of the same spread.


@dataclass(frozen=True, eq=False)
class Halving:
    """The groups depend neither on the coordinates' units and origin, nor on the rows' order."""

    places: Floats  # The distinct points, with each group's in a run.
    place_of: Indices  # Of each row.

    @classmethod
    def of(cls, space: Space) -> "Halving":
        axes = _upright(space.points) if space.longlat else space.points[:, :2]
        order = np.lexsort(axes.T)
        fresh = np.append(True, np.diff(axes[order], axis=0).any(axis=1))
        firsts, place_of = order[fresh], np.empty(len(order), np.int64)
        moves = _halved(axes[firsts])
        place_of[order] = np.argsort(moves)[np.cumsum(fresh) - 1]
        return cls(space.points[firsts[moves]], place_of)

    @property
    def depth(self) -> int:
        """How often the places can be halved before a group would be empty."""
        return len(self.places).bit_length() - 1

    def starts(self, depth: int) -> Indices:
        """Return where each group's places start; past the last depth each place is a group."""
        count = len(self.places)
        return _starts(count, depth) if depth <= self.depth else np.arange(count + 1)

    def centres(self, depth: int) -> Floats:
        starts = self.starts(depth)
        return np.add.reduceat(self.places, starts[:-1]) / np.diff(starts)[:, None]

    def group_of(self, depth: int) -> Indices:
        """Return each row's group."""
        sizes = np.diff(self.starts(depth))
        return np.repeat(np.arange(len(sizes)), sizes)[self.place_of]

    @cached_property
    def order(self) -> Indices:
        """The rows, group by group."""
        return np.argsort(self.place_of, kind="stable")


def _starts(count: int, depth: int) -> Indices:
    return np.arange(2**depth + 1) * count >> depth


def _halved(axes: Floats) -> Indices:
    """Return the order in which each group lies on one side of its parent's widest axis."""
    count, order = len(axes), np.arange(len(axes))
    axes = axes - axes.mean(axis=0)
    ranks = np.argsort(np.argsort(axes, axis=0, kind="stable"), axis=0)
    for depth in range((count - 1).bit_length()):
        starts = _starts(count, depth)
        group = np.repeat(np.arange(2**depth), np.diff(starts))
        own = axes[order]
        own -= (np.add.reduceat(own, starts[:-1]) / np.diff(starts)[:, None])[group]
        spreads = np.add.reduceat(own**2, starts[:-1]) * (1 + _TIE * np.arange(axes.shape[1]))
        order = order[np.argsort(group * count + ranks[order, spreads.argmax(axis=1)[group]])]
    return order


def _upright(points: Floats) -> Floats:
    """Turn the globe so that the axes point east, north and up at the middle of the places."""
    middle = points.mean(axis=0, keepdims=True)
    if np.linalg.norm(middle) > 1e-6 * EARTH_RADIUS:
        up = middle / np.linalg.norm(middle)
        points = points @ np.vstack([compass(up * EARTH_RADIUS, True)[0], up]).T
    return np.round(points, 6)  # To a millimetre, so that ties stay ties.
