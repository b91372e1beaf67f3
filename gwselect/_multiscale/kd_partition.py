"""A balanced k-d partition of the distinct places.

Each cell is split at its median, across the axis along which its places have the largest variance.
Depth d thus has 2^d compact cells of equal size. The axes are the places' own principal axes, so
that the cells turn with the map.
"""

from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._space.geometry import EARTH_RADIUS, Space, compass

_TIE = 1e-6  # Keeps rounding from choosing between two axes of the same variance.
_TILT = 1e-5  # In radians. It keeps rounding from ordering the places in one row of a grid.
_SYMMETRIC = 1e-7  # A relative moment of the places that is no more than rounding.
_MOST_SIDES = 8  # Of the regular polygons whose orientation is found.


@dataclass(frozen=True, eq=False)
class KDPartition:
    """The cells depend neither on the coordinates' units, origin and axes, nor on row order."""

    places: Floats  # The distinct points, with each cell's in a run.
    place_of: Indices  # Of each row.
    order: Indices  # The rows, cell by cell.
    diagonal: float  # Of the box around the places, along the partition's own axes.

    @classmethod
    def of(cls, space: Space, marks: Floats | None = None, turned: bool = True) -> "KDPartition":
        """Unless it is `turned`, the partition keeps the axes of the coordinates.

        `marks`, a number for each row, tell apart the sides of a symmetric map.
        """
        axes = _upright(space.points) if space.longlat else space.points[:, :2]
        order = np.lexsort(axes.T)
        fresh = np.append(True, np.diff(axes[order], axis=0).any(axis=1))
        firsts, place_of = order[fresh], np.empty(len(order), np.int64)
        axes = (_turned(axes, firsts, marks) if turned else axes)[firsts]
        moves, diagonal = _sorted_by_cell(axes), float(np.linalg.norm(np.ptp(axes, axis=0)))
        place_of[order] = np.argsort(moves)[np.cumsum(fresh) - 1]
        return cls(
            space.points[firsts[moves]], place_of, np.argsort(place_of, kind="stable"), diagonal
        )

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


def _turned(axes: Floats, places: Indices, marks: Floats | None) -> Floats:
    """Turn and mirror the map into a position that depends on the places alone.

    As complex numbers z about their centre, the places have the moments Σ zᵏ. The second gives the
    principal axis. On a square grid it vanishes, and the fourth gives the direction of the sides.
    """
    centred = axes - axes[places].mean(axis=0)
    z = centred[:, 0] + 1j * centred[:, 1]
    unit = np.sqrt(np.mean(np.abs(z[places]) ** 2)) or 1.0
    z, own = z / unit, z[places] / unit
    for sides in range(2, _MOST_SIDES + 1):
        moment = np.sum(own**sides) * (1 if sides == 2 else -1)
        if abs(moment) > _SYMMETRIC * np.sum(np.abs(own) ** sides):
            break
    turns = np.exp(-1j * (np.angle(moment) + 2 * np.pi * np.arange(sides)) / sides)
    positions = [(turn, mirror) for turn in turns for mirror in (np.asarray, np.conj)]

    def skew(points: Floats, weights: Floats | float) -> Floats:
        """Score each position left, by a function that has no symmetry of its own."""
        moved = (mirror(turn * points) for turn, mirror in positions)
        return np.array([np.mean(weights * np.tanh(w.real + 0.6 * w.imag + 0.3)) for w in moved])

    scores = skew(own, 1.0)
    positions = [positions[i] for i in np.flatnonzero(scores > scores.max() - _SYMMETRIC**1.5)]
    turn, mirror = positions[0 if marks is None or not positions[1:] else skew(z, marks).argmax()]
    z = mirror(turn * z) * unit * np.exp(1j * _TILT)
    return np.column_stack([z.real, z.imag, centred[:, 2:]])


def _upright(points: Floats) -> Floats:
    """Turn the globe so that the axes point east, north and up at the middle of the places."""
    middle = points.mean(axis=0, keepdims=True)
    if np.linalg.norm(middle) > 1e-6 * EARTH_RADIUS:
        up = middle / np.linalg.norm(middle)
        points = points @ np.vstack([compass(up * EARTH_RADIUS, True)[0], up]).T
    return np.round(points, 6)  # To a millimetre, so that ties stay ties.
