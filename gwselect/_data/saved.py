"""The part of a saved fit that every model has: its observations. See docs/saved-fits.md."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array
from gwselect._data.coordinates import Places
from gwselect._data.formula import ParsedFormula, Recipe
from gwselect._data.observations import Observations
from gwselect._data.syntax import is_constant
from gwselect._errors import listing, require
from gwselect._files.archive import Archive, Refused, State

_TIMES = {"datetime": datetime.datetime, "date": datetime.date}


def _to_json(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if isinstance(label, tuple | list):
        return [_to_json(part) for part in label]
    if pd.isna(label):
        return None
    for name, kind in _TIMES.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}
    return label if isinstance(label, str | int | float) else str(label)


def _from_json(label: Any) -> Any:
    if isinstance(label, dict):
        ((name, text),) = label.items()
        return _TIMES[name].fromisoformat(text)
    return tuple(map(_from_json, label)) if isinstance(label, list) else label


def _pack(values: pd.Index, name: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Describe a column or one level of an index, putting its numbers among `arrays`."""
    column: dict[str, Any] = {"name": _to_json(values.name)}
    if isinstance(values, pd.CategoricalIndex):
        arrays[name] = values.codes.astype(np.int64)
        levels = _pack(values.categories, f"{name}_levels", arrays)
        return column | {"levels": levels, "ordered": bool(values.ordered)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        arrays[name] = values.to_numpy()
        return column
    return column | {"dtype": str(values.dtype), "labels": [_to_json(label) for label in values]}


def _unpack(column: dict[str, Any], name: str, archive: Archive) -> pd.Index:
    if "levels" in column:
        levels = _unpack(column["levels"], f"{name}_levels", archive)
        codes = archive.array(name, (None,), np.int64)
        values = pd.Index(pd.Categorical.from_codes(codes, levels, column["ordered"]))
    elif "labels" in column:
        values = pd.Index(list(map(_from_json, column["labels"])), object, tupleize_cols=False)
        # Only these keep their type; an interval, say, stays as its text.
        if (
            column["dtype"]
            .lower()
            .startswith(("str", "int6", "int3", "float", "boolean", "period", "datetime"))
        ):
            values = values.astype(column["dtype"])
    else:
        values = pd.Index(archive.array(name, (None,), None))
    return values.set_names([_from_json(column["name"])])


def pack_observations(observations: Observations) -> State:
    places, recipe, variables = observations.places, observations.recipe, observations.variables
    arrays = {name: getattr(observations, name) for name in ("x", "y", "weights", "offset", "used")}
    arrays["coords"] = places.coords
    geometry = None
    if places.geometry is not None:
        shapes = [shape or b"" for shape in require("shapely", "geo").to_wkb(places.geometry)]
        arrays["geometry"] = np.frombuffer(b"".join(shapes), np.uint8)
        arrays["geometry_ends"] = np.cumsum([len(shape) for shape in shapes], dtype=np.int64)
        geometry = {"crs": places.geometry.crs and places.geometry.crs.to_wkt()}
    levels = map(places.index.get_level_values, range(places.index.nlevels))
    constants = {name: value for name, value in recipe.borrowed.items() if is_constant(value)}
    document = {
        "formula": {
            "text": recipe.formula,
            "columns": _to_json(recipe.columns),
            "dot": _to_json(recipe.dot),
            "constants": {name: _to_json(value) for name, value in constants.items()},
            "code": [name for name in recipe.borrowed if name not in constants],
        },
        "terms": observations.terms,
        "intercept": observations.intercept,
        "offset_source": observations.offset_source,
        "notes": list(observations.notes),
        "places": {
            "longlat": bool(places.longlat),
            "names": _to_json(places.names),
            "latitude_first": places.latitude_first,
            "headings": _to_json(places.headings),
            "crs": places.crs,
            "given_crs": places.given_crs,
            "geometry": geometry,
        },
        "index": [_pack(level, f"index_{i}", arrays) for i, level in enumerate(levels)],
        "variables": [
            _pack(pd.Index(variables[name]), f"variable_{i}", arrays)
            for i, name in enumerate(variables)
        ],
    }
    return document, arrays


def _recipe(formula: dict[str, Any], scope: Mapping[str, Any] | None) -> Recipe:
    """Rebuild the formula; `scope` is None unless the file is trusted."""
    borrowed = {name: value for name, value in formula["constants"].items() if is_constant(value)}
    advice = "If you trust the file, pass trusted=True"
    if formula["code"] and scope is None:
        raise Refused(
            f"its formula calls code that is not part of gwselect: "
            f"{listing(formula['code'])}. {advice}"
        )
    for name in formula["code"]:
        if scope is not None and name not in scope:
            raise Refused(f"its formula calls {name}; define or import that before load()")
        borrowed[name] = (scope or {})[name]
    recipe = Recipe(
        formula["text"], _from_json(formula["columns"]), _from_json(formula["dot"]), borrowed
    )
    if scope is None:
        try:
            ParsedFormula.again(recipe).check_safe()
        except (PermissionError, ValueError, SyntaxError) as error:
            raise Refused(
                "its formula uses more than columns, literals, operators and the standard "
                f"transforms ({str(error)[:120].rstrip('.')}). {advice}"
            ) from None
    return recipe


def _places(archive: Archive, n: int) -> Places:
    stored = archive.document["places"]
    levels = [
        _unpack(level, f"index_{i}", archive) for i, level in enumerate(archive.document["index"])
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    geometry = None
    if stored["geometry"] is not None:
        try:
            geopandas = require("geopandas", "geo")
        except ImportError as error:
            raise Refused(f"it holds a geometry. {error}") from None
        ends = archive.array("geometry_ends", (n,), np.int64)
        parts = np.split(archive.array("geometry", (None,), np.uint8), ends[:-1])
        shapes = [part.tobytes() or None for part in parts]
        try:
            geometry = geopandas.GeoSeries.from_wkb(shapes, crs=stored["geometry"]["crs"]).array
        except require("shapely.errors", "geo").ShapelyError as error:
            raise ValueError(str(error)) from error
    coords = archive.finite("coords", (n, 2))
    if len(index) != n or not np.ptp(coords, axis=0).any():
        raise ValueError("the places do not match the rows")
    names, swapped = _from_json(stored["names"]), bool(stored["latitude_first"])
    longlat, crs = bool(stored["longlat"]), stored["crs"]
    if longlat and "PROJCRS[" in str(crs):  # Version 0.1.0 could give degrees their layer's CRS.
        crs = None
    headings, given_crs = _from_json(stored.get("headings")), stored.get("given_crs")
    return Places(index, coords, longlat, names, crs, geometry, swapped, headings, given_crs)


def unpack_observations(archive: Archive, scope: Mapping[str, Any] | None) -> Observations:
    document = archive.document
    recipe, terms = _recipe(document["formula"], scope), [str(term) for term in document["terms"]]
    x = archive.finite("x", (None, len(terms)))
    n = len(x)
    columns = [
        _unpack(column, f"variable_{i}", archive) for i, column in enumerate(document["variables"])
    ]
    return Observations(
        recipe,
        pd.DataFrame({column.name: column.array for column in columns}, pd.RangeIndex(n)),
        _places(archive, n),
        terms,
        bool(document["intercept"]),
        x,
        archive.finite("y", (n,)),
        archive.finite("weights", (n,), above=0),
        archive.finite("offset", (n,)),
        document["offset_source"],
        archive.array("used", (None,), bool),
        notes=tuple(map(str, document.get("notes", ()))),
    )
