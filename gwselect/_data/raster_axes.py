"""Finds a raster's axes and their CRS, by the CF conventions or else by their names."""

import re
from collections.abc import Hashable
from contextlib import suppress
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from gwselect._data.coordinates import are_lon_lat
from gwselect._data.shapes import DEGREES
from gwselect._errors import require

Pair = tuple[Hashable | None, Hashable | None]

_NAMES = {("xc", "yc"), ("x", "y"), ("easting", "northing"), ("east", "north")}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|foot|feet|international_f(oo|ee)t": 0.3048,
    r"us[ _-](survey[ _])?f(oo|ee)?t|f(oo|ee)?t_?us": 1200 / 3937,
}
_LARGEST_COORDINATE = 1e8  # In metres; no projection has any beyond it.


class Axes(NamedTuple):
    x: Hashable | None  # The coordinates that run east and north, if they are known.
    y: Hashable | None
    crs: Any  # Theirs, as pyproj has it; or None.
    grid_crs: Any  # That of the dimensions, which differs if x and y are auxiliary coordinates.

    @classmethod
    def of(cls, given: Any) -> "Axes":
        pyproj, errors = require("pyproj", "raster"), require("rioxarray.exceptions", "raster")
        try:
            crs = pyproj.CRS(given.rio.crs.to_wkt()) if given.rio.crs else None
        except errors.RioXarrayError as error:
            raise ValueError(f"The raster's CRS cannot be read: {error}") from None
        x, y = _marked(given)
        if x is None or (crs is None and is_rotated(given[x])):
            x, y = _first(named_axes(given), _by_attributes(given, "longitude", "latitude"), (x, y))
        if x is None or y is None:
            return cls(None, None, crs, crs)
        declared = _says(given[x], "longitude") and _says(given[y], "latitude")
        auxiliary = x not in given.dims and (declared or are_lon_lat(x, y))
        in_range = _largest(given[x]) <= 360 and _largest(given[y]) <= 90
        if crs is None:
            return cls(x, y, pyproj.CRS(DEGREES) if declared and in_range else None, None)
        # Beside a rotated pole or a projection, such coordinates are true longitudes and latitudes.
        if auxiliary and in_range and crs.is_derived and not is_rotated(given[x]):
            return cls(x, y, pyproj.CRS(DEGREES), crs)
        crs = _in_own_unit(crs, given, x, y) if crs.is_projected else crs
        return cls(x, y, crs, crs)


def named_axes(given: Any) -> Pair:
    """Go by names alone; those of dimensions come first."""
    named = sorted((n for n in given.coords if given[n].ndim), key=lambda n: n not in given.dims)
    for x, y in sorted(permutations(named, 2), key=lambda pair: max(map(named.index, pair))):
        if (str(x).lower(), str(y).lower()) in _NAMES or are_lon_lat(x, y):
            return x, y
    return None, None


def is_rotated(coordinate: Any) -> bool:
    return _says(coordinate, "grid_longitude")


def _largest(coordinate: Any) -> float:
    numbers = coordinate.to_numpy() if coordinate.dtype.kind in "iuf" else np.inf
    return float(np.nanmax(np.abs(numbers), initial=0))


def _first(*pairs: Pair) -> Pair:
    return next((pair for pair in pairs if None not in pair), (None, None))


def _marked(given: Any) -> Pair:
    """Return the axes that rioxarray knows, or else those of a rotated pole."""
    with suppress(require("rioxarray.exceptions", "raster").RioXarrayError):
        if {given.rio.x_dim, given.rio.y_dim} <= {*given.coords}:
            return given.rio.x_dim, given.rio.y_dim
    return _by_attributes(given, "grid_longitude", "grid_latitude")


def _by_attributes(given: Any, east: str, north: str) -> Pair:
    coords = [name for name in given.coords if given[name].ndim]
    x, y = (next((n for n in coords if _says(given[n], kind)), None) for kind in (east, north))
    return _first((x, y))


def _says(coordinate: Any, kind: str) -> bool:
    """Whether a coordinate has this standard name, or else the units that imply it."""
    if "standard_name" in coordinate.attrs:
        return bool(coordinate.attrs["standard_name"] == kind)
    direction = {"longitude": "e(ast)?", "latitude": "n(orth)?"}.get(kind)
    units = str(coordinate.attrs.get("units")).lower()
    return bool(direction and re.fullmatch(f"degrees?_?{direction}", units))


def _in_own_unit(crs: Any, given: Any, x: Hashable, y: Hashable) -> Any:
    """Return the projection in the unit that the axes declare, such as kilometres."""
    usual = crs.axis_info[0].unit_conversion_factor
    unit, other = (_metres(given[axis], crs, usual) for axis in (x, y))
    if unit != other:
        raise ValueError(f"The raster's axes {x!r} and {y!r} are in different units.")
    # Someone who converts the values by hand often leaves the attribute as it was.
    stale = unit * max(_largest(given[x]), _largest(given[y])) > _LARGEST_COORDINATE
    if stale or np.isclose(unit, usual, rtol=1e-5):
        return crs
    mapping = (
        given.coords[given.rio.grid_mapping].attrs if given.rio.grid_mapping in given.coords else {}
    )
    if "grid_mapping_name" in mapping and not mapping.keys() & {"crs_wkt", "spatial_ref"}:
        # CF gives the false origin in the axes' unit too, where pyproj expects metres.
        origin = {
            k: unit * mapping[k] for k in mapping.keys() & {"false_easting", "false_northing"}
        }
        if all(abs(metres) < _LARGEST_COORDINATE for metres in origin.values()):
            crs = crs.from_cf(mapping | origin)
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    described, name = crs.to_json_dict(), str(given[x].attrs["units"])
    described.pop("id", None)
    described["name"] += f" ({name})"
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": unit}
    return crs.from_json_dict(described)


def _metres(axis: Any, crs: Any, usual: float) -> float:
    """Return the length of an axis's unit; without one it is the `usual`, of its CRS."""
    units = str(axis.attrs.get("units", "")).strip().lower()
    multiple, name = re.fullmatch(r"(\d[\d.]*(?:e\d+)?)? ?(.*)", units).groups()  # type: ignore[union-attr]
    for form, metres in _METRES.items():
        if re.fullmatch(f"({form})([ _](east|north))?", name):
            return metres * float(multiple or 1)
    height = crs.to_cf().get("perspective_point_height") if name.startswith("rad") else None
    if height:  # A geostationary satellite's grid is in angles of view.
        return float(height)
    # Degrees are left over from before a reprojection.
    if name in ("", "unknown", "none", crs.axis_info[0].unit_name.lower()) or "degree" in name:
        return usual
    raise ValueError(
        f"The raster's axis {axis.name!r} is in {axis.attrs['units']!r}, a unit that is not known "
        "here. Convert it to metres, and set its units to 'm'."
    )
