"""The marks that stand for places: polygons, the cells of a grid, or points."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection, PolyCollection
from matplotlib.path import Path
from scipy.spatial import KDTree

from gwselect._arrays import Floats, Mask
from gwselect._data.coordinates import Places
from gwselect._data.grid import without_jump
from gwselect._errors import require
from gwselect._plots.outline import lines_of

_RASTER_FROM = 5000  # Marks; more would bloat a vector file.
_MAX_WIDENING = 1.6  # Of a map, to show its whole outline.


class Shapes(NamedTuple):
    centres: Floats
    corners: Floats  # Lower left, upper right.
    aspect: float
    outlines: list[Path] | None
    cell: Floats | None
    degrees: bool
    spacing: float  # The usual distance from a point to the next, in units of x.

    @classmethod
    def of(cls, places: Places) -> "Shapes":
        places.check_mapped("A map")
        centres, outlines, cell, degrees = places.coords.copy(), None, None, places.longlat
        if places.has_polygons:
            degrees = bool(places.geometry.crs and places.geometry.crs.is_geographic)
            extent, outlines = _outlines(places.geometry, degrees)
        else:
            if degrees:
                centres[:, 0] = without_jump(centres[:, 0])
            extent = centres[~np.isnan(centres).any(axis=1)]
            cell = _cell(extent)
        corners = np.array([extent.min(axis=0), extent.max(axis=0)])
        latitude = min(abs(corners[:, 1].mean()), 80)
        aspect = 1 / np.cos(np.radians(latitude)) if degrees else 1.0
        size = max((corners[1] - corners[0]).max(), 1e-9 * np.abs(corners).max()) or 1.0
        margin = size * (0.04 if outlines is None else 0.01) if cell is None else cell / 2
        corners = corners + np.array([[-1], [1]]) * margin
        spacing = _spacing(extent * (1, aspect)) if outlines is None and cell is None else 0.0
        return cls(centres, corners, aspect, outlines, cell, degrees, spacing)

    def borders(self, outline: Any, places: Places) -> list[Floats]:
        """Return the lines of an outline as this map draws them."""
        if outline is None:
            return []
        lines = lines_of(outline, places.geometry.crs if places.has_polygons else places.known_crs)
        if self.degrees:  # To the same side of the date line.
            for line in lines:
                line[:, 0] += 360 * np.round((self.corners[:, 0].mean() - line[:, 0].mean()) / 360)
        low, high = self.corners
        boxes = ((line.min(axis=0), line.max(axis=0)) for line in lines)
        if not any((upper >= low).all() and (lower <= high).all() for lower, upper in boxes):
            hint = " The fit's CRS is not known, so give it in the fit's coordinates."
            raise ValueError(f"The outline lies off the map.{'' if places.known_crs else hint}")
        return lines

    def widened(self, lines: list[Floats]) -> "Shapes":
        """Take in the lines, unless they cover far more than the map."""
        vertices = np.vstack([self.corners, *lines])
        low, high = vertices.min(axis=0), vertices.max(axis=0)
        if not lines or (high - low > _MAX_WIDENING * np.ptp(self.corners, axis=0)).any():
            return self
        return self._replace(corners=np.array([low, high]) + np.outer([-0.01, 0.01], high - low))

    @property
    def proportion(self) -> float:
        """The map's height over its width."""
        width, height = self.corners[1] - self.corners[0]
        return float(height * self.aspect / width)

    @property
    def are_points(self) -> bool:
        return self.outlines is None and self.cell is None

    def _diameter(self, ax: Axes) -> float:
        """Return a dot's size in points: neighbours nearly touch, unless they are crowded."""
        box, figure = ax.get_position(original=True), ax.figure
        width, height = box.width * figure.bbox.width, box.height * figure.bbox.height
        width = min(width, height / self.proportion) * (72 / figure.dpi)
        nearly_touching = 0.95 * self.spacing * width / np.ptp(self.corners[:, 0])
        evenly_spread = width * np.sqrt(self.proportion / len(self.centres))
        return float(np.clip(max(nearly_touching, 0.75 * evenly_spread), 0.6, width / 16))

    def draw(self, ax: Axes, rows: Mask, shrink: float = 1.0, **style: Any) -> Collection:
        total = len(self.centres)
        style.setdefault("linewidths", float(np.clip(4 / np.sqrt(total), 0, 0.4)))
        pale = "edgecolors" in style  # Such dots show by their edges alone.
        style.setdefault("edgecolors", "0.35")
        style["rasterized"] = total >= _RASTER_FROM
        if self.are_points:
            if pale or total >= _RASTER_FROM:
                style["linewidths"] = 0.3 * pale
            size = self._diameter(ax) ** 2 * shrink
            return ax.scatter(self.centres[rows, 0], self.centres[rows, 1], s=size, **style)
        if self.outlines is not None:
            paths = [self.outlines[i] for i in np.flatnonzero(rows)]
            marks: Collection = PathCollection(paths, **style)
        else:
            square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * self.cell / 2
            style |= {"linewidths": 0, "antialiaseds": False}
            marks = PolyCollection(self.centres[rows, None] + square, **style)
        return ax.add_collection(marks, autolim=False)


def _spacing(points: Floats) -> float:
    some = points[:: len(points) // 2000 + 1]
    return float(np.median(KDTree(points).query(some, 2)[0][:, 1])) if len(points) > 1 else 0.0


def _outlines(geometry: Any, degrees: bool) -> tuple[Floats, list[Path]]:
    """Return all vertices, and a path with its holes for each shape."""
    shapely = require("shapely", "geo")
    # Holes show only if they wind against their shell.
    normalised = shapely.normalize(np.array(geometry, object))
    parts, owner = shapely.get_parts(normalised, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    if degrees:
        vertices[:, 0] = without_jump(vertices[:, 0])
    codes = np.where(np.diff(ring, prepend=-1), Path.MOVETO, Path.LINETO)
    cuts = np.searchsorted(owner[part[ring]], np.arange(1, len(geometry)))
    return vertices, list(map(Path, np.split(vertices, cuts), np.split(codes, cuts)))


def _cell(points: Floats) -> Floats | None:
    """Return the size of a cell if the points fill much of a regular grid."""
    steps, cells = [], 1.0
    for values in points.T:
        gaps = np.diff(np.unique(values))
        if len(gaps) < 4 or np.abs(gaps / gaps.min() - np.round(gaps / gaps.min())).max() > 1e-3:
            return None
        steps.append(gaps.min())
        cells *= gaps.sum() / gaps.min() + 1
    return np.array(steps) if len(points) > 0.15 * cells else None
