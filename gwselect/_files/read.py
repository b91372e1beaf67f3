"""`read`: a user's file as a table."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from gwselect._files import layers, typed_tables
from gwselect._files.options import Decimal, Options, Thousands
from gwselect._files.r_data import read_r
from gwselect._files.text_cells import without_markers
from gwselect._files.text_encoding import COMPRESSED
from gwselect._files.text_table import read_text
from gwselect._files.workbook import read_workbook

# A reader, and the options that it takes beside na_values.
_Format = tuple[Callable[[Path, Options], pd.DataFrame], str]

_TEXT: _Format = (read_text, "sep decimal thousands encoding header")
_GEOJSON: _Format = (layers.read_geojson, "encoding")
_FORMATS: dict[str, _Format] = {
    **dict.fromkeys((".xlsx", ".xlsm"), (read_workbook, "decimal thousands header sheet")),
    **dict.fromkeys((".parquet", ".geoparquet", ".pq"), (typed_tables.read_parquet, "")),
    **dict.fromkeys((".feather", ".arrow"), (typed_tables.read_feather, "")),
    **dict.fromkeys(typed_tables.STATISTICAL, (typed_tables.read_statistical, "encoding")),
    **dict.fromkeys((".rds", ".rda", ".rdata"), (read_r, "encoding layer")),
    **dict.fromkeys((".geojson", ".json", ".geojsonl", ".geojsons", ".jsonl", ".ndjson"), _GEOJSON),
    **dict.fromkeys((".shp", ".zip"), (layers.read_shapefile, "encoding layer")),
    **dict.fromkeys((".gpkg", ".fgb", ".gdb"), (layers.read_layer, "layer")),
    ".dbf": (layers.read_layer, "encoding"),
}
_ADVICE = {
    ".xls .xlsb .ods .numbers .mdb .accdb .sqlite .db .por .mat .pkl .pickle .h5 .fst .qs .npy "
    ".npz .xml .html .htm .pdf .docx": "Save it as .xlsx or CSV.",
    ".shx .prj .cpg": "Give the path of the .shp file.",
    ".7z .rar .tar .tgz .zst": "Unpack it first.",
    ".kml .kmz .gml .gpx .topojson .mif .gdbtable": "Export it as a GeoPackage.",
    ".tif .tiff .nc": "They are rasters: in Python, pass what rioxarray.open_rasterio or "
    "xarray.open_dataset gives. On the command line, only predict, aggregate and "
    "probability take them, as GeoTIFFs.",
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
    na_values: Any = None,
) -> pd.DataFrame:
    """Read a table from delimited text, a workbook, a GIS layer, or a statistics package's file.

    Every option is detected from the file by default. If one is ambiguous, an error names the
    option to pass. Rows that are not observations (units, totals, footnotes) are left out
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
        A layer of a GeoPackage or geodatabase, a shapefile in a zip archive, or a table in .RData.
    na_values : str, number, list or dict, optional
        Further markers of a missing value, such as ``["Suppressed", -9999]``. A dict gives the
        markers for each column by its name.

    Returns
    -------
    DataFrame or GeoDataFrame
        A GeoDataFrame if the file has geometry.

    Raises
    ------
    ValueError
        If the file does not exist, or is damaged or ambiguous.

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
    options = Options(sep, decimal, thousands, encoding, header, sheet, layer, na_values)
    packed = file.suffix.lower() in COMPRESSED
    suffix = (file.with_suffix("") if packed else file).suffix.lower()
    for suffixes, advice in _ADVICE.items():
        if suffix in suffixes.split():
            raise ValueError(f"{file.name}: gwselect does not read {suffix} files. {advice}")
    reader, accepted = kind = _FORMATS.get(suffix, _TEXT)
    if packed and kind not in (_TEXT, _GEOJSON):
        raise ValueError(f"{file.name}: a {suffix} file must be unpacked first.")
    for name, value in vars(options).items():
        if value is not None and name not in ("na_values", *accepted.split()):
            raise ValueError(f"{name}= does not apply to {file.name}.")
    try:
        table = without_markers(reader(file, options), options)
        return layers.with_wkt_geometry(table, file) if "header" in accepted else table
    except (ValueError, OSError) as error:
        raise ValueError(f"{file.name}: {error}") from error


def _local_file(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    if re.match(r"[a-zA-Z][\w+.-]+://", str(path)):
        raise ValueError(f"Only local files can be read; download {path} first.")
    file = Path(path).expanduser().absolute()
    if os.path.isdir(file) and file.suffix.lower() == ".gdb":
        return file
    if os.path.isdir(file):
        raise ValueError(f"{file} is a folder; give the path of a file in it.")
    if not os.path.isfile(file):
        raise ValueError(f"There is no file {file}.")
    if not file.stat().st_size:
        raise ValueError(f"{file.name} is empty.")
    return file
