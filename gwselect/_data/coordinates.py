"""Where the rows are: from columns, an array or a geometry."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.tables import (
    aligned,
    as_frame,
    as_numbers,
    find_name,
    match_name,
    refuse_rows,
)
from gwselect._errors import require

_LONGITUDE = {"lon", "long", "lng", "longitud", "longitude"}
_LATITUDE = {"lat", "latitud", "latitude"}
_DEGREES = "EPSG:4326"


@dataclass(frozen=True, eq=False)
class Places:
    """Labelled locations; longitude, or easting, comes first."""

    index: pd.Index
    coords: Floats
    longlat: bool
    names: tuple[Any, Any] | None = None  # The columns that they came from.
    crs: str | None = None  # Of `coords`, where it is known.
    geometry: Any = None  # A GeoPandas array, in a CRS of its own.
    latitude_first: bool = False  # As the user gave them.

    @property
    def axis_names(self) -> tuple[Any, Any]:
        return self.names or (("lon", "lat") if self.longlat else ("x", "y"))

    @property
    def known_crs(self) -> str | None:
        """Bare longitudes and latitudes are taken to be WGS 84."""
        return self.crs or (_DEGREES if self.longlat else None)

    @property
    def has_polygons(self) -> bool:
        if self.geometry is None:
            return False
        return set(self.geometry.geom_type) <= {"Polygon", "MultiPolygon"}

    def take(self, rows: Mask) -> "Places":
        geometry = None if self.geometry is None else self.geometry[rows]
        return replace(self, index=self.index[rows], coords=self.coords[rows], geometry=geometry)


def _geometry_of(table: Any) -> Any:
    if getattr(getattr(table, "dtype", None), "name", "") == "geometry":
        return getattr(table, "array", table)
    name = getattr(table, "active_geometry_name", None)
    return table[name].array if name is not None and name in table else None


def _centres(geometry: Any) -> Floats:
    shapely = require("shapely", "geo")
    shapes = np.array(geometry, dtype=object)
    if geometry.crs is not None and geometry.crs.is_geographic:
        west, _, east, _ = shapely.bounds(shapes).T
        split = east - west > 180  # Cut in two by the date line.
        shapes[split] = shapely.transform(
            shapes[split], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]])
        )
    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def _is_named(name: object, words: set[str]) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return bool(words & set(re.findall("[a-z]+", spaced.lower())))


def _are_names(coords: Any) -> bool:
    listed = isinstance(coords, tuple | list | pd.Index)
    return listed and len(coords) > 0 and all(isinstance(name, str) for name in coords)


def _two_columns(coords: Any, frame: pd.DataFrame | None) -> tuple[pd.DataFrame, bool]:
    """Return the coordinates as a table, and whether they are columns of `frame`."""
    if isinstance(coords, str) or (_are_names(coords) and (frame is None or len(coords) != 2)):
        wanted = "an (n, 2) array" if frame is None else "two column names or an (n, 2) array"
        raise ValueError(f"coords must be {wanted}; got {coords!r}.")
    if frame is not None and _are_names(coords):
        names = [find_name(name, frame.columns, "coords") for name in coords]
        if names[0] == names[1]:
            raise ValueError(f"coords names the column {names[0]!r} twice.")
        return pd.DataFrame(frame[names]), True
    if isinstance(coords, tuple | list) and [type(item) for item in coords] == [pd.Series] * 2:
        coords = pd.concat(coords, axis=1)
    if hasattr(coords, "to_pandas") or isinstance(coords, dict):
        coords = as_frame(coords)
    if not isinstance(coords, pd.DataFrame):
        try:
            coords = np.atleast_2d(np.asarray(coords if np.iterable(coords) else [coords]))
        except ValueError:
            raise ValueError(
                "coords must be shaped (n, 2), but its rows differ in length."
            ) from None
    elif frame is not None:
        coords = aligned(coords, frame.index)
    rows = len(coords) if frame is None else len(frame)
    if coords.shape != (rows, 2):
        raise ValueError(
            f"coords must be shaped ({rows:,}, 2), a pair per row; got {coords.shape}."
        )
    table = pd.DataFrame(coords)
    return (table if frame is None else table.set_axis(frame.index)), False


def _from_columns(coords: Any, frame: pd.DataFrame | None) -> Places:
    table, named = _two_columns(coords, frame)
    first, second = table.columns
    swap = _is_named(first, _LATITUDE) and _is_named(second, _LONGITUDE)
    table = table.iloc[:, ::-1] if swap else table
    values = [as_numbers(table.iloc[:, i], f"coords column {table.columns[i]!r}") for i in (0, 1)]
    first, second = table.columns
    longlat = _is_named(first, _LONGITUDE) and _is_named(second, _LATITUDE)
    names = (first, second) if named else None
    return Places(table.index, np.column_stack(values), longlat, names, None, None, swap)


def _from_geometry(source: Any, frame: pd.DataFrame | None, crs: Any) -> Places:
    """Take points or centroids, in `crs` if that is given and the geometry's own is known."""
    if frame is not None:
        source = aligned(source, frame.index)
        if len(source) != len(frame):
            raise ValueError(f"coords has {len(source):,} shapes for {len(frame):,} rows.")
    index = getattr(source if frame is None else frame, "index", pd.RangeIndex(len(source)))
    geometry = moved = _geometry_of(source)
    if crs is not None and geometry.crs is not None:
        moved = geometry.to_crs(crs)
    known = None if moved.crs is None else moved.crs.to_wkt()
    longlat = moved.crs is not None and moved.crs.is_geographic
    return Places(index, _centres(moved), longlat, None, known, geometry)


def _checked(places: Places) -> Places:
    if places.longlat:
        names = places.names or ("coords[:, 0]", "coords[:, 1]")
        hint = "(longitude comes first; for planar coordinates pass longlat=False)"
        for axis, word, limit in ((1, "Latitude", 90), (0, "Longitude", 360)):
            values = places.coords[:, axis]
            problem = f"must lie between -{limit} and {limit} {hint}"
            refuse_rows(
                np.abs(values) > limit, places.index, values, f"{word} {names[axis]!r}", problem
            )
    return places


def locate(frame: pd.DataFrame, coords: Any, longlat: bool | None) -> Places:
    """Read the coordinates of the rows to be fitted."""
    source = frame if coords is None else coords
    shapes = _geometry_of(source)
    if shapes is not None:
        projected = shapes.crs is not None and not shapes.crs.is_geographic
        places = _from_geometry(source, frame, _DEGREES if longlat and projected else None)
    elif coords is None:
        raise ValueError('coords is needed, such as ("lon", "lat"), as the data has no geometry.')
    else:
        geometry = _geometry_of(frame)
        places = replace(_from_columns(coords, frame), geometry=geometry)
        if geometry is not None and geometry.crs is not None:
            # The columns share the geometry's CRS only if they fall on it.
            corners = geometry.total_bounds.reshape(2, 2)
            middle = np.nanmedian(places.coords, axis=0)
            if ((corners[0] <= middle) & (middle <= corners[1])).all():
                degrees = places.longlat or geometry.crs.is_geographic
                places = replace(places, crs=geometry.crs.to_wkt(), longlat=degrees)
    return _checked(places if longlat is None else replace(places, longlat=bool(longlat)))


def locate_like(fitted: Places, frame: pd.DataFrame | None, coords: Any) -> Places:
    """Read new locations in the coordinate system of a fit."""
    if frame is None and isinstance(coords, pd.DataFrame):
        frame, coords = coords, None
    if coords is None and frame is not None:
        has_columns = fitted.names and all(
            match_name(name, frame.columns) is not None for name in fitted.names
        )
        if _geometry_of(frame) is not None and (fitted.crs or not has_columns):
            coords = frame
        elif has_columns:
            coords = tuple(str(name) for name in fitted.names or ())
        elif frame.shape[1] == 2 and (not fitted.names or frame.columns.dtype.kind == "i"):
            coords = frame
        else:
            known = f"the columns {fitted.names}" if fitted.names else "a geometry"
            raise ValueError(f"coords is needed: the new table does not have {known}.")

    crs = fitted.known_crs
    if _geometry_of(coords) is not None:
        places = _from_geometry(coords, frame, crs)
    else:
        places = replace(_from_columns(coords, frame), geometry=_geometry_of(frame))
        if fitted.latitude_first and not places.longlat:
            # Unnamed pairs may follow the user's order or ours; the map tells which.
            gaps = [
                np.nanmedian(xy, 0) - np.median(fitted.coords, 0)
                for xy in (places.coords, places.coords[:, ::-1])
            ]
            if np.abs(gaps[1]).sum() <= np.abs(gaps[0]).sum():
                places = replace(places, coords=places.coords[:, ::-1].copy())
    if places.longlat and not fitted.longlat and np.abs(fitted.coords).max() > 360:
        if fitted.crs is None:
            raise ValueError(
                "The new places are in longitude and latitude, but the fit used planar "
                "coordinates of unknown CRS; give coords in the fit's own coordinates."
            )
        mover = require("pyproj", "geo").Transformer.from_crs(_DEGREES, crs, always_xy=True)
        places = replace(places, coords=np.column_stack(mover.transform(*places.coords.T)))
    return _checked(
        replace(places, longlat=fitted.longlat, crs=fitted.crs, names=places.names or fitted.names)
    )
