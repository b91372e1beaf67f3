"""The one way in: a formula, a table and coordinates become checked arrays."""

import os
from collections import ChainMap
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import required
from gwselect._data.coordinates import Places, check_degrees, degrees_notes, is_named, locate
from gwselect._data.counts import count_notes
from gwselect._data.distances import (
    mismatch_notes,
    own_distances,
    stand_in_coordinates,
)
from gwselect._data.formula.design import FittedFormula
from gwselect._data.formula.look_ahead import look_ahead_findings
from gwselect._data.formula.missing import any_missing, find_missing
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.penalised_terms import check_random, checked_curve
from gwselect._data.formula.spelling import label as term_label
from gwselect._data.groups import Groups
from gwselect._data.no_data import check_overflow, no_data_findings
from gwselect._data.observations import Observations
from gwselect._data.raster_grid import Grid
from gwselect._data.rasters import Raster, is_raster
from gwselect._data.response import event_findings, has_zero_trials, read_response, response_levels
from gwselect._data.shapes import geometry_of
from gwselect._data.tables import (
    argument_label,
    as_frame,
    column_of,
    is_boolean,
    per_row,
    raise_for_rows,
)
from gwselect._data.times import Clock, time_notes
from gwselect._errors import MissingDataWarning, check_choice, listing, outside_frame
from gwselect._families import GAUSSIAN, Family
from gwselect._findings import Finding, report

_LOGARITHMS = {"log", "ln"}


def _findings(kind: str, sentences: Iterable[str]) -> list[Finding]:
    return [Finding(kind, text) for text in sentences]


def caller_scope() -> ChainMap[str, Any]:
    """Return the variables of the code that called the package."""
    frame = outside_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def observe(
    formula: str,
    data: Any,
    coords: Any,
    *,
    longlat: bool | None,
    family: Family = GAUSSIAN,
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    time: Any = None,
    past_only: bool = False,
    distances: Any = None,
) -> Observations:
    """Read and check everything that a model is fitted to; incomplete rows are dropped."""
    check_choice("longlat", longlat, (None, True, False))
    if is_raster(data):
        other_columns = [weights, offset, groups, time]
        frame, places, grid = _cells(formula, data, coords, longlat, other_columns)
    else:
        frame, grid = as_frame(data), None
        if not len(frame):
            raise ValueError("data has no rows.")
        unmapped = distances is not None and coords is None and geometry_of(frame) is None
        places = Places.unmapped(frame.index) if unmapped else locate(frame, coords, longlat)
    places, time_name = _with_clock(places, frame, time, past_only)
    labels, groups_name = (None, None) if groups is None else column_of(groups, frame, "groups")
    grouping = None if labels is None else Groups.of(labels, groups_name)
    n = len(frame)
    prior, weights_name = per_row(weights, frame, "weights", default=1.0)
    offsets, offset_name = per_row(offset, frame, "offset", default=0.0)

    coordinates: Any = places.names or getattr(coords, "columns", [])
    reserved = [*coordinates, weights_name, offset_name, time_name, groups_name]
    reserved += [name for name, kind in frame.dtypes.items() if kind.name == "geometry"]
    dot = [name for name in frame.columns.tolist() if name not in reserved]
    parsed = ParsedFormula(formula, frame.columns.tolist(), dot, caller_scope())
    variables = parsed.variables(frame)

    missing = find_missing(parsed, parsed.expressions, variables, {})
    others = {"the coords": places.coords.max(axis=1), "the weights": prior, "the offset": offsets}
    if places.clock is not None:
        others["the time"] = places.times
    missing |= {name: np.isnan(values) for name, values in others.items()}
    if grouping is not None:
        missing["the groups"] = grouping.codes < 0
    complete = ~any_missing(missing, n)
    used = complete & (prior != 0)
    label = f"weights {weights_name or ''}".strip()
    numbers = parsed.measurements(variables) | places.named_axes
    if weights is not None:
        numbers[label] = prior
    if offset is not None:
        numbers[f"offset {offset_name or ''}".strip()] = offsets
    if places.clock is not None and places.clock.kind == "numbers":
        numbers[f"time {time_name or ''}".strip()] = required(places.times)
    at_origin = ~places.coords.any(axis=1)  # It has a warning of its own, if it is out of place.
    numbers |= {
        name: np.where(at_origin, np.nan, axis)
        for name, axis in places.named_axes.items()
        if name in numbers
    }
    numbers = {name: values[used] for name, values in numbers.items()}
    notes = report(no_data_findings(numbers, frame.index[used], formula))
    order = "" if places.latitude_first else "longitude comes first; "
    check_degrees(places, f"{order}for planar coordinates pass longlat=False")
    raise_for_rows(prior < 0, frame.index, prior, label, "must not be negative")
    if used.any():
        used[used] = ~has_zero_trials(parsed, variables[parsed.response_columns][used])
    if not used.all():
        causes = [f"{name} ({rows.sum():,})" for name, rows in missing.items() if rows.any()]
        reasons = [f"missing values in {', '.join(causes)}"] if causes else []
        if zero_weight := np.sum(complete & ~used):
            reasons.append(f"zero weight or no trials ({zero_weight:,})")
        message = f"{np.sum(~used):,} of {n:,} rows were dropped for {' and '.join(reasons)}."
        if not used.any():
            raise ValueError(f"No rows are left: {message}")
        report([Finding("missing", message, category=MissingDataWarning)])
        variables, places = variables[used].reset_index(drop=True), places.take(used)
    for name in variables.select_dtypes("category"):
        variables[name] = variables[name].cat.remove_unused_categories()

    boolean_columns = frozenset(name for name in variables if is_boolean(frame[name]))
    design = FittedFormula(parsed, variables, places.index, boolean_columns)
    x, names = design.x, design.column_names
    notes += report(_findings("formula", dict.fromkeys(parsed.warnings + design.warnings)))
    notes += _findings("formula", parsed.notes + design.notes)
    prior, weighted = prior[used], weights is not None
    response = f"The response {term_label(parsed.response)}"
    y, trials = read_response(parsed, variables, places.index, family, response, weighted)
    family.check_mean(y, prior)
    for curve in design.penalised.curves:
        values = (
            x[:, design.term_columns[curve.name]]
            if curve.column is None
            else design.z[:, curve.column]
        )
        notes += report(_findings("formula", checked_curve(curve, values)))
    for term in design.penalised.random:
        check_random(term, design.z, family.has_dispersion)
    notes += report(event_findings(response, response_levels(parsed, variables)))
    parts = design.offsets(variables, places.index)
    if offset is not None:
        parts[argument_label("offset", offset_name)] = offsets[used]
    bare = {name: values for name, values in parts.items() if not is_named(name, _LOGARITHMS)}
    offsets = offsets[used] + design.offset
    numbers = {f"the term {name}": column for name, column in zip(names, x.T, strict=True)}
    numbers |= {response: y, label: prior, "the offset": offsets} | places.named_axes
    check_overflow(numbers, places.index)
    if not family.link.is_identity:
        problem = "must be on the link scale, such as log(population)"
        raise_for_rows(
            np.abs(offsets) > 200, places.index, offsets, f"The {listing(parts)}", problem
        )
    if distances is not None:
        given = own_distances(distances, places.index, used)
        coordinates = places.coords if places.mapped else stand_in_coordinates(given)
        places = replace(places, distances=given, coords=coordinates)
        if places.mapped:
            notes += _findings("distances", mismatch_notes(given, places.coords))
    if places.clock is not None:
        notes += report(_findings("time", time_notes(places.clock, required(places.times))))
        if places.clock.past_only:
            notes += report(look_ahead_findings(parsed, variables, required(places.times)))
    if grouping is not None:
        grouping = grouping.take(used)
        notes += report(_findings("groups", grouping.notes()))
    if not np.ptp(places.coords, axis=0).any():
        raise ValueError("All rows have the same coordinates, so nothing can vary over the map.")
    notes += report(_findings("counts", count_notes(response, y, prior, family)))
    if longlat is None and distances is None:
        notes += _findings("degrees", degrees_notes(places))
    source: Any = None
    if offset is not None:
        source = True if offset_name is None else str(offset_name)
    return Observations(
        parsed.recipe, variables, places, names, parsed.intercept, x, design.z, y, prior * trials,
        offsets, source, used,
        Path(data).expanduser().absolute() if isinstance(data, str | os.PathLike) else None,
        design.term_columns, tuple(notes), grouping,
        None if weights_name is None else str(weights_name), grid, design.penalised, design.margins,
        frame.copy(deep=int(pd.__version__.split(".")[0]) < 3),  # pandas 3 copies on write.
        bare,
    )  # fmt: skip


def _cells(
    formula: str, data: Any, coords: Any, longlat: bool | None, others: list[Any]
) -> tuple[pd.DataFrame, Places, Grid]:
    """Return a raster's cells as rows, with their places and the grid.

    Only the variables that the call names are read: an unused one with a further dimension, such as
    time, would repeat every cell.
    """
    raster = Raster.of(data)
    named = raster.columns([*others, *(coords if isinstance(coords, tuple | list) else ())])
    dot = [name for name in raster.layers if name not in named]
    used = ParsedFormula(formula, raster.names, dot, caller_scope()).recipe.columns
    columns = list(dict.fromkeys([*used, *named]))
    grid = raster.grid(columns)
    cells = raster.cells(grid, grid.whole, columns, ())[0]
    if not len(cells):
        layers = [name for name in columns if name in raster.layers]
        raise ValueError(raster.why_masked(grid, layers, int(np.prod(grid.shape)))[0])
    return cells, raster.located(cells, coords, longlat), grid


def _with_clock(
    places: Places, frame: pd.DataFrame, time: Any, past_only: bool
) -> tuple[Places, Any]:
    """Add the rows' times, if there are any; also return the name of their column."""
    if time is None:
        if past_only:
            raise ValueError("past_only needs time=, the column that holds the time of each row.")
        return places, None
    column, name = column_of(time, frame, "time")
    clock, times = Clock.of(column, name, bool(past_only))
    return replace(places, clock=clock, times=times), name
