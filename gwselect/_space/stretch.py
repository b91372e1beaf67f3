"""Geometric anisotropy: one linear stretch of the map, with determinant 1.

With l the unit vector along the long axis, and s the one across it, a place u moves to

    A u = (l'u) l / √ratio + (s'u) s √ratio.

A circle on the stretched map is thus an ellipse of the same area on the true one, and its radius is
the geometric mean of the ellipse's semi-axes (Chilès and Delfiner 2012). Longitude and latitude are
stretched in the azimuthal equidistant projection about the places' centre, and put back on the
sphere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats

MAX_RATIO = 1000.0  # Beyond it a map is a line, and the ratio more likely a slip.
# In degrees of arc from the centre. At 40° the projection itself stretches the map by 9%, and
# north has turned so far that one angle means little. Past 120° the far side closes in again.
_MAX_ARC, _MAX_STRETCHED_ARC = 40.0, 120.0


class Anisotropy(NamedTuple):
    """The long axis, along which things change slowest, and how long it is."""

    angle: float  # Degrees clockwise from north, in [0, 180).
    ratio: float  # The long axis over the short one.

    @classmethod
    def of(cls, angle: float, ratio: float) -> "Anisotropy":
        # The first remainder of a tiny negative angle rounds to 180.
        return cls(float(angle) % 180 % 180, float(ratio))


@dataclass(frozen=True, eq=False)
class Projection:
    """Between points and a plane whose axes are east and north.

    Products are written out, because BLAS may round equal rows differently, and so split a place.
    """

    axes: Floats | None = None  # East, north and up at the centre; None if the map is planar.
    radius: float = 1.0  # Of the sphere.

    @classmethod
    def about(cls, points: Floats, longlat: bool) -> "Projection":
        """Centre the projection on the points; raise if they span too much of the globe."""
        if not longlat:
            return cls()
        x, y, z = np.sort(points, axis=0).mean(axis=0)  # Sorted, to round alike in any row order.
        lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        radius = float(np.linalg.norm(points, axis=1).max())
        projection = cls(np.array([east, np.cross(up, east), up]), radius)
        if (arc := projection.arc(points)) > _MAX_ARC:
            raise ValueError(
                "With longitude and latitude, anisotropy needs a regional map, over which north is "
                f"roughly the same direction everywhere. These places lie up to {arc:.0f}° from "
                f"their centre; the limit is {_MAX_ARC:.0f}°. Project the coordinates onto a "
                "plane first."
            )
        return projection

    def arc(self, points: Floats) -> float:
        """Return the degrees from the centre to the furthest point on the sphere."""
        return float(np.degrees(np.hypot(*self.to_plane(points).T).max() / self.radius))

    def to_plane(self, points: Floats) -> Floats:
        if self.axes is None:
            return points[:, :2]
        x, y, z = points.T
        east, north, up = (a * x + b * y + c * z for a, b, c in self.axes)
        arc, bearing = np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
        return self.radius * np.column_stack([arc * np.sin(bearing), arc * np.cos(bearing)])

    def to_points(self, plane: Floats) -> Floats:
        points = np.zeros((len(plane), 3), order="F")
        if self.axes is None:
            points[:, :2] = plane
            return points
        # A remote new place stops at the antipode, and does not come round to the data again.
        arc, bearing = np.minimum(np.hypot(*plane.T) / self.radius, np.pi), np.arctan2(*plane.T)
        parts = np.sin(arc) * np.sin(bearing), np.sin(arc) * np.cos(bearing), np.cos(arc)
        for part, axis in zip(parts, self.axes, strict=True):
            points += self.radius * part[:, None] * axis
        return points


@dataclass(frozen=True, eq=False)
class Stretch:
    """An anisotropy, tied to the map of one fit."""

    anisotropy: Anisotropy
    estimated: bool
    projection: Projection

    @classmethod
    def of(
        cls, anisotropy: Anisotropy, estimated: bool, points: Floats, longlat: bool
    ) -> "Stretch":
        """`points` are the observations' on the true map."""
        stretch = cls(anisotropy, estimated, Projection.about(points, longlat))
        if longlat and stretch.projection.arc(stretch.apply(points)) > _MAX_STRETCHED_ARC:
            raise ValueError(
                f"An anisotropy ratio of {anisotropy.ratio:g} is too large for these longitudes "
                "and latitudes: rescaling the map by it would wrap the places around the globe. "
                "Use a smaller ratio, or project the coordinates onto a plane first."
            )
        return stretch

    @property
    def parameters(self) -> int:
        """How many were estimated. Like a column that is not selected, a ratio of 1 costs none."""
        return 2 * (self.estimated and self.anisotropy.ratio > 1)

    def apply(self, points: Floats) -> Floats:
        """Move points from the true map to the stretched one."""
        angle, ratio = self.anisotropy
        if ratio == 1:
            return points
        sin, cos, root = np.sin(np.radians(angle)), np.cos(np.radians(angle)), np.sqrt(ratio)
        x, y = self.projection.to_plane(points).T
        along, across = (sin * x + cos * y) / root, (cos * x - sin * y) * root
        plane = np.column_stack([sin * along + cos * across, cos * along - sin * across])
        return self.projection.to_points(plane)
