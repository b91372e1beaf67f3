"""Places as points in three dimensions, sorted into an implicit k-d tree (Bentley 1975).

Planar places have z = 0. Longitude and latitude go on a sphere, where the straight-line (chord)
distance orders neighbours just as the great-circle distance does. An array of points is always
shaped (n, 3), a row per point.

The tree is implicit in that it has no pointers: the rows are sorted so that each aligned run of 2ʲ
rows is a node. That order is called *tree order* throughout the package.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._space.stretch import Stretch

EARTH_RADIUS = 6371.0088
LEAF = 16  # Targets that share one list of candidate neighbours.
CHUNK = 64  # Observations that share one bounding box.


def embed(coords: Floats, longlat: bool) -> Floats:
    """Turn (n, 2) coordinates into points."""
    points = np.zeros((len(coords), 3), order="F")
    if not longlat:
        points[:, :2] = coords
        return points
    # Rounding makes 350.1 and -9.9 the very same place.
    lon = np.radians(np.round(coords[:, 0] % 360, 11) % 360)
    lat = np.radians(coords[:, 1])
    ring = np.where(np.abs(coords[:, 1]) == 90, 0.0, np.cos(lat))
    points.T[:] = ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)
    return points * EARTH_RADIUS


def chord_to_distance(chord: Floats, longlat: bool) -> Floats:
    """Convert straight-line distances between points to distances on the map."""
    if not longlat:
        return chord
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))


def compass(points: Floats, longlat: bool) -> Floats:
    """Return the unit vectors east and north at each point, shaped (n, 2, 3)."""
    axes = np.zeros((len(points), 2, 3))
    if not longlat:
        axes[:, 0, 0] = axes[:, 1, 1] = 1
        return axes
    lon = np.arctan2(points[:, 1], points[:, 0])
    axes[:, 0, 0], axes[:, 0, 1] = -np.sin(lon), np.cos(lon)
    axes[:, 1] = np.cross(points / EARTH_RADIUS, axes[:, 0])
    return axes


def tree_order(points: Floats, ties: Sequence[Floats] = (), times: Floats | None = None) -> Indices:
    """Order points so that every aligned run of 2**j of them is a node of a KD-tree.

    The order depends on the points alone, not on how they arrived; the keys in `ties`
    settle it among points that coincide. With `times`, those come in order of time.
    """
    axes = points.T if points[:, 2].any() else points.T[:2]
    order = np.argsort(axes[0])
    if (np.diff(axes[0][order]) == 0).any():
        order = np.lexsort(axes[::-1])
        if ties and (np.diff(axes[:, order]) == 0).all(axis=0).any():
            order = np.lexsort([*ties, *axes[::-1]])
    axes = axes.take(order, axis=1)
    n = len(order)
    size = 1 << max(n - 1, 0).bit_length()
    while size > LEAF:
        whole = n // size * size
        moves = np.arange(n)
        if whole:
            moves[:whole] = _split_nodes(axes[:, :whole].reshape(len(axes), -1, size), size // 2)
        if n - whole > size // 2:
            moves[whole:] = whole + _split_nodes(axes[:, None, whole:], size // 2)
        order, axes = order[moves], axes.take(moves, axis=1)
        size //= 2
    return order if times is None else _in_time_order(order, points, times)


def _in_time_order(order: Indices, points: Floats, times: Floats) -> Indices:
    """Sort each place's rows by time, within the positions that a tree order gave them."""
    places = place_numbers(points[order])
    out = np.empty_like(order)
    out[np.argsort(places, kind="stable")] = order[np.lexsort([times[order], places])]
    return out


def place_numbers(points: Floats) -> Indices:
    """Number the distinct points from 0, as `np.unique` by rows does, but much faster."""
    order, numbers = np.lexsort(points.T[::-1]), np.zeros(len(points), np.intp)
    numbers[order[1:]] = np.diff(points[order], axis=0).any(axis=1).cumsum()
    return numbers


def _split_nodes(nodes: Floats, left: int) -> Indices:
    """Return the permutation that splits each node across its widest axis, `left` points first.

    `nodes` is shaped (axes, nodes, points).
    """
    count, size = nodes.shape[1:]
    widest = np.ptp(nodes, axis=2).argmax(axis=0)
    moves = np.argpartition(nodes[widest, np.arange(count)], left, axis=1)
    return (moves + size * np.arange(count)[:, None]).ravel()


@dataclass(frozen=True)
class Space:
    """The observations' points in tree order, with a bounding box per chunk of them."""

    points: Floats  # Each axis is contiguous in memory, where vector instructions can reach it.
    boxes: Floats  # (chunks, 6): the three lower bounds, then the three upper bounds.
    longlat: bool
    # Each of these is None unless the user gave it.
    times: Floats | None = None
    groups: Indices | None = None
    distances: Any = None  # If given, they replace the distances between the points.
    past_only: bool = False
    origin: float = np.inf  # With `past_only`, the last time that a summary of all the map may use.
    stretch: Stretch | None = None  # What has moved the points from the true map.

    @classmethod
    def of(cls, points: Floats, longlat: bool, **others: Any) -> "Space":
        starts = np.arange(0, len(points), CHUNK)
        bounds = [extreme.reduceat(points, starts) for extreme in (np.minimum, np.maximum)]
        return cls(np.asfortranarray(points), np.hstack(bounds).copy(), longlat, **others)

    @property
    def known(self) -> Mask:
        """Which rows are no later than the origin."""
        return np.ones(len(self.points), bool) if self.times is None else self.times <= self.origin

    @cached_property
    def instants(self) -> Floats:
        """The distinct times."""
        return np.unique(required(self.times))

    @cached_property
    def periods(self) -> Floats:
        """Each chunk's first and last time."""
        times = required(self.times)
        starts = np.arange(0, len(times), CHUNK)
        return np.column_stack([end.reduceat(times, starts) for end in (np.minimum, np.maximum)])

    @cached_property
    def diameter(self) -> float:
        """An upper bound on the distance between two observations."""
        if self.distances is not None:
            return float(self.distances.kth(len(self.points)).max())
        sides = self.boxes[:, 3:].max(axis=0) - self.boxes[:, :3].min(axis=0)
        return float(chord_to_distance(np.sqrt(sides @ sides), self.longlat))

    @cached_property
    def _places(self) -> tuple[KDTree, Indices]:
        places, rows = np.unique(self.points, axis=0, return_index=True)
        return KDTree(places), rows

    def distances_from(self, points: Floats) -> Floats:
        """Return the distance on the map from each of a few points to every observation."""
        return chord_to_distance(cdist(points, self.points), self.longlat)

    def chord_to_next_place(self, points: Floats) -> Floats:
        """Return the distance from observed points to the nearest different place."""
        return self._places[0].query(points, k=2)[0][:, 1]

    def nearest_row(self, points: Floats) -> Indices:
        """Return the observation nearest to each point."""
        tree, rows = self._places
        return rows[tree.query(points)[1]]
