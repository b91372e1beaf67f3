"""Where the rows are: from columns, an array or a geometry."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.distances import Distances
from gwselect._data.labels import aligned
from gwselect._data.shapes import DEGREES, centres, geometry_of, in_degrees, lie_on, reprojected
from gwselect._data.tables import aligned_table, as_numbers, find_name, raise_for_rows
from gwselect._data.times import Clock
from gwselect._errors import listing
from gwselect._findings import counted, report

_LONGITUDE = {"lon", "long", "lng", "longitud", "longitude"}
_LATITUDE = {"lat", "latitud", "latitude"}


@dataclass(frozen=True, eq=False)
class Places:
    """Labelled locations; longitude, or easting, comes first."""

    index: pd.Index
    coords: Floats
    longlat: bool
    names: tuple[Any, Any] | None = None  # The columns that they came from.
    crs: str | None = None  # Of `coords`, where it is known.
    geometry: Any = None  # A GeoPandas array, whose CRS may differ from that of `coords`.
    latitude_first: bool = False  # The order in which the user gave them.
    headings: tuple[str, str] | None = None  # Like `names`, but also from a separate table.
    given_crs: str | None = None  # Of the user's numbers, if those had to be turned into degrees.
    clock: Clock | None = None
    times: Floats | None = None  # If there is a clock.
    distances: Distances | None = None  # To the fitted rows, if the user gave them.
    # False if only distances were given. `coords` are then placeholders that tell places apart.
    mapped: bool = True

    @classmethod
    def unmapped(cls, index: pd.Index) -> "Places":
        return cls(index, np.zeros((len(index), 2)), False, mapped=False)

    def check_mapped(self, what: str) -> None:
        if not self.mapped:
            raise ValueError(f"{what} needs coordinates: pass coords as well as distances.")

    @property
    def complete(self) -> Mask:
        """Which rows have both coordinates, and a time if there is a clock."""
        return ~np.isnan(self.coords.sum(axis=1) + (0 if self.clock is None else self.times))

    @property
    def named_axes(self) -> dict[str, Floats]:
        """Each coordinate's values, by its name in messages."""
        names = self.headings or self.axis_names
        return {f"coordinate {name!r}": self.coords[:, axis] for axis, name in enumerate(names)}

    @property
    def axis_names(self) -> tuple[Any, Any]:
        return self.names or (("lon", "lat") if self.longlat else ("x", "y"))

    @property
    def known_crs(self) -> str | None:
        """Bare longitudes and latitudes are taken to be WGS 84."""
        return self.crs or (DEGREES if self.longlat else None)

    @property
    def has_polygons(self) -> bool:
        if self.geometry is None:
            return False
        return set(self.geometry.geom_type) <= {"Polygon", "MultiPolygon"}

    def take(self, rows: Mask | Indices) -> "Places":
        names = "index", "coords", "geometry", "times", "distances"
        columns = {name: vars(self)[name] for name in names}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})

    def in_named_units(self, coords: Floats) -> Floats:
        """Return coordinates as the columns called `axis_names` hold them."""
        if self.given_crs and self.names:
            return reprojected(coords, DEGREES, self.given_crs)
        return coords


def is_named(name: object, words: set[str]) -> bool:
    """Whether a name contains one of these words, as `decimalLatitude` and `lat_dd` do."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return bool(words & set(re.findall("[a-z]+", spaced.lower())))


def are_lon_lat(first: object, second: object) -> bool:
    return is_named(first, _LONGITUDE) and is_named(second, _LATITUDE)


def could_be_degrees(coords: Floats) -> bool:
    return bool((np.abs(coords) <= (360, 90)).all())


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
        index = (coords[0] if frame is None else frame).index
        axes = [aligned(axis, index, "coords").reset_index(drop=True) for axis in coords]
        coords = pd.concat(axes, axis=1)
        coords = coords.set_axis(index) if len(coords) == len(index) else coords.to_numpy()
    elif frame is not None:
        coords = aligned_table(coords, frame.index, "coords")
    if not isinstance(coords, pd.DataFrame):
        try:
            coords = np.atleast_2d(np.asarray(coords if np.iterable(coords) else [coords]))
        except ValueError:
            raise ValueError(
                "coords must be shaped (n, 2), but its rows differ in length."
            ) from None
    rows = len(coords) if frame is None else len(frame)
    if coords.shape != (rows, 2):
        raise ValueError(
            f"coords must be shaped ({rows:,}, 2), a pair per row; got {coords.shape}."
        )
    table = pd.DataFrame(coords)
    return (table if frame is None else table.set_axis(frame.index)), False


def from_columns(coords: Any, frame: pd.DataFrame | None) -> Places:
    """Take two columns as they come, unless their names say that latitude is first."""
    table, named = _two_columns(coords, frame)
    swap = are_lon_lat(*table.columns[::-1])
    table = table.iloc[:, ::-1] if swap else table
    values = [as_numbers(table.iloc[:, i], f"coords column {table.columns[i]!r}") for i in (0, 1)]
    first, second = table.columns
    headed = isinstance(first, str) and isinstance(second, str) and first != second
    return Places(
        table.index,
        np.column_stack(values),
        longlat=are_lon_lat(first, second),
        names=(first, second) if named else None,
        geometry=geometry_of(frame),
        latitude_first=swap,
        headings=(first, second) if headed else None,
    )


def from_geometry(source: Any, frame: pd.DataFrame | None, crs: Any) -> Places:
    """Take points or centroids, in `crs` if that is given and the geometry's own is known."""
    if frame is not None:
        source = aligned(source, frame.index, "coords")
        if len(source) != len(frame):
            raise ValueError(f"coords has {len(source):,} shapes for {len(frame):,} rows.")
    index = getattr(source if frame is None else frame, "index", pd.RangeIndex(len(source)))
    geometry = moved = geometry_of(source)
    if crs is not None and geometry.crs is not None:
        moved = geometry.to_crs(crs)
    known = None if moved.crs is None else moved.crs.to_wkt()
    longlat = moved.crs is not None and moved.crs.is_geographic
    coords, repaired = centres(moved)
    first = index[repaired][:1].tolist()
    text = (
        f"{{count}} polygons cross or overlap themselves, first in row {listing(map(repr, first))}."
    )
    advice = "Each was repaired, as by make_valid(), before its centroid was taken."
    report(counted("invalid_shapes", repaired, text, advice))
    return Places(index, coords, longlat, None, known, geometry)


def check_degrees(places: Places, hint: str) -> None:
    """Raise if a longitude or a latitude is out of range."""
    if not places.longlat:
        return
    columns = (1, 0) if places.latitude_first else (0, 1)
    names = places.headings or [f"coords[:, {column}]" for column in columns]
    for axis, word, limit in ((1, "Latitude", 90), (0, "Longitude", 360)):
        values, name = places.coords[:, axis], f"{word} {names[axis]!r}"
        problem = f"must lie between -{limit} and {limit} ({hint})"
        raise_for_rows(np.abs(values) > limit, places.index, values, name, problem)


def locate(frame: pd.DataFrame, coords: Any, longlat: bool | None) -> Places:
    """Read the coordinates of the rows to be fitted."""
    source = frame if coords is None else coords
    if (shapes := geometry_of(source)) is not None:
        crs = shapes.crs
        spherical = crs is not None and (crs.is_geographic if longlat is None else longlat)
        target_crs = DEGREES if spherical and not in_degrees(crs) else None
        places = from_geometry(source, frame, target_crs)
    elif coords is None:
        raise ValueError('coords is needed, such as ("lon", "lat"), as the data has no geometry.')
    else:
        places = _with_crs(from_columns(coords, frame), longlat)
    return places if longlat is None else replace(places, longlat=bool(longlat))


def _with_crs(places: Places, longlat: bool | None) -> Places:
    """Give columns the CRS of their table's geometry, if they are in it."""
    crs = getattr(places.geometry, "crs", None)
    if crs is None or not lie_on(places.coords, places.geometry):
        return places
    return in_crs(places, crs, longlat)


def in_crs(places: Places, crs: Any, longlat: bool | None) -> Places:
    """Give columns the pyproj CRS that they are known to be in."""
    spherical = (places.longlat or crs.is_geographic) if longlat is None else longlat
    if not spherical or in_degrees(crs):
        return replace(places, crs=crs.to_wkt(), longlat=spherical)
    if not crs.is_geographic:
        return places
    coords = reprojected(places.coords, crs.to_wkt(), DEGREES)
    return replace(places, coords=coords, longlat=True, crs=DEGREES, given_crs=crs.to_wkt())


def degrees_notes(places: Places) -> list[str]:
    """Point out planar coordinates that may be degrees, where that would distort the map."""
    if places.longlat or places.crs or not could_be_degrees(places.coords):
        return []
    latitudes = np.abs(places.coords[:, 1])
    middle = np.median(latitudes)
    # Near the equator the distortion is slight. Simulated maps tend to start near 0, or to be
    # lattices of whole numbers, and need no note either.
    if middle < 25 or latitudes.min() < 5 or not (places.coords % 1).any():
        return []
    return [
        "The coordinates were taken as planar. If they are degrees, pass longlat=True: at "
        f"latitude {middle:.0f} a degree of longitude is only {np.cos(np.radians(middle)):.2f} "
        "times as long as a degree of latitude, so planar distances are distorted."
    ]
