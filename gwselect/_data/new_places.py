"""Reads new places in the coordinate system of a fit. Names decide, and never the values."""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice, permutations
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.coordinates import (
    Places,
    are_lon_lat,
    check_degrees,
    could_be_degrees,
    from_columns,
    from_geometry,
)
from gwselect._data.shapes import DEGREES, geometry_of, lie_on, misfit, reprojected
from gwselect._data.tables import argument_label, as_frame, column_of, is_table, match_name
from gwselect._errors import warn

_MAX_SEARCHED = 100  # Columns, for a pair that looks like coordinates.
_SAME_PLACE = 1e-6  # Two datums that agree to this share of a coordinate differ by a few metres.
UNKNOWN_PLANE = (
    "The new places are in longitude and latitude, but the fit used planar coordinates of "
    "unknown CRS; give coords in the fit's own coordinates."
)


def locate_like(
    fitted: Places, frame: pd.DataFrame | None, coords: Any, variables: Collection[Any] = ()
) -> Places:
    """Read the places of a new table, or bare ones; `variables` are the formula's columns."""
    if isinstance(coords, Places):  # A raster's cells, which `cell_coords` has located.
        return coords
    if not fitted.mapped and frame is not None:
        return Places.unmapped(frame.index)
    if frame is None and is_table(coords):
        frame = as_frame(coords)
        coords = frame if _is_pairs(fitted, frame) else None
    if coords is None and frame is not None:
        coords = _coords_in(frame, fitted, variables)
    if geometry_of(coords) is not None:
        places = from_geometry(coords, frame, fitted.known_crs)
        if places.longlat and not fitted.known_crs and not could_be_degrees(fitted.coords):
            raise ValueError(UNKNOWN_PLANE)
    else:
        places = _from_own_system(from_columns(coords, frame), fitted, variables)
    # If the fit's coordinates were reprojected, only its own column names imply the original units.
    names = fitted.names if fitted.given_crs else places.names or fitted.names
    places = replace(
        places, longlat=fitted.longlat, crs=fitted.crs, given_crs=fitted.given_crs, names=names
    )
    order = "latitude, longitude" if fitted.latitude_first else "longitude, latitude"
    check_degrees(places, f"the fit is in degrees, and takes unnamed pairs as {order}")
    return places


def with_times(fitted: Places, places: Places, frame: pd.DataFrame | None, time: Any) -> Places:
    """Add the new places' times: one for all, one each, or a column of their table."""
    clock = fitted.clock
    if clock is None:
        if time is not None:
            raise ValueError("time does not apply: the model was fitted without one.")
        return places
    frame = pd.DataFrame(index=places.index) if frame is None else frame
    known = [*frame.columns, *(name for name in frame.index.names if name and name not in frame)]
    if time is None and not _has(known, None if clock.name is None else [clock.name]):
        column = "" if clock.name is None else f"the new places have no column {clock.name!r}, so "
        raise ValueError(
            f"time is needed: {column}pass time= with one time for all the places, or one for each."
        )
    time = clock.name if time is None else time
    # Text is a column's name, unless it starts as a date or a number does.
    named = isinstance(time, str) and (_has(known, [time]) or not time[:1].isdigit())
    if np.ndim(time) == 0 and not named:
        time = pd.Series([time]).repeat(len(frame)).array
    column, name = column_of(time, frame, "time")
    return replace(places, clock=clock, times=clock.read(column, argument_label("time", name)))


def _is_pairs(fitted: Places, frame: pd.DataFrame) -> bool:
    """Whether a table that was given as coordinates holds just those."""
    unnamed = not fitted.names or frame.columns.dtype.kind == "i"
    return frame.shape[1] == 2 and unnamed and geometry_of(frame) is None


def _has(columns: Collection[Any], names: Collection[Any] | None) -> bool:
    return names is not None and all(match_name(name, columns) is not None for name in names)


def _coords_in(frame: pd.DataFrame, fitted: Places, variables: Collection[Any]) -> Any:
    """Return what stands for `coords` in a new table."""
    if fitted.names and _has(frame.columns, fitted.names):
        return tuple(map(str, fitted.names))
    lacking = f"the columns {fitted.names}" if fitted.names else "a geometry"
    if (shapes := geometry_of(frame)) is not None:
        if not _shares_system(fitted, shapes):
            raise ValueError(
                f"coords is needed: {f'the new table lacks {lacking}, and ' * bool(fitted.names)}"
                "the fit's coordinates are not known to be in the CRS of the new geometry. If "
                "they are, pass coords=table.geometry."
            )
        return frame
    if frame.shape[1] == 2:
        first, second = frame.columns
        spare = not any(_has(frame.columns, [name]) for name in variables)
        degrees = are_lon_lat(first, second) or are_lon_lat(second, first)
        if degrees or _has(frame.columns, fitted.headings) or (spare and _is_pairs(fitted, frame)):
            return frame
    pairs = (pair for pair in permutations(frame.columns[:_MAX_SEARCHED], 2) if are_lon_lat(*pair))
    hint = "".join(f" Did you mean coords={pair}?" for pair in islice(pairs, 1))
    raise ValueError(f"coords is needed: the new table does not have {lacking}.{hint}")


def _shares_system(fitted: Places, shapes: Any) -> bool:
    """Whether a new table's geometry may stand in for the fit's coordinates unasked."""
    if fitted.known_crs:
        return True
    if fitted.geometry is not None and not lie_on(fitted.coords, fitted.geometry):
        return False
    return shapes.crs is None or not fitted.names


def _from_own_system(given: Places, fitted: Places, variables: Collection[Any]) -> Places:
    """Columns that repeat their layer's geometry are in its CRS, which may not be the fit's."""
    places, shapes = _converted(given, fitted), given.geometry
    own, wanted = getattr(shapes, "crs", None), fitted.known_crs
    if own is None:
        return places
    if wanted is None:
        other = getattr(fitted.geometry, "crs", None)
        if other is None or own.equals(other, ignore_axis_order=True):
            return places
        if _as_in_geometry(given) is not None:
            warn(
                f"The new coordinates are in {own.name}, but the fit's layer was in {other.name}. "
                "They were used as they are, since the CRS of the fit's own columns is not known."
            )
        return places
    if own.equals(fitted.given_crs or wanted, ignore_axis_order=True):
        return places
    if (pairs := _as_in_geometry(given)) is None:
        return places
    # After to_crs() between two similar systems, columns in the first still lie near the shapes.
    moved, target = reprojected(pairs, own.to_wkt(), wanted), shapes.to_crs(wanted)
    if misfit(places.coords, target) <= misfit(moved, target):
        return places
    shifted = not np.allclose(moved, places.coords, rtol=_SAME_PLACE, atol=0, equal_nan=True)
    if shifted and (used := [n for n in given.names or () if n in variables]):
        raise ValueError(
            f"The formula uses the column {used[0]!r}, which the new layer has in {own.name}, "
            "unlike the fit. Convert the layer with to_crs(), and make that column again."
        )
    return replace(places, coords=moved)


def _as_in_geometry(places: Places) -> Floats | None:
    """Return the coordinates in the order in which they fall on their rows' shapes, if they do."""
    orders = places.coords, places.coords[:, ::-1]
    return next((pairs for pairs in orders if lie_on(pairs, places.geometry)), None)


def _converted(places: Places, fitted: Places) -> Places:
    """Put new columns or pairs in the fit's order of axes, and in its units."""
    own = _is_reversed(places, fitted)
    in_degrees = places.longlat and own is None
    if not places.longlat and (fitted.latitude_first if own is None else own):
        places = replace(
            places,
            coords=places.coords[:, ::-1].copy(),
            names=places.names and places.names[::-1],
            headings=places.headings and places.headings[::-1],
            latitude_first=True,
        )
    if fitted.given_crs and not in_degrees:
        return replace(places, coords=reprojected(places.coords, fitted.given_crs, DEGREES))
    if in_degrees and not fitted.longlat:
        if fitted.crs:
            check_degrees(places, "its name says that it holds degrees")
            return replace(places, coords=reprojected(places.coords, DEGREES, fitted.crs))
        if not could_be_degrees(fitted.coords):
            raise ValueError(UNKNOWN_PLANE)
    return places


def _is_reversed(places: Places, fitted: Places) -> bool | None:
    """Return whether the fit's own names come in reverse, or None if these are not its names."""
    # The grid of a fit without names calls its axes x and y.
    made_up = fitted.axis_names if fitted.latitude_first and not fitted.longlat else None
    for names in fitted.names, fitted.headings, made_up:
        if names and places.headings and _has(places.headings, names):
            return bool(match_name(names[0], places.headings) != places.headings[0])
    return None
