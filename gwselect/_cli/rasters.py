"""Predicts from GeoTIFFs to a GeoTIFF, without ever holding a whole band."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._files import geotiff
from gwselect._results.predictor import Request
from gwselect._results.regression import Regression


def predict_raster(
    fit: Regression,
    sources: Sequence[geotiff.Source],
    out: Path,
    coefficients: bool,
    arguments: dict[str, Any],
) -> None:
    request = Request(**arguments)
    names = [prefix_of(request.type) + name for name in fit._predictor.columns(request)]
    names += [f"coef_{name}" for name in fit._layout.column_names] * coefficients
    # Single precision halves the file. It is not used if the response is so large, compared with
    # its standard deviation, that rounding would hide its variation.
    y = fit._model.design.sample.y
    dtype = "float32" if np.abs(y).max() < min(1e3 * y.std(), 1e30) else "float64"
    with geotiff.opened(sources) as raster:
        blocks, predict = fit._predictor.over_raster(request, raster, None)
        fit._predictor.check(request)

        def work(cells: pd.DataFrame, coords: Any) -> pd.DataFrame:
            table = predict(cells, coords).add_prefix(prefix_of(request.type))
            return with_coefficients(table, fit, cells, coords, request) if coefficients else table

        with geotiff.writing(out, sources[0][1], names, dtype) as write:
            blocks.run(work, write, "Predicting")


def prefix_of(scale: str | None) -> str:
    """In a file, a term's part must not be taken for the predictor of the same name."""
    return "term_" if scale == "terms" else ""


def with_coefficients(
    table: pd.DataFrame, fit: Regression, rows: pd.DataFrame, coords: Any, request: Request
) -> pd.DataFrame:
    params = fit._at_rows(rows, coords, request.time, request.distances).params
    return table.assign(**{f"coef_{name}": column.array for name, column in params.items()})
