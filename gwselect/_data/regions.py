"""Reads the `by` of an aggregate: which regions each row belongs to."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Indices
from gwselect._data.coordinates import Places
from gwselect._data.formula.factors import as_integers
from gwselect._data.shapes import geometry_of, reprojected
from gwselect._data.tables import as_frame, column_of
from gwselect._errors import require

WHOLE_MAP = "all"
_MOST_COLUMNS = 8  # A longer list is of labels.
_LAYERS = (".gpkg", ".shp", ".geojson", ".json", ".zip", ".parquet", ".fgb")


def names_a_layer(by: Any) -> bool:
    return isinstance(by, os.PathLike) or (isinstance(by, str) and by.lower().endswith(_LAYERS))


class Members(NamedTuple):
    """Pairs of a region and a row. Polygons may overlap, so a row can be in several."""

    labels: list[Hashable]
    regions: Indices  # Among the labels.
    rows: Indices


@dataclass(frozen=True, eq=False)
class Regions:
    by: Any  # None, a column's name or a label for each row; unless there are polygons.
    polygons: Any = None  # A GeoPandas array,
    index: pd.Index | None = None  # and its labels.

    @classmethod
    def of(cls, by: Any) -> "Regions":
        if names_a_layer(by) and geometry_of(by := as_frame(by)) is None:
            raise ValueError("by names a file, which must be a layer of polygons.")
        if (shapes := geometry_of(by)) is None:
            return cls(by)
        if others := set(shapes.geom_type) - {"Polygon", "MultiPolygon", None}:
            raise ValueError(f"by must be a layer of polygons; it has a {others.pop()}.")
        return cls(None, shapes, pd.Index(getattr(by, "index", range(len(shapes)))))

    def columns(self, rows: int = -1) -> list[str]:
        """Return the names in a list of columns. A list as long as the `rows` is of labels."""
        listed = isinstance(self.by, list | tuple) and all(
            isinstance(each, str) for each in self.by
        )
        return (
            list(self.by)
            if listed and len(self.by) != rows and len(self.by) <= _MOST_COLUMNS
            else []
        )

    def members(self, frame: pd.DataFrame, places: Places) -> Members:
        if self.polygons is not None:
            regions, rows = self._inside(places)
            numbers, regions = np.unique(regions, return_inverse=True)
            return Members(numbers.tolist(), regions, rows)
        if self.by is None:
            return Members([WHOLE_MAP], np.zeros(len(frame), int), np.arange(len(frame)))
        if not (names := self.columns(len(frame))):
            codes, labels = pd.factorize(column_of(self.by, frame, "by")[0])
        else:
            columns = pd.DataFrame({name: column_of(name, frame, "by")[0].array for name in names})
            codes, labels = pd.MultiIndex.from_frame(columns).factorize()
            codes[columns.isna().any(axis=1)] = -1
        return Members(labels.tolist(), codes[codes >= 0], np.flatnonzero(codes >= 0))

    @cached_property
    def _shapes(self) -> Any:
        shapely = require("shapely", "geo")
        shapes = shapely.make_valid(np.array(self.polygons, dtype=object))
        shapely.prepare(shapes)
        return shapes

    def _inside(self, places: Places) -> tuple[Indices, Indices]:
        """A place on a border that two polygons share goes to the first, and so is counted once."""
        places.check_mapped("Aggregating by polygons")
        shapely, crs = require("shapely", "geo"), self.polygons.crs
        if crs is None or places.known_crs is None:
            x, y = places.in_named_units(places.coords).T
            degrees = places.longlat and not places.given_crs
        else:
            (x, y), degrees = reprojected(places.coords, places.known_crs, crs).T, crs.is_geographic
        if degrees:  # Either may count longitudes from 0 to 360.
            west = -180 if np.nanmax(self.polygons.bounds[:, 2]) <= 180 else 0
            x = np.where((x < west) | (x > west + 360), (x - west) % 360 + west, x)
        order, pairs = np.argsort(x), [(np.empty(0, int), np.empty(0, int))]
        by_x, inner, border = x[order], np.zeros(len(x), bool), np.full(len(x), -1)
        for number, (west, south, east, north) in enumerate(self.polygons.bounds):
            near = order[np.searchsorted(by_x, west) : np.searchsorted(by_x, east, "right")]
            near = near[(south <= y[near]) & (y[near] <= north)]
            near = near[shapely.intersects_xy(shape := self._shapes[number], x[near], y[near])]
            within = shapely.contains_xy(shape, x[near], y[near])
            inner[near[within]] = True
            border[near[~within & (border[near] < 0)]] = number
            pairs.append((np.full(within.sum(), number), near[within]))
        on_border = np.flatnonzero((border >= 0) & ~inner)
        regions, rows = map(
            np.concatenate, zip(*pairs, (border[on_border], on_border), strict=True)
        )
        return regions, rows

    def arranged(
        self, table: pd.DataFrame, labels: Iterable[Hashable], frame: pd.DataFrame | None
    ) -> pd.DataFrame:
        """Label a row per region: in the layer's order, in that of a factor's levels, or sorted."""
        table = table.set_axis(pd.Index(list(labels), tupleize_cols=False))
        if self.index is not None:
            return table.reindex(range(len(self.index))).set_axis(self.index.copy())
        if names := self.columns(-1 if frame is None else len(frame)):
            return table.set_axis(pd.MultiIndex.from_tuples(table.index, names=names)).sort_index()
        name = self.by if isinstance(self.by, str) else getattr(self.by, "name", None)
        named = frame is not None and isinstance(self.by, str)
        dtype = getattr(column_of(self.by, frame, "by")[0] if named else self.by, "dtype", None)
        if isinstance(dtype, pd.CategoricalDtype):
            order = np.argsort(dtype.categories.get_indexer(table.index))
            return table.iloc[order].rename_axis(name)
        mixed = table.index.inferred_type.startswith("mixed")
        table = table.sort_index(key=(lambda index: index.astype(str)) if mixed else None)
        return table.set_axis(pd.Index(as_integers(table.index), name=name))
