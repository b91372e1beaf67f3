"""R's data frames. rdata parses the file; the classes of their columns are interpreted here."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._errors import listing, require, warn
from gwselect._files.options import Options, choose
from gwselect._files.text_rows import named
from gwselect._files.typed_columns import DAY, dates_after, durations, labelled, months_after

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# These add nothing to what the bare values say.
_PLAIN = {"numeric", "double", "integer", "character", "logical", "list", "matrix", "array",
          "table", "AsIs", "labelled", "units", "ts", "glue", "vctrs_vctr"}  # fmt: skip
_ADVICE = "Write the table alone with write.csv(), or a layer with st_write() as a .gpkg file."


class _Classed(NamedTuple):
    """An object that has a class. Only the columns of the chosen table are ever interpreted."""

    value: Any
    attributes: Any

    @property
    def classes(self) -> list[str]:
        return list(map(str, self.attributes["class"]))


class _EveryClass(dict[str, Any]):
    def get(self, *_: Any) -> Any:
        return _Classed


def read_r(path: Path, options: Options) -> pd.DataFrame:
    rdata = require("rdata", "io")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
            found = read(path, constructor_dict=_EveryClass(), default_encoding=options.encoding)
    except Exception as error:  # Its parser raises anything at a damaged file.
        reason = str(error) or type(error).__name__
        raise ValueError(f"It cannot be read as R's data ({reason}). {_ADVICE}") from error
    if said := list(dict.fromkeys(f"{each.message!s:.120}" for each in caught)):
        advice = " If its text looks wrong, pass encoding=." * ("cod" in "".join(said))
        warn(f"{path.name}: {listing(said, 3).rstrip('.')}.{advice}")
    if isinstance(found, _Classed) and not _is(found, "data.frame"):  # A list may hold tables.
        found = found.value
    objects = found if isinstance(found, dict) else {path.stem: found}
    tables = {str(name): each for name, each in objects.items() if _is(each, "data.frame")}
    if not tables:
        raise ValueError("It holds no data frame.")
    columns, attributes = tables[choose("layer", options.layer, list(tables))]
    columns = {name: _column(each, f"column {str(name)!r}", path) for name, each in columns.items()}
    table = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)
    numbered = table.index.equals(pd.RangeIndex(1, len(table) + 1))
    table = table.reset_index(drop=True) if numbered else table.rename_axis("column_1")
    return named(table, path.name)


def _is(value: Any, name: str) -> bool:
    return isinstance(value, _Classed) and name in value.classes


def _column(column: Any, what: str, path: Path) -> Any:
    if _is(column, "sfc"):
        raise ValueError(f"It is an sf layer. {_ADVICE}")
    values = column.value if isinstance(column, _Classed) else column
    several_columns = np.prod(getattr(values, "shape", ())[1:]) > 1 or isinstance(values, dict)
    if several_columns or _is(column, "POSIXlt"):
        raise ValueError(f"Its {what} holds a table, a matrix or a POSIXlt. {_ADVICE}")
    if hasattr(values, "ndim"):
        values = np.ravel(values)  # scale() leaves a matrix of one column.
    if not isinstance(column, _Classed):
        return values
    for name in column.classes:  # As in R, a class inherits from those after it.
        if (typed := _typed(name, values, column.attributes, f"{path.name}: {what}")) is not None:
            return typed
    if unknown := [name for name in column.classes if name not in _PLAIN]:
        warn(
            f"{path.name}: {what} has the R class {listing(map(repr, unknown))}, which is not "
            "known here. It holds the values as they were stored, which may not be what R shows; "
            "convert it in R, as with as.numeric() or format()."
        )
    return values


def _typed(name: str, values: Any, attributes: Any, what: str) -> Any:
    """Return the values of a class that is known, or else None."""
    match name:
        case "factor":
            # addNA() makes missing values a level, which pandas does not allow.
            levels = np.array([*attributes["levels"], None], object)
            cells = levels[np.ma.filled(values, 0) - 1]
            return pd.Categorical(
                cells, levels[pd.notna(levels)].tolist(), "ordered" in attributes["class"]
            )
        case "integer64":  # bit64 keeps an integer's bits in a double, and the least stands for NA.
            bits = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
            return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)
        case "Date":
            return dates_after("1970", _numbers(values) * DAY)
        case "POSIXct":
            times = dates_after("1970", _numbers(values)).tz_localize("UTC")
            with suppress(LookupError, ValueError):  # R's zone may be "", for the reader's own.
                return times.tz_convert(str(attributes["tzone"][0]) or "UTC")
            return times
        case "yearmon" | "yearqtr":
            return months_after("1970", np.round(12 * (_numbers(values) - 1970)))
        case "difftime":
            return durations(_numbers(values) * _SECONDS[attributes["units"][0]])
        case "ITime":
            return durations(_numbers(values))
        case "haven_labelled":
            return _from_haven(values, attributes, what)
    return None


def _numbers(values: Any) -> Any:
    """R's NA is a signalling NaN, of which NumPy would warn in any arithmetic."""
    numbers: Any = np.ma.filled(np.ma.asarray(values, float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _from_haven(values: Any, attributes: Any, what: str) -> Any:
    """SPSS's declared missing values are missing, as they are from its own files."""
    codes = pd.Series(_numbers(values) if values.dtype.kind in "if" else values)
    missing = codes.isin(np.ravel(attributes.get("na_values", [])))
    if "na_range" in attributes:
        missing |= codes.between(*_numbers(attributes["na_range"]))
    # rdata drops the labels of codes that are text. Such codes make a factor as they are.
    labels = attributes["labels"].to_series() if hasattr(attributes.get("labels"), "coords") else {}
    return labelled(codes.mask(missing), {code: text for text, code in labels.items()}, what)
