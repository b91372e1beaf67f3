"""Local models on the cells of a raster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from gwselect._plots import Picture
from gwselect._results.coefficients import Coefficients
from gwselect._results.raster_blocks import Blocks

_DRAWN = 300  # Cells along a side of a map, at most.


@dataclass(frozen=True, eq=False, repr=False)
class RasterModels:
    """What `at` gives for a raster: each table is a Dataset on its grid, with its mask and CRS.

    No result is stored. Each is computed whenever it is asked for, a block of cells at a time.

    Examples
    --------
    >>> import numpy as np, xarray
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"))
    >>> raster = xarray.Dataset(coords={"y": np.arange(30, 40), "x": np.arange(30, 45)})
    >>> fit.at(raster).params["INC"].shape
    (10, 15)
    """

    _blocks: Blocks
    _time: Any
    _local: Callable[[pd.DataFrame, Any], Coefficients]  # At some cells, given their `coords`.

    def __repr__(self) -> str:
        return f"<RasterModels on {' × '.join(f'{n:,}' for n in self._blocks.grid.shape)} cells>"

    def _dataset(self, table: Callable[[Any], pd.DataFrame]) -> Any:
        def work(cells: pd.DataFrame, coords: Any) -> pd.DataFrame:
            found = table(self._local(cells, coords))
            flat = found.columns.map("_".join) if found.columns.nlevels > 1 else found.columns
            # A term may bear the name of an axis, which a variable cannot.
            taken = {*self._blocks.grid.coordinates, *self._blocks.grid.axes}
            return found.set_axis([f"{n}_" if n in taken else n for n in flat], axis=1)

        return self._blocks.gathered(work, "Fitting")

    @property
    def params(self) -> Any:
        """The coefficients, with a variable for each."""
        return self._dataset(attrgetter("params"))

    @property
    def params_standardized(self) -> Any:
        """The coefficients per standard deviation of their predictors."""
        return self._dataset(attrgetter("params_standardized"))

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._dataset(attrgetter("bse"))

    @property
    def selected(self) -> Any:
        """1 where a term is in the model, and 0 where it is not."""
        return self._dataset(attrgetter("selected"))

    @property
    def tvalues(self) -> Any:
        """The coefficients over their standard errors."""
        return self._dataset(attrgetter("tvalues"))

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values, uncorrected."""
        return self._dataset(attrgetter("pvalues"))

    def conf_int(self, *arguments: Any, **options: Any) -> Any:
        """Return ``<term>_lower`` and ``<term>_upper``; the arguments are those of the fit's."""
        return self._dataset(methodcaller("conf_int", *arguments, **options))

    def to_xarray(self) -> Any:
        """Return all local results that are numbers, under the names of `to_frame`."""
        return self._dataset(methodcaller("_numbers"))

    def plot(self, *arguments: Any, **options: Any) -> Picture:
        """Draw maps as the fit does. A large raster is thinned to at most 300 cells a side."""
        blocks, grid = self._blocks, self._blocks.grid
        step = int(np.ceil(max(grid.shape[-2:]) / _DRAWN))
        coarse = blocks.raster.dataset.isel(
            dict.fromkeys(list(grid.axes)[-2:], slice(0, None, step))
        )
        few = Blocks.to_fit(blocks.model, coarse, {"time": self._time})
        cells = few.raster.cells(few.grid, few.grid.whole, few.columns, few.needed)[0]
        local = self._local(*few.located(cells))
        if few.raster.x is not None:  # Only in the raster's own CRS do its cells make a grid.
            own, fitted = few.raster.located(cells, None, None), local._layout.places
            places = replace(
                fitted, coords=own.coords, longlat=own.longlat, crs=own.crs or fitted.crs
            )
            local = replace(local, _layout=replace(local._layout, places=places))
        return local.plot(*arguments, **options)
