"""Formats whose columns carry their own types: GIS layers and Parquet."""

import json
import os
import zipfile
from pathlib import Path

import pandas as pd

from gwselect._errors import require, suggestion
from gwselect._files.dictionaries import with_settled_levels
from gwselect._files.text_encoding import as_utf8
from gwselect._files.text_rows import column_names


def choose(option: str, wanted: object, names: list[str]) -> str:
    """Return the sheet or layer asked for, or the only one there is."""
    if not names:
        raise ValueError(f"There is no {option} with data.")
    if wanted is None and len(names) > 1:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"There are several {option}s: {listed}. Choose one with {option}=.")
    if wanted is not None and wanted not in names:
        raise ValueError(f"There is no {option} {wanted!r}. {suggestion(wanted, names)}")
    return names[0] if wanted is None else str(wanted)


def read_parquet(path: Path) -> pd.DataFrame:
    schema = require("pyarrow.parquet", "io").read_schema(path)
    if b"geo" in (schema.metadata or {}):
        table = require("geopandas", "geo").read_parquet(path)
    else:
        column_names(schema.names)
        table = pd.read_parquet(path)
    table = with_settled_levels(table, schema)
    # A named index is a column of the user's, such as the codes of the places.
    keys = [name for name in table.index.names if name is not None and name not in table]
    return _named((table.reset_index(keys) if keys else table).reset_index(drop=True))


def read_geopackage(path: Path, layer: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo")
    # GDAL goes by content, and some of its formats point to other files or to servers.
    with path.open("rb") as file:
        if file.read(15) != b"SQLite format 3":
            raise ValueError("This is not a GeoPackage.")
    try:
        layers = geopandas.list_layers(path)
        names = layers["name"] if layer else layers["name"][layers["name"] != "layer_styles"]
        return _named(geopandas.read_file(path, layer=choose("layer", layer, list(names))))
    except RuntimeError as error:
        raise ValueError(f"The GeoPackage is damaged: {error}") from error


def read_shapefile(path: Path, encoding: str | None, layer: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo")
    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                member = _zipped_shapefile(archive.namelist(), layer)
                _check_shapefile(member, archive.namelist(), archive.read(member))
            source = f"/vsizip/{path.as_posix()}/{member}"
        else:
            choose("layer", layer, [path.stem])
            _check_shapefile(path.name, os.listdir(path.parent), path.read_bytes())
            source = str(path)
        return _named(geopandas.read_file(source, encoding=encoding))
    except UnicodeDecodeError as error:
        raise ValueError("Its text is in another encoding. Name it with encoding=.") from error
    except (RuntimeError, zipfile.BadZipFile) as error:
        raise ValueError(f"The file is damaged: {error}") from error


def _zipped_shapefile(members: list[str], layer: str | None) -> str:
    found = [m for m in members if m.lower().endswith(".shp") and not m.startswith("__MACOSX")]
    if not found:
        raise ValueError("The archive holds no shapefile. Unpack it, and read a file in it.")
    by_name = {Path(member).stem: member for member in found}
    if len(by_name) < len(found):
        by_name = {member[:-4]: member for member in found}
    return by_name[choose("layer", layer, list(by_name))]


def _check_shapefile(name: str, beside: list[str], content: bytes) -> None:
    """Refuse what GDAL would read without attributes, or with shapes left empty."""
    for suffix in (".shx", ".dbf"):
        if (name[:-4] + suffix).lower() not in map(str.lower, beside):
            raise ValueError(f"The shapefile is incomplete: {name[:-4]}{suffix} is missing.")
    if content[:4] != b"\0\0\x27\x0a" or len(content) < 2 * int.from_bytes(content[24:28], "big"):
        raise ValueError(f"{name} is cut short, or is not a shapefile.")


def read_geojson(path: Path, encoding: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo")
    from shapely.errors import ShapelyError

    # Not through GDAL, which follows links in a "crs" member and turns some text into dates.
    try:
        content = json.loads(as_utf8(path, encoding).decode(), object_pairs_hook=_json_object)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"This is not valid JSON: {error}.") from error
    try:
        features = [content] if content["type"] == "Feature" else content["features"]
        crs = content["crs"]["properties"]["name"] if content.get("crs") else "CRS84"
        table = geopandas.GeoDataFrame.from_features(features)
        table = table.set_crs("EPSG:4326" if crs.endswith("CRS84") else crs)
    except (KeyError, TypeError, AttributeError, RuntimeError, ShapelyError) as error:
        raise ValueError(f"This is not a GeoJSON collection of features ({error}).") from error
    return _named(table[[*table.columns.drop("geometry"), "geometry"]])


def _json_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members = dict(pairs)
    if len(members) < len(pairs):
        column_names([name for name, _ in pairs])
    return members


def _named(table: pd.DataFrame) -> pd.DataFrame:
    table.columns = column_names([str(name) for name in table.columns])
    return table
