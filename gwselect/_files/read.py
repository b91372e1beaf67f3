"""`read`: a user's file as a table."""

import os
import re
from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import Literal

import pandas as pd

from gwselect._errors import check_choice
from gwselect._files.layers import read_geojson, read_geopackage, read_parquet, read_shapefile
from gwselect._files.text_table import read_text
from gwselect._files.workbook import read_workbook

Decimal = Literal[None, ".", ","]
Thousands = Literal[None, ",", ".", " ", "'", ""]

_Format = tuple[Callable[..., pd.DataFrame], tuple[str, ...]]

_TEXT: _Format = (read_text, ("sep", "decimal", "thousands", "encoding", "header"))
_WORKBOOK: _Format = (read_workbook, ("decimal", "thousands", "header", "sheet"))
_PARQUET: _Format = (read_parquet, ())
_GEOJSON: _Format = (read_geojson, ("encoding",))
_SHAPEFILE: _Format = (read_shapefile, ("encoding", "layer"))
_FORMATS: dict[str, _Format] = {
    **dict.fromkeys((".xlsx", ".xlsm"), _WORKBOOK),
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), _PARQUET),
    **dict.fromkeys((".geojson", ".json"), _GEOJSON),
    **dict.fromkeys((".shp", ".zip"), _SHAPEFILE),
    ".gpkg": (read_geopackage, ("layer",)),
}
_ADVICE = {
    **dict.fromkeys((".xls", ".xlsb", ".ods", ".numbers"), "Save it as .xlsx or CSV."),
    **dict.fromkeys((".dbf", ".shx", ".prj", ".cpg"), "Give the path of the .shp file."),
    **dict.fromkeys((".gz", ".bz2", ".xz", ".7z"), "Unpack it first."),
    **dict.fromkeys((".kml", ".kmz", ".gml"), "Export it as a GeoPackage."),
    **dict.fromkeys(
        (".tif", ".tiff", ".nc"),
        "They are rasters: in Python, pass what rioxarray.open_rasterio or xarray.open_dataset "
        "gives. On the command line, only predict takes them, as GeoTIFFs.",
    ),
}


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read a table from delimited text, xlsx, Parquet, GeoPackage, shapefile or GeoJSON.

    Every option is worked out from the file. Where the file does not settle one, the error names
    the option to pass. Rows that are not observations (units, totals, footnotes) are left out
    with a warning. Zero-padded codes stay text.

    Parameters
    ----------
    path : str or path
        A local file. Its extension gives the format; an unknown one is read as delimited text.
    sep : str, optional
        The character between cells; ``" "`` stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", ""}, optional
        The mark between thousands; ``""`` if there is none.
    encoding : str, optional
        The encoding of text, such as ``"cp1250"``.
    header : int, optional
        How many rows lie above the column names, empty ones included.
    sheet : str or int, optional
        The name of a worksheet, or its position from 0.
    layer : str, optional
        A layer of a GeoPackage, or one of the shapefiles in a zip archive.

    Returns
    -------
    DataFrame or GeoDataFrame
        A GeoDataFrame if the file has geometry.

    Raises
    ------
    ValueError
        If the file is absent, damaged or ambiguous.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from gwselect import read
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rents.csv")
    ...     _ = path.write_text("Rents, 2020\\n\\nzip;rent\\n01067;1.250,5\\n80331;N/A\\n")
    ...     read(path)
         zip    rent
    0  01067  1250.5
    1  80331     NaN
    """
    file = _local_file(path)
    _check_options(sep, decimal, thousands, header)
    suffix = file.suffix.lower()
    if suffix in _ADVICE:
        raise ValueError(f"{file.name}: gwselect does not read {suffix} files. {_ADVICE[suffix]}")
    reader, accepted = _FORMATS.get(suffix, _TEXT)
    options = {
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "encoding": encoding,
        "header": header,
        "sheet": sheet,
        "layer": layer,
    }
    for name, value in options.items():
        if value is not None and name not in accepted:
            raise ValueError(f"{name}= does not apply to {file.name}.")
    try:
        return reader(file, **{name: options[name] for name in accepted})
    except (ValueError, OSError) as error:
        raise ValueError(f"{file.name}: {error}") from error


def _local_file(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    if re.match(r"[a-zA-Z][\w+.-]+://", str(path)):
        raise ValueError(f"Only local files can be read; download {path} first.")
    file = Path(path).expanduser().absolute()
    if os.path.isdir(file):
        raise ValueError(f"{file} is a folder; give the path of a file in it.")
    if not os.path.isfile(file):
        raise ValueError(f"There is no file {file}.")
    if not file.stat().st_size:
        raise ValueError(f"{file.name} is empty.")
    return file


def _check_options(
    sep: str | None, decimal: Decimal, thousands: Thousands, header: int | None
) -> None:
    check_choice("decimal", decimal, Decimal)
    check_choice("thousands", thousands, Thousands)
    if decimal is not None and decimal == thousands:
        raise ValueError(f"decimal and thousands cannot both be {decimal!r}.")
    if sep is not None and not (isinstance(sep, str) and re.fullmatch(r"[\t !#-~]", sep)):
        raise ValueError(f"sep must be one ASCII character, or ' ' for any spaces; got {sep!r}.")
    if header is not None and (
        isinstance(header, bool) or not isinstance(header, Integral) or header < 0
    ):
        raise ValueError(f"header must be the number of rows above the names; got {header!r}.")
