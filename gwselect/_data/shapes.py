"""Geometries and their coordinate reference systems."""

from typing import Any

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._errors import require

DEGREES = "EPSG:4326"

_DATE_LINE_JUMP = 300  # An edge of more degrees than this goes the short way round.
_SAME_AREA = 0.01  # A repair that changes the area by less than this share is not needed.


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


def misfit(coords: Floats, geometry: Any) -> float:
    """Return the median distance from rows' coordinates to their own shapes' centroids."""
    shapely = require("shapely", "geo")
    with np.errstate(invalid="ignore"):
        gaps = np.hypot(*(coords - shapely.bounds(shapely.centroid(geometry))[:, :2]).T)
    known = gaps[np.isfinite(gaps)]
    return float(np.median(known)) if len(known) else np.inf


def centres(geometry: Any) -> tuple[Floats, Mask]:
    """Return the centroids, also of shapes that the date line cuts in two.

    Also mark the polygons that had to be repaired. Where an outline crosses itself, the loops'
    areas have opposite signs and nearly cancel, which can throw the centroid far outside.
    """
    shapely = require("shapely", "geo")
    shapes = np.array(geometry, dtype=object)
    cut, starts = np.empty(0, int), np.empty(0)
    if geometry.crs is not None and geometry.crs.is_geographic:
        west, _, east, _ = shapely.bounds(shapes).T
        cut = np.flatnonzero(east - west > 180)
        starts = np.where(west[cut] < 0, -180, 0)
        for row in cut:
            shapes[row] = _rejoined(shapes[row])
    repaired = (shapely.get_dimensions(shapes) == 2) & np.isfinite(shapely.area(shapes))
    repaired[repaired] = ~shapely.is_valid(shapes[repaired])
    valid = shapely.make_valid(shapes[repaired])
    # Most invalid outlines only touch themselves, which does no harm.
    harmed = ~np.isclose(shapely.area(valid), shapely.area(shapes[repaired]), _SAME_AREA, 0)
    repaired[repaired] = harmed
    shapes[repaired] = valid[harmed]
    found = shapely.bounds(shapely.centroid(shapes))[:, :2]
    found[cut, 0] = (found[cut, 0] - starts) % 360 + starts
    return found, repaired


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
