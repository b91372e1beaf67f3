"""A regular grid over the area that a fit covers."""

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, KDTree, QhullError

from gwselect._arrays import Floats, Mask
from gwselect._data.coordinates import Places
from gwselect._data.shapes import lie_on
from gwselect._errors import require
from gwselect._memory import check_memory

_KM_PER_DEGREE = 111.195
# By default a cell is kept if it lies within twice the 95% quantile of the nearest-neighbour
# distances from some point. Uniformly random points leave hardly a hole at that radius.
_SPACINGS, _SPACING_QUANTILE = 2, 0.95
_MIN_RADIUS = 0.015  # As a share of the map's longer side.
_BLOCK_CELLS = 2**15


def without_jump(longitudes: Floats) -> Floats:
    """Return longitudes that do not jump at the date line, or at Greenwich."""
    for low in (0, -180):
        shifted = (longitudes - low) % 360 + low
        before, after = (np.nanmax(each) - np.nanmin(each) for each in (longitudes, shifted))
        if after < before - 1:
            longitudes = shifted
    return longitudes


def covering_grid(places: Places, resolution: int, radius: float | None) -> pd.DataFrame:
    check_memory(10 * resolution**2, f"A grid of resolution {resolution:,}", "Use a coarser one.")
    coords, polygons = places.coords.copy(), None
    if places.longlat:
        coords[:, 0] = without_jump(coords[:, 0])
    low, high = coords.min(axis=0), coords.max(axis=0)
    if places.has_polygons and (coords == places.coords).all():
        shapely = require("shapely", "geo")
        shapes = places.geometry
        shapes = shapes.to_crs(places.known_crs) if places.known_crs and shapes.crs else shapes
        corners = shapes.total_bounds.reshape(2, 2)
        if (corners[0] <= low).all() and (high <= corners[1]).all() and lie_on(coords, shapes):
            polygons, (low, high) = shapely.STRtree(shapes), corners
    stretch = np.array([np.cos(np.radians(low[1] + high[1]) / 2) if places.longlat else 1, 1])
    step = ((high - low) * stretch).max() / resolution / stretch
    counts = np.maximum(np.round((high - low) / step), 1).astype(int)
    middle = (low + high) / 2
    axes = [middle[a] + step[a] * (np.arange(counts[a]) - (counts[a] - 1) / 2) for a in (0, 1)]
    grid = np.stack(np.meshgrid(*axes), axis=2).reshape(-1, 2)
    if polygons is not None:
        # As shapes, all the cells at once would take several times the memory of the grid.
        parts = np.split(grid, range(_BLOCK_CELLS, len(grid), _BLOCK_CELLS))
        hits = (polygons.query(shapely.points(part), "intersects")[0] for part in parts)
        grid = np.vstack([part[np.unique(hit)] for part, hit in zip(parts, hits, strict=True)])
    else:
        points, cells = (coords - low) / step, (grid - low) / step
        side = step[1] * (_KM_PER_DEGREE if places.longlat else 1)
        near = _near_points(points, cells, None if radius is None else radius / side, resolution)
        grid = grid[near & _near_hull(points, cells)]
    table = pd.DataFrame(places.in_named_units(grid), columns=list(places.axis_names))
    return table.iloc[:, ::-1] if places.latitude_first else table


def _near_points(points: Floats, cells: Floats, radius: float | None, resolution: int) -> Mask:
    """Mark the cells near a point, to leave out lakes and empty land. The unit is a cell's side."""
    tree = KDTree(np.unique(points, axis=0))
    if radius is None:
        spacing = np.quantile(tree.query(tree.data, 2)[0][:, 1], _SPACING_QUANTILE)
        radius = max(_SPACINGS * float(spacing), _MIN_RADIUS * resolution, 1)
    return tree.query(cells)[0] <= radius


def _near_hull(points: Floats, cells: Floats) -> Mask:
    """Mark the cells inside the points' convex hull, or within half a cell of its sides."""
    inside = np.ones(len(cells), bool)
    try:
        sides = ConvexHull(points).equations
    except QhullError:  # The points lie on a line.
        return inside
    for side in sides:
        inside &= cells @ side[:2] + side[2] <= 0.5
    return inside
