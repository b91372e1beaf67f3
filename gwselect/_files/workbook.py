"""One sheet of an xlsx workbook as a table."""

import re
import zipfile
import zlib
from contextlib import closing
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from gwselect._errors import require
from gwselect._files.options import Options, choose
from gwselect._files.text_numbers import convert_columns
from gwselect._files.text_rows import SAMPLE_ROWS, find_header, observations


def read_workbook(path: Path, options: Options) -> pd.DataFrame:
    try:
        rows = _rows(path, options.sheet)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError) as error:
        raise ValueError(
            "This is not an xlsx workbook, or it is damaged or has a password."
        ) from error
    sample = [["" if cell is None else str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    header = find_header(sample, options)
    columns = dict(enumerate(zip_longest(*rows[header + 1 :])))
    body = pd.DataFrame(columns, range(header + 2, len(rows) + 1), dtype=object)
    table = observations(body, sample[header], path.name, options)
    return convert_columns(table, options, set(), path.name)


def _rows(path: Path, sheet: str | int | None) -> list[list[object]]:
    load = require("openpyxl", "io").load_workbook
    with closing(load(path, read_only=True, data_only=True)) as book:
        name = _sheet_name(book, sheet)
        rows, unset = [], []
        for cells in _cells(book[name]):
            rows.append([_value(cell) for cell in cells])
            blank = (cell for cell in cells if cell.value is None and cell.data_type == "n")
            unset += [cell for cell in blank if hasattr(cell, "row")]
    if unset:
        places = {cell.coordinate for cell in unset}
        with closing(load(path, read_only=True)) as book:
            for cell in (cell for cells in _cells(book[name]) for cell in cells):
                if cell.data_type == "f" and cell.coordinate in places:
                    raise ValueError(
                        f"Cell {cell.coordinate} has a formula but no saved result. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
    return rows


def _cells(worksheet: Any) -> Any:
    # Some programs record a wrong extent, which would cut the table short.
    worksheet.reset_dimensions()
    return worksheet.iter_rows()


def _sheet_name(book: Any, sheet: str | int | None) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is None:
        visible = [each for each in book.worksheets if each.sheet_state == "visible"]
        # A sheet of notes, one cell to a row, does not compete with a table.
        names = [each.title for each in visible if _has_row(each, 2)]
        names = names or [each.title for each in visible if _has_row(each, 1)]
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    return choose("sheet", sheet, names)


def _has_row(worksheet: Any, width: int) -> bool:
    return any(sum(c.value is not None for c in cells) >= width for cells in _cells(worksheet))


def _value(cell: Any) -> object:
    """Return a cell's value; a code shown with leading zeros comes back as it is shown."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
