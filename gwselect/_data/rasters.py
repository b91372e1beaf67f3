"""xarray's rasters as rows: a cell is a row, and a variable a column."""

import re
import sys
from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Mask
from gwselect._data.coordinates import Places, in_crs, locate
from gwselect._data.raster_axes import Axes, named_axes
from gwselect._data.raster_grid import Grid, Window
from gwselect._data.raster_values import is_packed, no_data, unpacked, valid_range, with_own_packing
from gwselect._data.tables import match_name
from gwselect._errors import listing, require, warn

_CRS_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


def is_raster(value: Any) -> bool:
    xarray = sys.modules.get("xarray")  # If it was never imported, this is none of its objects.
    if xarray is None or not isinstance(value, xarray.DataArray):
        return xarray is not None and isinstance(value, xarray.Dataset)
    # A two-dimensional array without spatial axes is a table, or pairs of coordinates.
    marked = any(each.attrs.get("axis") == "X" for each in value.coords.values())
    return value.ndim > 2 or marked or named_axes(value)[0] is not None


@dataclass(frozen=True, eq=False)
class Raster:
    dataset: Any
    x: Hashable | None  # These four are as in `Axes`.
    y: Hashable | None
    crs: Any
    grid_crs: Any

    @classmethod
    def of(cls, given: Any) -> "Raster":
        require("rioxarray", "raster")
        if stacked := [dim for dim in given.dims if given.get_index(dim).nlevels > 1]:
            raise ValueError(f"The raster's dimension {stacked[0]!r} is stacked; call unstack().")
        given = _with_crs_found(given)
        dataset, axes = _as_dataset(given), Axes.of(given)
        spatial = {dim for name in axes[:2] if name is not None for dim in dataset[name].dims}
        single = [dim for dim, size in dataset.sizes.items() if size == 1 and dim not in spatial]
        return cls(dataset.squeeze(single if spatial else []), *axes)

    @property
    def names(self) -> list[Hashable]:
        """All that can serve as a column. A single number stands for the same one in every cell."""
        scalars = [name for name, each in self.dataset.data_vars.items() if not each.ndim]
        return [*self.layers, *scalars, *self.dataset.coords]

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
        if merged := [dim for dim in dims if _has_near_repeats(axes[dim])]:
            raise ValueError(
                f"The raster's dimension {merged[0]!r} has coordinates that differ only by "
                "rounding, so its variables lie in different cells. This happens when merging "
                'axes of float32 and float64. Merge with join="override", or use reproject_match.'
            )
        self._warn_if_packed(columns)
        own = {name: c.variable for name, c in dataset.coords.items() if {*c.dims} <= {*dims}}
        return Grid(axes, self.x, self.y, self.grid_crs and self.grid_crs.to_wkt(), own)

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
            values[name], absent[name] = self._read(name, parts, sizes)
        if needed:
            kept = ~np.any([absent[name] for name in needed], axis=0)
        elif layers := [name for name in columns if name in self.layers]:
            kept = ~np.all([absent[name] for name in layers], axis=0)
        else:
            kept = np.ones(tuple(sizes.values()), bool)
        table = {name: pd.Series(values[name][kept]).mask(absent[name][kept]) for name in columns}
        return pd.DataFrame(table).set_axis(grid.labels(window, kept)), kept

    def _read(self, name: Hashable, parts: Any, sizes: Any) -> tuple[Array, Mask]:
        """Return a variable in a window, and where it has no data."""
        variable = self.dataset.variables[name]
        stored = variable.isel(parts, missing_dims="ignore").compute().set_dims(sizes).to_numpy()
        # The declared range of an axis often stops short of its outer cells.
        absent = pd.isna(stored) if name in self.dataset.dims else no_data(stored, variable, name)
        return unpacked(stored, variable), absent

    def why_masked(self, grid: Grid, needed: Collection[Hashable], most: int) -> tuple[str, bool]:
        """Say why no cell has all the `needed` variables, and whether one simply has no data.

        It is read in windows of at `most` so many cells.
        """
        said = "Every cell of the raster is masked"
        for name in needed:
            if not any(self.cells(grid, w, [name], [name])[1].any() for w in grid.windows(most)):
                low, high = valid_range(self.dataset.variables[name])
                if np.isinf([low, high]).all():
                    return f"{said}: {name!r} has no data.", True
                declared = f"its declared valid range, {low:.6g} to {high:.6g}"
                return f"{said}: {name!r} has no data within {declared}.", False
        text = f"{said}: each of {listing(map(repr, needed))} has data, but never in the same cell."
        return f"{text} Check that they are on one grid.", False

    def _warn_if_packed(self, columns: Collection[Hashable]) -> None:
        if packed := [name for name in columns if is_packed(self.dataset[name].attrs)]:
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


def _has_near_repeats(axis: pd.Index) -> bool:
    """Whether two coordinates are the same in single precision, and far closer than the others."""
    if axis.dtype.kind != "f" or len(axis) < 3:
        return False
    ordered = np.sort(axis.to_numpy(float))
    gaps, same = np.diff(ordered), np.diff(ordered.astype(np.float32)) == 0
    return bool((same & (10 * gaps < np.quantile(gaps, 0.75))).any())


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
    names, bands = {}, list[tuple[Hashable, Hashable, Any]]()
    for name, variable in given.data_vars.items():
        described = variable.attrs.get("long_name")
        if "band" in variable.coords and (variable["band"].size > 1 or name == "band_data"):
            labels, stacked = np.ravel(variable["band"]).tolist(), "band" in variable.dims
            if len({_band_name(label, described) for label in labels}) < len(labels):
                raise ValueError(f"Two bands of the raster have the same name: {described}.")
            for label in labels:
                band = (
                    variable.sel(band=label, drop=True) if stacked else variable.drop_vars("band")
                )
                bands.append(
                    (name, _band_name(label, described), with_own_packing(band, label, name))
                )
            continue
        if re.fullmatch(r"band_(\d+|data)", str(name)) and isinstance(described, str):
            names[name] = described
        label = variable["band"].item() if "band" in variable.coords else None
        given = given.assign({name: with_own_packing(variable, label, name)})
    given = given.drop_vars({name for name, *_ in bands})
    # Bands of several variables may share their labels, and then each has its variable's name too.
    uses = Counter([*given.variables, *(own for _, own, _ in bands)])
    given = given.assign({f"{of}_{own}" if uses[own] > 1 else own: band for of, own, band in bands})
    usable = len({*names.values()} - {*given.variables}) == len(names)
    return given.rename(names) if usable else given


def _band_name(label: Any, described: Any) -> Hashable:
    """A band's number says which description is its own, also after some have been picked out."""
    if isinstance(label, str):
        return label
    descriptions = [described] if isinstance(described, str) else list(described or ())
    found = descriptions[label - 1] if label in range(1, len(descriptions) + 1) else None
    return found or f"band_{label}"
