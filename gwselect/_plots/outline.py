"""Borders, coasts or roads, drawn over a map."""

import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from gwselect._arrays import Floats
from gwselect._data.shapes import geometry_of
from gwselect._errors import require
from gwselect._files.read import read


def read_outline(given: Any) -> Any:
    """Return a GeoPandas array, or None."""
    if given is None:
        return None
    geopandas = require("geopandas", "geo")
    given = read(given) if isinstance(given, str | os.PathLike) else given
    listed = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(shape, require("shapely", "geo").Geometry) for shape in listed):
        given = geopandas.GeoSeries(listed)
    if (shapes := geometry_of(given)) is None:
        raise ValueError(
            "outline must be a GeoDataFrame, a GeoSeries, shapely's shapes or the path of a layer; "
            f"got a {type(given).__name__} without any geometry."
        )
    return shapes


def lines_of(shapes: Any, crs: Any) -> list[Floats]:
    """Return the vertices of each line and ring, in `crs` if both that and their own are known."""
    shapely = require("shapely", "geo")
    shapes = shapes.to_crs(crs) if crs is not None and shapes.crs is not None else shapes
    parts = shapely.get_parts(shapely.get_parts(np.array(shapes, object)))
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    if not lines:
        raise ValueError("outline holds no polygons or lines.")
    return [shapely.get_coordinates(line) for line in lines]


def draw_outline(axis: Axes, lines: list[Floats]) -> None:
    if lines:
        collection = LineCollection(lines, colors="0.2", linewidths=0.6, zorder=3)
        axis.add_collection(collection, autolim=False)
