"""Where a raster's cells lie, in the coordinates of a fit."""

from typing import Any

import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.coordinates import (
    Places,
    are_lon_lat,
    check_degrees,
    could_be_degrees,
    is_named,
)
from gwselect._data.new_places import UNKNOWN_PLANE
from gwselect._data.raster_axes import is_rotated
from gwselect._data.rasters import Raster
from gwselect._data.shapes import DEGREES, reprojected

_EAST, _NORTH = {"x", "east", "easting"}, {"y", "north", "northing"}


def cell_coords(raster: Raster, cells: pd.DataFrame, coords: Any, fitted: Places) -> Any:
    """Return the `coords` argument with which to predict at a raster's cells.

    That is their places in the fit's coordinate system, unless layers of the raster hold the
    coordinates. If both CRSs are known, they decide, whatever the layers and axes are called.
    """
    by_crs = raster.crs is not None and fitted.known_crs is not None and raster.x is not None
    if coords is None and not by_crs and _has_own_columns(raster, fitted):
        return None
    if not raster.are_axes(coords):
        return coords
    points = _in_system(raster, cells[[raster.x, raster.y]].to_numpy(float), fitted)
    if fitted.known_crs is None and _is_north_first(raster, coords, fitted):
        points = points[:, ::-1].copy()
    places = Places(
        cells.index, points, fitted.longlat, fitted.names, fitted.crs, given_crs=fitted.given_crs
    )
    check_degrees(places, "the fit is in degrees; give the raster its CRS, by rio.write_crs")
    return places


def _has_own_columns(raster: Raster, fitted: Places) -> bool:
    """Whether the fit's coordinates are there by name, beside any axes."""
    if fitted.names is None:
        return False
    return raster.x is None or len({*raster.columns(fitted.names)} - {raster.x, raster.y}) == 2


def _in_system(raster: Raster, points: Floats, fitted: Places) -> Floats:
    own, wanted = raster.crs, fitted.known_crs
    if own is not None and wanted is not None:
        same = own.equals(wanted, ignore_axis_order=True)
        return points if same else reprojected(points, own.to_wkt(), wanted)
    if wanted is not None and is_rotated(raster.dataset[raster.x]):
        raise ValueError(
            "The raster's axes are those of a rotated pole, but it has no grid mapping. Open it "
            'with decode_coords="all", or give it a CRS by rio.write_crs.'
        )
    degrees = are_lon_lat(raster.x, raster.y) if own is None else own.is_geographic
    if not degrees or fitted.longlat:
        return points
    if wanted is not None:
        return reprojected(points, DEGREES, wanted)
    if not could_be_degrees(fitted.coords):
        raise ValueError(UNKNOWN_PLANE)
    return points


def _is_north_first(raster: Raster, coords: Any, fitted: Places) -> bool:
    """Whether the fit has northing first: planar axes of unknown CRS stay in the order given."""
    if fitted.latitude_first:  # Its axes were swapped when it was fitted.
        return False
    if coords is not None:
        return bool(coords[0] == raster.y)
    first, second = fitted.headings or fitted.axis_names
    by_name = is_named(first, _NORTH) and is_named(second, _EAST)
    return by_name or (first, second) == (raster.y, raster.x)
