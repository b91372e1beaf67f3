"""Writes a table as a workbook, in which no text becomes a formula and no code is rounded."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._errors import require
from gwselect._files.text_cells import NEEDS_ESCAPE

_MAX_ROWS, _MAX_COLUMNS, _LONGEST_TEXT = 2**20 - 1, 2**14, 2**15 - 1
_EXACT = 10**15  # A spreadsheet keeps 15 digits.


def write_workbook(table: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "io")
    if len(table) > _MAX_ROWS or table.shape[1] > _MAX_COLUMNS:
        raise ValueError(
            f"A worksheet holds {_MAX_ROWS:,} rows and {_MAX_COLUMNS:,} columns, and there are "
            f"{len(table):,} and {table.shape[1]:,}. Write a .csv or .parquet file instead."
        )
    columns = [[_checked(v, name) for v in [name, *table[name].tolist()]] for name in table]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        legal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", value)
        if legal.startswith("'") and NEEDS_ESCAPE.match(legal):  # `read` takes one of these off.
            legal = f"'{legal}"
        text = openpyxl.cell.WriteOnlyCell(sheet, legal)
        text.data_type = "s"
        return text

    for row in zip(*columns, strict=True):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _checked(value: Any, column: Any) -> Any:
    """Return a value that a cell can hold; what it would alter becomes text."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    short = isinstance(value, int) and abs(value) < _EXACT
    finite = isinstance(value, float) and np.isfinite(value)
    naive_date = isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None
    if short or finite or naive_date:
        return value
    if len(text := str(value)) > _LONGEST_TEXT:
        raise ValueError(
            f"{column!r} has text too long for a worksheet. Write a .csv file instead."
        )
    return text
