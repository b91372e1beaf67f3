"""xarray's rasters as rows: a cell is a row, and a variable a column."""

import re
import sys
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Mask
from gwselect._data.coordinates import (
    Places,
    are_lon_lat,
    check_degrees,
    could_be_degrees,
    in_crs,
    locate,
)
from gwselect._data.new_places import UNKNOWN_PLANE
from gwselect._data.raster_grid import Grid, Window
from gwselect._data.shapes import reprojected
from gwselect._data.tables import match_name
from gwselect._errors import GWSelectWarning, listing, require, warn

_AXES = {("xc", "yc"), ("x", "y"), ("easting", "northing"), ("east", "north")}
_NO_DATA = ("_FillValue", "missing_value", "nodata")


def is_raster(value: Any) -> bool:
    xarray = sys.modules.get("xarray")  # If it was never imported, this is none of its objects.
    return xarray is not None and isinstance(value, xarray.Dataset | xarray.DataArray)


@dataclass(frozen=True, eq=False)
class Raster:
    dataset: Any
    x: Hashable | None  # As in `Grid`.
    y: Hashable | None
    crs: Any  # Of pyproj, or None.

    @classmethod
    def of(cls, given: Any) -> "Raster":
        errors = require("rioxarray.exceptions", "raster")
        try:
            crs = given.rio.crs
        except errors.RioXarrayError as error:
            raise ValueError(f"The raster's CRS cannot be read: {error}") from None
        dataset, (x, y) = _as_dataset(given), _axis_names(given)
        spatial = {dim for name in (x, y) if name is not None for dim in dataset[name].dims}
        single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in spatial]
        known = require("pyproj", "raster").CRS(crs.to_wkt()) if crs else None
        return cls(dataset.squeeze(single if spatial else []), x, y, known)

    @property
    def names(self) -> list[Hashable]:
        """All that can serve as a column."""
        return [*self.layers, *self.dataset.coords]

    @property
    def layers(self) -> list[Hashable]:
        """The variables that hold data, rather than the CRS or the bounds of an axis."""
        variables = self.dataset.data_vars
        bounds = [each.attrs.get("bounds") for each in self.dataset.coords.values()]
        return [name for name in variables if variables[name].ndim and name not in bounds]

    def columns(self, wanted: Iterable[Any]) -> list[Hashable]:
        """Return the axes, and those of the `wanted` that name something in the raster."""
        found = (match_name(name, self.names) for name in wanted if isinstance(name, str))
        return [name for name in dict.fromkeys([*found, self.x, self.y]) if name is not None]

    def grid(self, columns: Collection[Hashable]) -> Grid:
        dataset = self.dataset
        widest_first = sorted(columns, key=lambda name: (-dataset[name].ndim, name == self.x))
        dims = list(dict.fromkeys(dim for name in widest_first for dim in dataset[name].dims))
        axes = {dim: dataset.get_index(dim) for dim in dims}
        if not axes or not all(map(len, axes.values())):
            raise ValueError(f"The raster has no cells: its sizes are {dict(dataset.sizes)}.")
        if repeated := [dim for dim, axis in axes.items() if not axis.is_unique]:
            raise ValueError(f"The raster's dimension {repeated[0]!r} repeats a coordinate.")
        self._warn_if_packed(columns)
        own = {
            name: each.variable for name, each in dataset.coords.items() if {*each.dims} <= {*dims}
        }
        return Grid(axes, self.x, self.y, self.crs and self.crs.to_wkt(), own)

    def cells(
        self,
        grid: Grid,
        window: Window,
        columns: Collection[Hashable],
        needed: Collection[Hashable],
    ) -> tuple[pd.DataFrame, Mask]:
        """Return the cells of a window as rows, and which cells those are.

        A cell is masked if it lacks any of the `needed` columns, or else all the layers read.
        """
        parts = dict(zip(grid.axes, window, strict=True))
        sizes = {dim: part.stop - part.start for dim, part in parts.items()}
        values, absent = {}, {}
        for name in columns:
            variable = self.dataset.variables[name].isel(parts, missing_dims="ignore").compute()
            values[name] = variable.set_dims(sizes).to_numpy()
            absent[name] = _no_data(values[name], variable.attrs)
        if needed:
            kept = ~np.any([absent[name] for name in needed], axis=0)
        elif layers := [name for name in columns if name in self.layers]:
            kept = ~np.all([absent[name] for name in layers], axis=0)
        else:
            kept = np.ones(tuple(sizes.values()), bool)
        table = {name: pd.Series(values[name][kept]).mask(absent[name][kept]) for name in columns}
        return pd.DataFrame(table).set_axis(grid.labels(window, kept)), kept

    def _warn_if_packed(self, columns: Collection[Hashable]) -> None:
        attributes = {name: self.dataset[name].attrs for name in columns}
        packed = [
            name
            for name, own in attributes.items()
            if own.get("scale_factor", 1) != 1 or own.get("add_offset", 0) != 0
        ]
        if packed:
            warn(
                f"The scale_factor and add_offset of {listing(packed)} have not been applied, and "
                "the numbers are used as they are stored. For the true values, open the file with "
                "mask_and_scale=True.",
                GWSelectWarning,
            )

    def _are_axes(self, coords: Any) -> bool:
        if coords is None and self.x is None:
            raise ValueError(
                'coords is needed, such as ("lon", "lat"): the raster has no coordinates that are '
                f"known to be its axes, among {listing(self.dataset.coords) or 'none'}."
            )
        named = isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords)
        return coords is None or (named and {*coords} == {self.x, self.y})

    def located(self, cells: pd.DataFrame, coords: Any, longlat: bool | None) -> Places:
        """Return the places of the cells to be fitted."""
        if not self._are_axes(coords):
            return locate(cells, coords, longlat)
        places = locate(cells, (self.x, self.y), longlat)
        return places if self.crs is None else in_crs(places, self.crs, longlat)

    def places(self, cells: pd.DataFrame, coords: Any, fitted: Places) -> Any:
        """Return what stands for `coords` at new cells; a CRS counts for more than a name."""
        both_known = self.crs is not None and fitted.known_crs is not None and self.x is not None
        own_names = fitted.names is not None and len(
            {*self.columns(fitted.names)} - {self.x, self.y}
        )
        if (
            coords is None
            and not both_known
            and fitted.names
            and (own_names == 2 or self.x is None)
        ):
            return None
        if not self._are_axes(coords):
            return coords
        points = cells[[self.x, self.y]].to_numpy(float)
        degrees = self.crs.is_geographic if self.crs else are_lon_lat(self.x, self.y)
        if both_known and not self.crs.equals(fitted.known_crs, ignore_axis_order=True):
            points = reprojected(points, self.crs.to_wkt(), str(fitted.known_crs))
        elif degrees and not fitted.longlat and not both_known:
            if fitted.crs is not None:
                points = reprojected(points, "EPSG:4326", fitted.crs)
            elif not could_be_degrees(fitted.coords):
                raise ValueError(UNKNOWN_PLANE)
        if fitted.names == (self.y, self.x) and not both_known:
            points = points[:, ::-1].copy()
        places = Places(cells.index, points, fitted.longlat, fitted.names, fitted.crs)
        check_degrees(places, "the fit is in degrees; give the raster its CRS, by rio.write_crs")
        return replace(places, given_crs=fitted.given_crs)


def _as_dataset(given: Any) -> Any:
    """Name the bands of a GeoTIFF by their descriptions."""
    if not hasattr(given, "data_vars"):
        names = given.attrs.get("long_name")
        if given.sizes.get("band", 1) == 1:
            return given.to_dataset(name=given.name or names or "band_1")
        if given["band"].dtype.kind not in "OU":
            numbered = [f"band_{i + 1}" for i in range(given.sizes["band"])]
            given = given.assign_coords(band=list(names) if np.ndim(names) else numbered)
        bands = {name: given.sel(band=name, drop=True) for name in given["band"].values.tolist()}
        return given.coords.to_dataset().drop_vars("band").assign(bands)
    described = {
        name: variable.attrs["long_name"]
        for name, variable in given.data_vars.items()
        if re.fullmatch(r"band_\d+", str(name)) and isinstance(variable.attrs.get("long_name"), str)
    }
    return given.assign({new: given[old] for old, new in described.items() if new not in given})


def _axis_names(given: Any) -> tuple[Hashable | None, Hashable | None]:
    """Find the coordinates that run east and north; those of dimensions come first."""
    with suppress(require("rioxarray.exceptions", "raster").RioXarrayError):
        if {given.rio.x_dim, given.rio.y_dim} <= {*given.coords}:
            return given.rio.x_dim, given.rio.y_dim
    named = sorted((n for n in given.coords if given[n].ndim), key=lambda n: n not in given.dims)
    for x, y in sorted(permutations(named, 2), key=lambda pair: max(map(named.index, pair))):
        if (str(x).lower(), str(y).lower()) in _AXES or are_lon_lat(x, y):
            return x, y
    return None, None


def _no_data(values: Array, attributes: dict[Hashable, Any]) -> Mask:
    absent = pd.isna(values)
    if values.dtype.kind in "iuf":
        for code in (code for key in _NO_DATA for code in np.ravel(attributes.get(key, []))):
            with suppress(TypeError, ValueError), np.errstate(over="ignore"):
                absent = absent | (values == float(code))
    return absent
