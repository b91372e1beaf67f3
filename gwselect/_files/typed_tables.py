"""Tables whose columns carry their own types: those of Arrow, Stata, SPSS, SAS and R."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._errors import listing, require, warn
from gwselect._files.dictionaries import from_arrow, with_sorted_levels
from gwselect._files.options import Options, choose
from gwselect._files.text_cells import without_markers
from gwselect._files.text_rows import named

STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    with require("pyarrow.parquet", "io").ParquetFile(path) as file:
        return _read_arrow(path, file.schema_arrow, file.read, "read_parquet")


def read_feather(path: Path, options: Options) -> pd.DataFrame:
    with path.open("rb") as stream:
        if stream.read(6) != b"ARROW1":
            raise ValueError("This is not an Arrow file, as Feather has been since its version 2.")
        file = require("pyarrow.ipc", "io").open_file(stream)
        return _read_arrow(path, file.schema, file.read_all, "read_feather")


def _read_arrow(path: Path, schema: Any, read: Callable[[], Any], geo_reader: str) -> pd.DataFrame:
    if b"geo" in (schema.metadata or {}):
        table = with_sorted_levels(getattr(require("geopandas", "geo"), geo_reader)(path), schema)
    else:
        table = from_arrow(read())
    # A named index is a column of the user's, such as the codes of the places.
    keys = [name for name in table.index.names if name is not None and name not in table]
    return named((table.reset_index(keys) if keys else table).reset_index(drop=True), path.name)


def read_statistical(path: Path, options: Options) -> pd.DataFrame:
    library, kind = require("pyreadstat", "io"), STATISTICAL[path.suffix.lower()]
    own_error = getattr(library, "PyreadstatError", library.ReadstatError)  # Not in older versions.
    try:
        table, about = getattr(library, f"read_{kind}")(str(path), encoding=options.encoding)
    except (library.ReadstatError, own_error) as error:
        raise ValueError(f"This is not a {path.suffix} file, or it is damaged: {error}") from error
    # Markers go before the labels do, which would hide their codes.
    table = without_markers(table.replace("", None), options)
    for name, labels in about.variable_value_labels.items():
        table[name] = _labelled(table[name], labels, f"{path.name}: column {name!r}")
    return named(table, path.name)


def _labelled(codes: pd.Series, labels: dict[Any, str], what: str) -> Any:
    """A column whose values all have labels is a factor, with its levels in the codes' order."""
    present = sorted(codes.dropna().unique())
    if all(code in labels for code in present):
        return pd.Categorical(codes.map(labels), list(dict.fromkeys(map(labels.get, present))))
    if some := [f"{code} is {labels[code]!r}" for code in present if code in labels]:
        warn(
            f"{what} stays as codes, since only some have labels: {listing(some, 4)}. If those "
            "stand for missing values, pass na_values= for them."
        )
    return codes.array


def read_r(path: Path, options: Options) -> pd.DataFrame:
    rdata = require("rdata", "io")
    defaults = rdata.conversion.DEFAULT_CLASS_MAP

    def frame(columns: dict[str, Any], about: Any) -> Any:
        # scale() leaves a matrix of one column.
        flat = {k: np.ravel(v) if np.shape(v)[1:] == (1,) else v for k, v in columns.items()}
        return defaults["data.frame"](flat, about)

    def from_haven(codes: Any, about: Any) -> Any:
        labels = about["labels"].to_series() if "labels" in about else {}
        by_code = {code: text for text, code in labels.items()}
        return _labelled(pd.Series(codes), by_code, f"{path.name}: a column")

    classes = {
        **defaults,
        "data.frame": frame,
        "haven_labelled": from_haven,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True),
        "sfc": _raise_for_sf,
    }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")  # Of classes such as tibbles'.
            encoding = options.encoding
            found = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding)
    except Warning:
        raise
    except Exception as error:  # Its parser raises anything at a damaged file.
        raise ValueError(
            f"It cannot be read as R's data ({str(error) or type(error).__name__}). Write the "
            "table alone with write.csv(), or a layer with st_write() as a .gpkg file."
        ) from error
    objects = found if isinstance(found, dict) else {path.stem: found}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not tables:
        raise ValueError("It holds no data frame.")
    table = tables[choose("layer", options.layer, list(tables))]
    numbered = table.index.equals(pd.RangeIndex(1, len(table) + 1))
    table = table.reset_index(drop=True) if numbered else table.rename_axis("column_1")
    return named(table, path.name)


def _raise_for_sf(*_: Any) -> None:
    raise ValueError("it is an sf layer")
