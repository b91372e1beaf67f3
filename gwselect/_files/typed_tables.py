"""Tables whose columns carry their own types: those of Arrow, Stata, SPSS and SAS."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._errors import require
from gwselect._files.dictionaries import from_arrow, with_sorted_levels
from gwselect._files.options import Options
from gwselect._files.text_cells import without_markers
from gwselect._files.text_rows import named
from gwselect._files.typed_columns import DAY, dates_after, labelled, months_after, with_exact_keys

STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}


def _stata_weeks(weeks: Any) -> pd.DatetimeIndex:
    """Stata's year has 52 weeks, of which the last is longer."""
    return months_after("1960", weeks // 52 * 12) + pd.to_timedelta(weeks % 52 * 7, "D")


# These packages store a date as a number, and only its display format says so. pyreadstat knows
# the commonest formats by their whole names; these patterns cover the rest.
_SAS_DATES = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[EB]8601D[NTZX]|IS8601D[NTZ])[\d.]*": (
        lambda seconds: dates_after("1960", seconds)
    ),
    r"(DATE|(DDMM|MMDD|MM)YY[A-Z]?|YY(MM|MMDD|Q|QR)[A-Z]?|MONYY|YYMON|JULIAN|W(EEK|ORD)DAT[EX]"
    r"|NLDATE[A-Z]*|EURDF(DD|DE|MY|W[DK]X)|([EB]|IS)8601DA)[\d.]*": (
        lambda days: dates_after("1960", days * DAY)
    ),
}
_DATE_FORMATS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "dta": {
        r"%-?t?d.*": lambda days: dates_after("1960", days * DAY),
        r"%-?t[cC].*": lambda milliseconds: dates_after("1960", milliseconds / 1000),
        r"%-?tw.*": _stata_weeks,
        r"%-?tm.*": lambda months: months_after("1960", months),
        r"%-?tq.*": lambda quarters: months_after("1960", 3 * quarters),
        r"%-?th.*": lambda halves: months_after("1960", 6 * halves),
    },
    "sav": {
        r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": (
            lambda seconds: dates_after("1582-10-14", seconds)
        )
    },
    "sas7bdat": _SAS_DATES,
    "xport": _SAS_DATES,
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
        table = with_exact_keys(table, lambda name: read()[name].to_pylist())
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
    for name, column in table.items():
        if column.dtype == object and infer_dtype(column) in ("integer", "integer-na"):
            table[name] = column.astype(float)  # Whole numbers with gaps come as objects.
        elif column.dtype == object and infer_dtype(column) in ("date", "datetime"):
            table[name] = np.array(column.where(column.notna(), None), "datetime64[us]")
    # Markers go before the labels and the dates do, which would hide their codes.
    table = without_markers(table.replace("", None), options)
    for name, shown in about.original_variable_types.items():
        for form, as_dates in _DATE_FORMATS[kind].items():
            if table[name].dtype.kind in "iuf" and re.fullmatch(form, shown or ""):
                table[name] = as_dates(table[name].to_numpy(float))
    for name, labels in about.variable_value_labels.items():
        table[name] = labelled(table[name], labels, f"{path.name}: column {name!r}")
    return named(table, path.name)
