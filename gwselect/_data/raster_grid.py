"""The grid of a raster: its windows, and the way back from arrays to xarray."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.shapes import reprojected
from gwselect._errors import require
from gwselect._memory import check_memory

Window = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Grid:
    axes: dict[Hashable, pd.Index]  # Each dimension, in order.
    x: Hashable | None  # The coordinates that run east and north, if they are known.
    y: Hashable | None
    crs: str | None
    coordinates: Mapping[Hashable, Any] = field(default_factory=dict)  # As xarray held them.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def whole(self) -> Window:
        return tuple(slice(0, length) for length in self.shape)

    def cell_width(self, crs: str | None) -> float:
        """Return the distance between two columns, in that CRS if it is known; NaN if none."""
        if self.x not in self.axes or self.y not in self.axes or len(self.axes[self.x]) < 2:
            return np.nan
        pair = np.array([(x, self.axes[self.y][0]) for x in self.axes[self.x][:2]], float)
        if crs and self.crs and crs != self.crs:
            pair = reprojected(pair, self.crs, crs)
        return float(np.linalg.norm(pair[1] - pair[0]))

    def windows(self, most: int) -> Iterator[Window]:
        """Cover the grid with runs of whole lines, or with parts of a line that is too long."""
        shape = self.shape
        axis = next(a for a in range(len(shape)) if np.prod(shape[a + 1 :]) <= most)
        step = most // int(np.prod(shape[axis + 1 :]))
        for leading in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                run = slice(start, min(start + step, shape[axis]))
                yield (*(slice(i, i + 1) for i in leading), run, *self.whole[axis + 1 :])

    def labels(self, window: Window, kept: Mask) -> pd.Index:
        """Return the coordinates of the cells that are kept, as an index."""
        positions = [at + part.start for at, part in zip(np.nonzero(kept), window, strict=True)]
        levels, names = list(self.axes.values()), list(self.axes)
        if len(levels) == 1:
            return levels[0][positions[0]].rename(names[0])
        return pd.MultiIndex(levels, positions, names=names, verify_integrity=False)

    def blank(self, name: Hashable, others: int = 0) -> Floats:
        """Return a grid of NaN, if memory has room for it and for `others` more of its size."""
        what = f"The result {name!r} on {' × '.join(f'{n:,}' for n in self.shape)} cells"
        numbers = float(np.prod(self.shape)) * (1 + others)
        check_memory(numbers, what, "Pass a part of the raster at a time.")
        return np.full(self.shape, np.nan)

    def filled(self, table: pd.DataFrame) -> Any:
        """Return a table of numbers, whose index is made of `labels`, as a Dataset."""
        levels = map(table.index.get_level_values, range(table.index.nlevels))
        cells = tuple(map(pd.Index.get_indexer, self.axes.values(), levels))
        arrays = {}
        for name, column in table.items():
            if name not in (*self.axes, self.x, self.y):
                arrays[name] = self.blank(name)
                arrays[name][cells] = column
        return self.dataset(arrays)

    def dataset(self, arrays: Mapping[Hashable, Floats]) -> Any:
        """Label arrays of this shape, so that rioxarray can write them."""
        xarray = require("xarray", "raster")
        require("rioxarray", "raster")
        variables = {name: (tuple(self.axes), values) for name, values in arrays.items()}
        axes = {name: axis.to_numpy() for name, axis in self.axes.items()}
        dataset = xarray.Dataset(variables, self.coordinates or axes)
        for variable in dataset.data_vars.values():
            variable.attrs["_FillValue"] = np.nan
        if self.x in self.axes and self.y in self.axes:
            # rioxarray knows the axes by these marks, whatever their names.
            marks = {self.x: "X", self.y: "Y"}
            marked = {name: dataset[name].assign_attrs(axis=mark) for name, mark in marks.items()}
            dataset = dataset.assign_coords(marked)
        return dataset if self.crs is None else dataset.rio.write_crs(self.crs, inplace=True)
