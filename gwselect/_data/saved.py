"""The part of a saved fit that every model has: its observations. See docs/file-format.md."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Floats, required
from gwselect._data.coordinates import Places
from gwselect._data.distances import Distances
from gwselect._data.formula.dialects import DIALECTS
from gwselect._data.formula.names import is_constant
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.penalised_terms import CurveTerm, PenalisedTerms, RandomTerm
from gwselect._data.formula.recipe import Recipe
from gwselect._data.formula.safety import check_safe
from gwselect._data.groups import Groups
from gwselect._data.observations import Observations
from gwselect._data.raster_grid import Grid
from gwselect._data.times import Clock, TimeKind
from gwselect._errors import check_choice, listing, require
from gwselect._files.archive import Archive, RejectedFile, State
from gwselect._findings import Finding

_TIMES = {"datetime": datetime.datetime, "date": datetime.date}
# The first format with the extras: groups, times or distances. A file that has any is marked with
# this version, so that an older reader raises an error instead of ignoring them.
_VERSION_WITH_EXTRAS = 3
_VERSION_WITH_PENALISED = 4  # Likewise, for curves and random effects.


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
        kept = ("str", "int6", "int3", "float", "boolean", "period", "datetime")
        if column["dtype"].lower().startswith(kept):
            values = values.astype(column["dtype"])
    else:
        values = pd.Index(archive.array(name, (None,), None))
    return values.set_names([_from_json(column["name"])])


def _pack_all(columns: Iterable[pd.Index], prefix: str, arrays: dict[str, Array]) -> list[Any]:
    return [_pack(column, f"{prefix}_{i}", arrays) for i, column in enumerate(columns)]


def _unpack_all(columns: list[dict[str, Any]], prefix: str, archive: Archive) -> list[pd.Index]:
    return [_unpack(column, f"{prefix}_{i}", archive) for i, column in enumerate(columns)]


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
            "reading": recipe.dialect,
        },
        "terms": observations.column_names,
        "intercept": observations.intercept,
        "offset_source": observations.offset_source,
        "term_columns": {name: list(own) for name, own in observations.term_columns.items()},
        "notes": list(map(str, observations.findings)),
        "note_kinds": [finding.kind for finding in observations.findings],
        "places": {
            "longlat": bool(places.longlat),
            "names": _to_json(places.names),
            "latitude_first": places.latitude_first,
            "headings": _to_json(places.headings),
            "crs": places.crs,
            "given_crs": places.given_crs,
            "geometry": geometry,
        },
        "index": _pack_all(levels, "index", arrays),
        "variables": _pack_all((pd.Index(variables[v]) for v in variables), "variable", arrays),
    }
    if observations.weights_source is not None:
        document["weights_source"] = observations.weights_source
    if (grid := observations.grid) is not None:
        packed = _pack_all((axis.rename(name) for name, axis in grid.axes.items()), "grid", arrays)
        document["grid"] = {"axes": packed, "names": _to_json([grid.x, grid.y]), "crs": grid.crs}
    given = _pack_extras(observations, arrays)
    document |= given | {"version": _VERSION_WITH_EXTRAS if given else 1}
    if observations.margins:
        document["margins"] = observations.margins
    if (terms := observations.penalised).names:
        arrays["z"], document["version"] = observations.z, _VERSION_WITH_PENALISED
        labels = _pack_all(terms.levels.values(), "group", arrays)
        document["penalised"] = {"curves": terms.curves, "random": terms.random, "levels": labels}
    return document, arrays


def _penalised(archive: Archive, n: int) -> tuple[PenalisedTerms, Floats]:
    if (stored := archive.document.get("penalised")) is None:
        return PenalisedTerms(), np.empty((n, 0))
    z = archive.finite("z", (n, None))
    levels = {each.name: each for each in _unpack_all(stored["levels"], "group", archive)}
    random = tuple(map(RandomTerm._make, stored["random"]))
    for term in random:
        if not np.isin(z[:, term.level_column], range(len(levels[term.group]))).all():
            raise ValueError("the levels of a random effect are impossible")
    return PenalisedTerms(tuple(map(CurveTerm._make, stored["curves"])), random, levels), z


def _pack_extras(observations: Observations, arrays: dict[str, Array]) -> dict[str, Any]:
    """Describe any groups, times and distances, putting their numbers among `arrays`."""
    places, groups = observations.places, observations.groups
    document: dict[str, Any] = {}
    if groups is not None:
        document["groups"], arrays["groups"] = {"name": groups.name}, groups.codes
    if places.clock is not None:
        document["clock"], arrays["times"] = asdict(places.clock), required(places.times)
        document["day_first"] = document["clock"].pop("day_first")  # 0.2.0 takes no such entry.
    if (given := places.distances) is not None:
        document["distances"] = {"mapped": places.mapped}
        arrays["distance_counts"], arrays["distance_rows"] = given.counts, given.neighbours
        arrays["distance_lengths"] = given.lengths
    return document


def _groups(archive: Archive, n: int) -> Groups | None:
    if "groups" not in archive.document:
        return None
    codes = archive.array("groups", (n,), np.int64)
    if codes.min() != 0 or not 0 < codes.max() == len(np.unique(codes)) - 1:
        raise ValueError("the groups are impossible")
    return Groups(codes, archive.document["groups"]["name"])


def _grid(archive: Archive) -> Grid | None:
    if (stored := archive.document.get("grid")) is None:
        return None
    axes = _unpack_all(stored["axes"], "grid", archive)
    x, y = _from_json(stored["names"])
    return Grid({axis.name: axis for axis in axes}, x, y, stored["crs"])


def _with_extras(places: Places, archive: Archive) -> Places:
    document, n = archive.document, len(places.index)
    if "clock" in document:
        clock, times = Clock(**document["clock"]), archive.finite("times", (n,))
        check_choice("the kind of time", clock.kind, TimeKind)
        if not np.ptp(times) or clock.stamps(times).hasnans:
            raise ValueError("the times are impossible")
        check_choice("day_first", day_first := document.get("day_first"), (None, True, False))
        clock = replace(clock, past_only=bool(clock.past_only), day_first=day_first)
        places = replace(places, clock=clock, times=times)
    if "distances" in document:
        counts = archive.array("distance_counts", (n,), np.int64)
        if not 0 < counts.min() <= counts.max() <= n:
            raise ValueError("the distances are impossible")
        neighbours = archive.array("distance_rows", (int(counts.sum()),), np.uint32)
        lengths = archive.finite("distance_lengths", neighbours.shape)
        given = Distances.of(counts, neighbours, lengths, n)
        drops = np.flatnonzero(np.diff(given.lengths) < 0) + 1
        if neighbours.max() >= n or given.kth(1).any() or not np.isin(drops, given.starts).all():
            raise ValueError("the distances are impossible")
        places = replace(places, distances=given, mapped=bool(document["distances"]["mapped"]))
    return places


def _recipe(formula: dict[str, Any], scope: Mapping[str, Any] | None) -> Recipe:
    """Rebuild the formula; `scope` is None unless the file is trusted."""
    borrowed = {name: value for name, value in formula["constants"].items() if is_constant(value)}
    advice = "If you trust the file, pass trusted=True"
    if formula["code"] and scope is None:
        raise RejectedFile(
            f"its formula calls code that is not part of gwselect: "
            f"{listing(formula['code'])}. {advice}"
        )
    for name in formula["code"]:
        if scope is not None and name not in scope:
            raise RejectedFile(f"its formula calls {name}; define or import that before load()")
        borrowed[name] = (scope or {})[name]
    columns, dot = _from_json(formula["columns"]), _from_json(formula["dot"])
    check_choice("the formula's reading", dialect := formula.get("reading", "0.1"), DIALECTS)
    recipe = Recipe(formula["text"], columns, dot, borrowed, dialect)
    if scope is None:
        try:
            check_safe(*ParsedFormula.again(recipe).expressions)
        except (PermissionError, ValueError) as error:
            raise RejectedFile(
                "its formula uses more than columns, literals, operators and the standard "
                f"transforms ({str(error)[:120].rstrip('.')}). {advice}"
            ) from None
    return recipe


def _places(archive: Archive, n: int) -> Places:
    stored = archive.document["places"]
    levels = _unpack_all(archive.document["index"], "index", archive)
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    geometry = None
    if stored["geometry"] is not None:
        try:
            geopandas = require("geopandas", "geo")
        except ImportError as error:
            raise RejectedFile(f"it holds a geometry. {error}") from None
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
    recipe, names = _recipe(document["formula"], scope), list(map(str, document["terms"]))
    x = archive.finite("x", (None, len(names)))
    n, notes = len(x), list(map(str, document.get("notes", ())))
    term_columns = document.get("term_columns")
    if term_columns and sorted(chain(*term_columns.values())) != list(range(len(names))):
        raise ValueError("the terms do not match the columns")
    columns = _unpack_all(document["variables"], "variable", archive)
    penalised, z = _penalised(archive, n)
    return Observations(
        recipe,
        pd.DataFrame({column.name: column.array for column in columns}, pd.RangeIndex(n)),
        _with_extras(_places(archive, n), archive),
        names,
        bool(document["intercept"]),
        x,
        z,
        archive.finite("y", (n,)),
        archive.finite("weights", (n,), above=0),
        archive.finite("offset", (n,)),
        document["offset_source"],
        archive.array("used", (None,), bool),
        stored_term_columns=term_columns,
        findings=tuple(map(Finding, document.get("note_kinds", ["data"] * len(notes)), notes)),
        groups=_groups(archive, n),
        weights_source=document.get("weights_source"),
        grid=_grid(archive),
        penalised=penalised,
        margins=document.get("margins", {}),
    )
