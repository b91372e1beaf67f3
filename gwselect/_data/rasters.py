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
from gwselect._data.coordinates import Places, are_lon_lat, in_crs, locate
from gwselect._data.raster_grid import Grid, Window
from gwselect._data.tables import match_name
from gwselect._errors import listing, require, warn

_AXES = {("xc", "yc"), ("x", "y"), ("easting", "northing"), ("east", "north")}
_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_NO_DATA = ("_FillValue", "missing_value", "nodata")


def is_raster(value: Any) -> bool:
    xarray = sys.modules.get("xarray")  # If it was never imported, this is none of its objects.
    if xarray is None or not isinstance(value, xarray.DataArray):
        return xarray is not None and isinstance(value, xarray.Dataset)
    # A two-dimensional array without spatial axes is a table, or pairs of coordinates.
    marked = any(each.attrs.get("axis") == "X" for each in value.coords.values())
    return value.ndim > 2 or marked or _named_axes(value)[0] is not None


@dataclass(frozen=True, eq=False)
class Raster:
    dataset: Any
    x: Hashable | None  # As in `Grid`.
    y: Hashable | None
    crs: Any  # Of pyproj, or None.

    @classmethod
    def of(cls, given: Any) -> "Raster":
        errors = require("rioxarray.exceptions", "raster")
        if stacked := [dim for dim in given.dims if given.get_index(dim).nlevels > 1]:
            raise ValueError(f"The raster's dimension {stacked[0]!r} is stacked; call unstack().")
        given = _with_crs_found(given)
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
        own = {name: c.variable for name, c in dataset.coords.items() if {*c.dims} <= {*dims}}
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
        if packed := [name for name in columns if _is_packed(self.dataset[name].attrs)]:
            warn(
                f"The scale_factor and add_offset of {listing(packed)} have not been applied, and "
                "the numbers are used as they are stored. For the true values, open the file with "
                "mask_and_scale=True."
            )

    def are_axes(self, coords: Any) -> bool:
        """Whether a `coords` argument stands for the raster's own axes, in either order."""
        if coords is None and self.x is None:
            raise ValueError(
                'coords is needed, such as ("lon", "lat"): the raster has no coordinates that are '
                f"known to be its axes, among {listing(self.dataset.coords) or 'none'}."
            )
        named = isinstance(coords, tuple | list) and all(isinstance(name, str) for name in coords)
        return coords is None or (named and {*coords} == {self.x, self.y})

    def located(self, cells: pd.DataFrame, coords: Any, longlat: bool | None) -> Places:
        """Return the places of the cells to be fitted."""
        if not self.are_axes(coords):
            return locate(cells, coords, longlat)
        places = locate(cells, (self.x, self.y), longlat)
        places = replace(places, latitude_first=coords is not None and coords[0] == self.y)
        return places if self.crs is None else in_crs(places, self.crs, longlat)


def _is_packed(attributes: dict[Hashable, Any]) -> bool:
    """Whether values are stored in NetCDF's packed form, which has yet to be scaled and shifted."""
    return bool(attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0)


def _with_crs_found(given: Any) -> Any:
    """Make the CRS a coordinate. xarray opens a NetCDF file's as data, unseen by rioxarray."""
    variables = getattr(given, "data_vars", {})
    scalars = [name for name in variables if not variables[name].ndim]
    hidden = [name for name in scalars if _CRS_KEYS & variables[name].attrs.keys()]
    return given.set_coords(hidden) if hidden else given


def _as_dataset(given: Any) -> Any:
    """Make a variable of each band, named by its label, or else its description."""
    if not hasattr(given, "data_vars"):
        given = given.to_dataset(name=given.name or "band_data")
    names = {}
    for name, variable in list(given.data_vars.items()):
        described = variable.attrs.get("long_name")
        if "band" in variable.coords and (variable["band"].size > 1 or name == "band_data"):
            bands = variable if "band" in variable.dims else variable.expand_dims("band")
            labels = bands["band"].values.tolist()
            apart = {_band_name(b, described): bands.sel(band=b, drop=True) for b in labels}
            if len(apart) < len(labels):
                raise ValueError(f"Two bands of the raster have the same name: {described}.")
            given = given.drop_vars(name).assign(apart)
        elif re.fullmatch(r"band_(\d+|data)", str(name)) and isinstance(described, str):
            names[name] = described
    usable = len({*names.values()} - {*given.variables}) == len(names)
    return given.rename(names) if usable else given


def _band_name(label: Any, described: Any) -> Hashable:
    """A band's number says which description is its own, also after some have been picked out."""
    if isinstance(label, str):
        return label
    descriptions = [described] if isinstance(described, str) else list(described or ())
    found = descriptions[label - 1] if label in range(1, len(descriptions) + 1) else None
    return found or f"band_{label}"


def _axis_names(given: Any) -> tuple[Hashable | None, Hashable | None]:
    """Find the coordinates that run east and north."""
    with suppress(require("rioxarray.exceptions", "raster").RioXarrayError):
        if {given.rio.x_dim, given.rio.y_dim} <= {*given.coords}:
            return given.rio.x_dim, given.rio.y_dim
    return _named_axes(given)


def _named_axes(given: Any) -> tuple[Hashable | None, Hashable | None]:
    """Go by names alone; those of dimensions come first."""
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
