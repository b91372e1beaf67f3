"""Tables whose columns carry their own types: those of Arrow, Stata, SPSS, SAS and R."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from gwselect._errors import GWSelectWarning, listing, require, warn
from gwselect._files.dictionaries import with_settled_levels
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
    return _from_arrow(path, "read_parquet", require("pyarrow.parquet", "io").read_schema(path))


def read_feather(path: Path, options: Options) -> pd.DataFrame:
    with path.open("rb") as file:
        if file.read(6) != b"ARROW1":
            raise ValueError("This is not an Arrow file, as Feather has been since its version 2.")
        return _from_arrow(
            path, "read_feather", require("pyarrow.ipc", "io").open_file(file).schema
        )


def _from_arrow(path: Path, reader: str, schema: Any) -> pd.DataFrame:
    library = require("geopandas", "geo") if b"geo" in (schema.metadata or {}) else pd
    table = with_settled_levels(getattr(library, reader)(path), schema)
    # A named index is a column of the user's, such as the codes of the places.
    keys = [name for name in table.index.names if name is not None and name not in table]
    return named((table.reset_index(keys) if keys else table).reset_index(drop=True), path.name)


def read_statistical(path: Path, options: Options) -> pd.DataFrame:
    """A column whose values all have labels is a factor, with its levels in the codes' order."""
    library, kind = require("pyreadstat", "io"), STATISTICAL[path.suffix.lower()]
    try:
        table, about = getattr(library, f"read_{kind}")(str(path), encoding=options.encoding)
    except (library.ReadstatError, library.PyreadstatError) as error:
        raise ValueError(f"This is not a {path.suffix} file, or it is damaged: {error}") from error
    table = without_markers(table.replace("", None), options)
    for name, labels in about.variable_value_labels.items():
        labelled = table[name].isin(labels)
        if (labelled | table[name].isna()).all():
            levels = dict.fromkeys(labels[code] for code in sorted(table[name].dropna().unique()))
            table[name] = pd.Categorical(table[name].map(labels), list(levels))
        elif labelled.any():
            codes = [f"{code} is {labels[code]!r}" for code in table[name][labelled].unique()]
            warn(
                f"{path.name}: column {name!r} stays as codes, since only some have labels: "
                f"{listing(codes, 4)}. If those stand for missing values, pass na_values.",
                GWSelectWarning,
            )
    return named(table, path.name)


def read_r(path: Path, options: Options) -> pd.DataFrame:
    rdata = require("rdata", "io")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True),
        "sfc": lambda *_: _refuse_sf(),
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # Of each class it lacks, such as tibbles'.
            found = rdata.read_rds(
                path, constructor_dict=classes, default_encoding=options.encoding
            )
    except Exception as error:  # Its parser raises anything at a damaged file.
        raise ValueError(f"It cannot be read as R's data: {error}") from error
    objects = found if isinstance(found, dict) else {path.stem: found}
    tables = {str(name): each for name, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not tables:
        raise ValueError("It holds no data frame.")
    table = tables[choose("layer", options.layer, list(tables))]
    numbered = table.index.equals(pd.RangeIndex(1, len(table) + 1))
    return named(
        table.reset_index(drop=True) if numbered else table.rename_axis("column_1"), path.name
    )


def _refuse_sf() -> None:
    raise ValueError("it is an sf layer. Write it with st_write() as a .gpkg file.")
