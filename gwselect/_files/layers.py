"""GIS layers. GDAL goes by content, and some of its formats point to other files or to servers,
so it is given only files that are known to be of the format that their names say."""

import json
import os
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gwselect._errors import require, warn
from gwselect._files.options import Options, choose
from gwselect._files.text_cells import is_text
from gwselect._files.text_encoding import as_utf8
from gwselect._files.text_rows import column_names, named
from gwselect._files.typed_columns import with_exact_keys

_SIGNATURES = {
    ".gpkg": ("GeoPackage", rb"SQLite format 3"),
    ".fgb": ("FlatGeobuf file", rb"fgb.fgb"),
    ".dbf": ("dBase table", rb"[\x03-\x05\x30-\x32\x83\x8b\xf5].[\0-\x0c][\0-\x1f]"),
    ".gdb": ("file geodatabase", rb"[\x03\x04]\0\0\0"),
}
_WKT = r"(?i)(?:SRID=(\d+);)?((?:MULTI)?(?:POINT|LINESTRING|POLYGON)[ ZM]*(?:\(|EMPTY).*)"


def read_layer(path: Path, options: Options) -> pd.DataFrame:
    kind, signature = _SIGNATURES[path.suffix.lower()]
    with (path / "a00000001.gdbtable" if path.is_dir() else path).open("rb") as file:
        if not re.match(signature, file.read(15), re.DOTALL):
            raise ValueError(f"This is not a {kind}.")
    return _through_gdal(path.as_posix(), options.layer, options.encoding, path.name)


def read_shapefile(path: Path, options: Options) -> pd.DataFrame:
    if path.suffix.lower() == ".shp":
        _check_shapefile(path.name, os.listdir(path.parent), path.read_bytes())
        return _through_gdal(path.as_posix(), options.layer, options.encoding, path.name)
    try:
        with zipfile.ZipFile(path) as archive:
            member = _zipped_shapefile(archive.namelist(), options.layer)
            _check_shapefile(member, archive.namelist(), archive.read(member))
    except zipfile.BadZipFile as error:
        raise ValueError(f"The file is damaged: {error}") from error
    return _through_gdal(f"/vsizip/{path.as_posix()}/{member}", None, options.encoding, path.name)


def _through_gdal(source: str, layer: str | None, encoding: str | None, name: str) -> pd.DataFrame:
    require("geopandas", "geo")
    pyogrio = require("pyogrio", "geo")
    if "!" in source and not source.startswith("/vsi"):  # It would be cut there, as an archive's.
        source = f"/vsisubfile/0_0,{source}"
    try:
        names = [each for each, _ in pyogrio.list_layers(source) if layer or each != "layer_styles"]
        layer = choose("layer", layer, names)
        key = pyogrio.read_info(source, layer=layer, encoding=encoding).get("fid_column")
        read = partial(pyogrio.read_dataframe, source, layer, encoding, fid_as_index=True)
        table = read()
        table = with_exact_keys(table, partial(_without_nulls, read, table.index, source))
    except UnicodeDecodeError as error:
        raise ValueError("Its text is in another encoding. Name it with encoding=.") from error
    except RuntimeError as error:
        raise ValueError(f"The file is damaged: {error}") from error
    # A key that the format made up numbers the rows, with gaps where some were deleted.
    dense = not table.index.max() > 2 * len(table)
    made_up = dense and str(key).lower() in ("fid", "ogc_fid", "objectid")
    if key and not made_up and key not in table:
        table.insert(0, key, table.index)
    return named(table.reset_index(drop=True), name)


def _without_nulls(read: Any, rows: pd.Index, source: str, name: str) -> pd.Series:
    """Read a field again where it has values, so that whole numbers stay whole."""
    # In a dBase table GDAL takes a field of 19 digits for floats, unless it is told to look.
    options = {"ADJUST_TYPE": "YES"} if source.lower().endswith((".shp", ".dbf")) else {}
    where = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
    found = read(columns=[name], where=where, read_geometry=False, **options)
    return found[name].astype(object).reindex(rows)


def _zipped_shapefile(members: list[str], layer: str | None) -> str:
    found = [m for m in members if m.lower().endswith(".shp") and not m.startswith("__MACOSX")]
    if not found:
        raise ValueError("The archive holds no shapefile. Unpack it, and read a file in it.")
    by_name = {Path(member).stem: member for member in found}
    if len(by_name) < len(found):
        by_name = {member[:-4]: member for member in found}
    return by_name[choose("layer", layer, list(by_name))]


def _check_shapefile(name: str, beside: list[str], content: bytes) -> None:
    """Raise at a shapefile that GDAL would silently read without attributes, or without shapes."""
    for suffix in (".shx", ".dbf"):
        if (name[:-4] + suffix).lower() not in map(str.lower, beside):
            raise ValueError(f"The shapefile is incomplete: {name[:-4]}{suffix} is missing.")
    if content[:4] != b"\0\0\x27\x0a" or len(content) < 2 * int.from_bytes(content[24:28], "big"):
        raise ValueError(f"{name} is cut short, or is not a shapefile.")


def read_geojson(path: Path, options: Options) -> pd.DataFrame:
    """Parse it without GDAL, which follows links in a "crs" member and reads some text as dates."""
    geopandas = require("geopandas", "geo")
    from shapely.errors import ShapelyError

    text = as_utf8(path, options.encoding).decode()
    if not re.search(r"json(\.\w+)?$", path.name.lower()):  # One feature to a line.
        lines = filter(str.strip, text.replace("\x1e", "").split("\n"))
        text = f'{{"type": "FeatureCollection", "features": [{",".join(lines)}]}}'
    try:
        content = json.loads(text, object_pairs_hook=_json_object)
        features = [content] if content["type"] == "Feature" else content["features"]
        crs = content["crs"]["properties"]["name"] if content.get("crs") else "CRS84"
        table = geopandas.GeoDataFrame.from_features(features)
        table = table.set_crs("EPSG:4326" if crs.endswith("CRS84") else crs)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"This is not valid JSON: {error}.") from error
    except (KeyError, TypeError, AttributeError, RuntimeError, ShapelyError) as error:
        raise ValueError(f"This is not a GeoJSON collection of features ({error}).") from error
    properties = [feature.get("properties") or {} for feature in features]
    table = with_exact_keys(table, lambda name: [each.get(name) for each in properties])
    given = [feature.get("id") for feature in features]
    ids = with_exact_keys(pd.DataFrame({"id": given}), lambda _: given)["id"]
    # Ids that only number the features, or that repeat a property, say nothing new.
    known = [table.index, table.index + 1, *([table["id"]] if "id" in table else [])]
    if ids.notna().any() and not any(list(map(str, ids)) == list(map(str, k)) for k in known):
        table.insert(0, "feature_id" if "id" in table else "id", ids)
    return named(table[[*table.columns.drop("geometry"), "geometry"]], path.name)


def _json_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(members := dict(pairs)) < len(pairs):
        keys, values = zip(*pairs, strict=True)
        return dict(zip(column_names(list(keys), "GeoJSON"), values, strict=True))
    return members


def with_wkt_geometry(table: pd.DataFrame, path: Path) -> Any:
    """Make a layer of a table with a column of well-known text, if GeoPandas is installed."""
    for name, column in table.items():
        first = column.iloc[column.notna().argmax()] if is_text(column) else ""
        if not (found := re.fullmatch(_WKT, str(first)[:99], re.DOTALL)):
            continue
        try:
            geopandas, errors = require("geopandas", "geo"), require("shapely.errors", "geo")
        except ImportError:
            break
        beside = path.with_suffix(".prj")
        crs = found[1] or (beside.read_text("utf-8") if beside.is_file() else None)
        text = column.str.removeprefix(f"SRID={found[1]};").astype(object)
        if found[1] and text.str.startswith("SRID=", na=False).any():
            warn(f"{path.name}: column {name!r} stays text, since its rows have different SRIDs.")
            continue
        try:
            shapes = geopandas.GeoSeries.from_wkt(text.where(text.notna(), None), crs=crs)
        except (RuntimeError, errors.ShapelyError) as error:
            warn(f"{path.name}: column {name!r} stays text: {error!s:.100}")
            continue
        table = geopandas.GeoDataFrame(table.assign(**{name: shapes.array}), geometry=name)
        table.attrs["wkt"] = True
        break
    return table
