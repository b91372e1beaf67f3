"""Geometries and their coordinate reference systems."""

from typing import Any

import numpy as np

from gwselect._arrays import Floats
from gwselect._errors import require

DEGREES = "EPSG:4326"

_DATE_LINE_JUMP = 300  # An edge of more degrees than this goes the short way round.


def geometry_of(table: Any) -> Any:
    """Return the GeoPandas array of a table or a column, or None."""
    if getattr(getattr(table, "dtype", None), "name", "") == "geometry":
        return getattr(table, "array", table)
    name = getattr(table, "active_geometry_name", None)
    return table[name].array if name is not None and name in table else None


def in_degrees(crs: Any) -> bool:
    """Whether a CRS counts degrees from Greenwich and the equator; some count grads from Paris."""
    return bool(
        crs.is_geographic
        and not crs.is_derived
        and np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180)
        and not crs.prime_meridian.longitude
    )


def reprojected(coords: Floats, source: str, target: str) -> Floats:
    transformer = require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
    moved = np.column_stack(transformer.transform(*coords.T.tolist()))
    return np.where(np.isfinite(moved), moved, np.nan)


def lie_on(coords: Floats, geometry: Any) -> bool:
    """Whether most rows' coordinates fall on their own shapes, and so share their CRS."""
    bounds = geometry.bounds
    with np.errstate(over="ignore"):
        gaps = np.maximum(bounds[:, :2] - coords, coords - bounds[:, 2:]).max(axis=1)
    known = ~np.isnan(gaps)
    if not known.any():
        return False
    size = np.ptp(bounds[known].reshape(-1, 2), axis=0).max()
    return bool(np.mean(gaps[known] <= 0.02 * size) > 0.5)


def centres(geometry: Any) -> Floats:
    """Return the centroids, also of shapes that the date line cuts in two."""
    shapely = require("shapely", "geo")
    shapes = np.array(geometry, dtype=object)
    found = shapely.bounds(shapely.centroid(shapes))[:, :2]
    if geometry.crs is not None and geometry.crs.is_geographic:
        west, _, east, _ = shapely.bounds(shapes).T
        for row in np.flatnonzero(east - west > 180):
            centre = _rejoined(shapes[row]).centroid
            start = -180 if west[row] < 0 else 0
            found[row] = (centre.x - start) % 360 + start, centre.y
    return found


def _rejoined(shape: Any) -> Any:
    """Move parts of a shape by a full turn, if that brings them closer together."""
    shapely = require("shapely", "geo")
    parts = shapely.get_parts(shape)
    for i, part in enumerate(parts):
        steps = np.abs(np.diff(shapely.get_coordinates(getattr(part, "exterior", part))[:, 0]))
        jumps = np.sum((steps > _DATE_LINE_JUMP) & (steps < 360))
        # A ring that jumps just once goes round a pole.
        if jumps and (jumps % 2 == 0 or part.geom_type != "Polygon"):
            parts[i] = _shifted_east(part, (part.bounds[0] + part.bounds[2]) / 2)
    west, _, east, _ = shapely.bounds(parts).T
    order = np.argsort(west)
    gaps = west[order][1:] - np.maximum.accumulate(east[order])[:-1]
    whole = shapely.geometrycollections(parts)
    if len(gaps) and np.nanmax(gaps, initial=0) > 360 - (np.nanmax(east) - np.nanmin(west)):
        return _shifted_east(whole, west[order][1 + np.nanargmax(gaps)])
    return whole


def _shifted_east(shape: Any, meridian: float) -> Any:
    """Add a full turn to the vertices west of a meridian."""
    return require("shapely", "geo").transform(
        shape, lambda xy: xy + np.outer(xy[:, 0] < meridian, [360, 0])
    )
