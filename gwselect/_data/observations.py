"""The one way in: a formula, a table and coordinates become checked arrays."""

import os
from collections import ChainMap
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask, required
from gwselect._data.coordinates import Places, check_degrees, degrees_notes, locate
from gwselect._data.counts import count_notes
from gwselect._data.distances import (
    labels_of,
    mismatch_notes,
    new_distances,
    own_distances,
    stand_in_coordinates,
)
from gwselect._data.formula.design import FittedFormula
from gwselect._data.formula.missing import any_missing, find_missing
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.recipe import Recipe
from gwselect._data.formula.spelling import label as term_label
from gwselect._data.groups import Groups
from gwselect._data.new_places import locate_like, with_times
from gwselect._data.no_data import check_overflow, no_data_findings, unit_findings
from gwselect._data.raster_grid import Grid
from gwselect._data.rasters import Raster, is_raster
from gwselect._data.response import has_zero_trials, read_response
from gwselect._data.shapes import geometry_of
from gwselect._data.tables import (
    as_frame,
    column_of,
    is_boolean,
    is_table,
    match_name,
    per_row,
    raise_for_rows,
)
from gwselect._data.times import Clock, time_notes
from gwselect._errors import GWSelectWarning, MissingDataWarning, check_choice, outside_frame
from gwselect._families import GAUSSIAN, Family
from gwselect._findings import Finding, counted, report


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows that a model uses, in the user's order."""

    recipe: Recipe
    variables: pd.DataFrame  # The formula's columns; transforms take their state from these.
    places: Places
    column_names: list[str]  # The name of each column of x.
    intercept: bool
    x: Floats
    y: Floats
    weights: Floats
    offset: Floats
    offset_source: Any  # The `offset` argument's column; True if it was an array.
    used: Mask  # Which rows of the table these are.
    source: Path | None = None  # The file that they were read from.
    stored_term_columns: dict[str, list[int]] | None = None  # None in files up to 0.2.0.
    findings: tuple[Finding, ...] = ()  # About the data, for the summary.
    groups: Groups | None = None
    weights_source: str | None = None  # The `weights` argument's column.
    grid: Grid | None = None  # If the rows are a raster's cells.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fitted_formula"}

    @cached_property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns of x that belong to each of the formula's terms, such as a factor."""
        if self.stored_term_columns is not None:
            return self.stored_term_columns
        with suppress(ValueError):  # A function of the user's may have changed since the fit.
            design = self._refit_formula()
            if design.column_names == self.column_names:
                return design.term_columns
        return {name: [j] for j, name in enumerate(self.column_names)}

    def _refit_formula(self) -> FittedFormula:
        with catch_warnings(action="ignore", category=GWSelectWarning):  # Given at the fit.
            parsed = ParsedFormula.again(self.recipe)
            return FittedFormula(parsed, self.variables, self.places.index)

    @cached_property
    def _fitted_formula(self) -> FittedFormula:
        """The formula with its state, checked to be safe for new rows.

        It must reproduce the fitted design, both from all rows and from three rows taken singly.
        The second check catches a function of the user's, such as a rank, that uses other rows.
        """
        design = self._refit_formula()
        tolerance = 1e-9 * np.abs(self.x).max(axis=0)

        def reproduces(rows: Any, x: Floats, offset: Floats) -> bool:
            same = x.shape[1] == self.x.shape[1] and (abs(x - self.x[rows]) <= tolerance).all()
            given = self.offset_source is not None
            return bool(same and (given or np.allclose(offset, self.offset[rows])))

        with suppress(ValueError):
            rows = [[0], [len(self.y) // 2], [-1]]
            alone = [(row, self.variables.iloc[row], self.places.index[row]) for row in rows]
            if reproduces(slice(None), design.x, design.offset) and all(
                reproduces(row, design.new_x(*one), design.new_offset(*one)) for row, *one in alone
            ):
                del design.x  # `self.x` holds the same numbers.
                return design
        raise ValueError(
            "The formula cannot be applied to new rows, because a term depends on the other rows "
            "or has changed. Use scale(), mean() and the like, or compute it as a column."
        )

    def new_places(self, frame: pd.DataFrame | None, coords: Any, time: Any, given: Any) -> Places:
        """Read the coordinates and times of new rows, or of bare `coords` if there is no table.

        `given` holds their distances to the fitted rows, if the model was fitted to distances.
        """
        fitted = self.places
        if given is not None and fitted.distances is None:
            raise ValueError("distances does not apply: the model was fitted without them.")
        if given is None and fitted.distances is not None:
            raise ValueError(
                "distances is needed: a row for each new place, and a column for each of "
                f"the {len(fitted.index):,} rows of the fit."
            )
        if frame is None and not fitted.mapped:
            places = Places.unmapped(labels_of(given))
        elif frame is None and coords is None:
            raise ValueError("coords is needed: the places at which to fit.")
        else:
            variables = () if frame is None else self.recipe.columns
            places = locate_like(fitted, frame, coords, variables)
        table = as_frame(coords) if frame is None and is_table(coords) else frame
        places = with_times(fitted, places, table, time)
        if given is None:
            return places
        distances = new_distances(given, places.index, fitted.index, self.used)
        return replace(places, distances=distances)

    def new_rows(
        self, newdata: Any, coords: Any, offset: Any, time: Any = None, distances: Any = None
    ) -> tuple[Places, Mask, Floats, Floats]:
        """Return new rows' places, which of them are complete, and those rows' x and offset."""
        frame = as_frame(newdata)
        places = self.new_places(frame, coords, time, distances)
        design = self._fitted_formula
        formula = design.parsed
        if time is not None and places.clock is not None and places.clock.kind == "numbers":
            name = match_name(places.clock.name, self.variables.select_dtypes(float))
            if name is not None:  # A trend in the formula is at that time too.
                frame = frame.copy(deep=False)
                frame[name] = places.times
        variables = formula.new_variables(frame, self.variables)
        if offset is None and self.offset_source is True:
            raise ValueError("The fit was given an array as its offset, so pass offset= here too.")
        if offset is not None and self.offset_source is None and formula.offsets:
            raise ValueError(
                f"The formula's {term_label(formula.offsets[0])} already takes the "
                "offset from the new table, so leave offset= out, and change that column instead."
            )
        offset = self.offset_source if offset is None else offset
        offsets = per_row(offset, frame, "offset", default=0.0)[0]
        numbers = formula.measurements(variables)
        fitted = formula.measurements(self.variables)
        if offset is not None:
            numbers["the offset"], fitted["the offset"] = offsets, self.offset
        suspect = no_data_findings(numbers, frame.index, self.recipe.formula, fitted)
        free = [f"column {name!r}" for name in formula.exposures]  # May be of any size.
        bounded = {name: values for name, values in numbers.items() if name not in free}
        report(suspect or unit_findings(bounded, fitted))
        check_overflow(_axes(places), frame.index)
        complete = ~design.incomplete(variables) & ~np.isnan(offsets) & places.complete
        text = "{count} new rows have missing values, and get NaN."
        report(counted("missing", ~complete, text, "", MissingDataWarning))
        if not complete.any():
            return places, complete, np.empty((0, len(self.column_names))), np.empty(0)
        variables, index = variables[complete], frame.index[complete]
        x = design.new_x(variables, index)
        return places, complete, x, offsets[complete] + design.new_offset(variables, index)

    @property
    def predictors(self) -> list[Any]:
        """The columns that new rows must have."""
        return self._fitted_formula.parsed.predictors

    @property
    def levels(self) -> dict[Any, pd.Index]:
        """The values that each column which is a factor took."""
        declared = self._fitted_formula.parsed.declared_factors
        columns = {name: self.variables[name] for name in self.predictors}
        return {
            name: pd.Index(np.asarray(column.dropna().unique()))
            for name, column in columns.items()
            if name in declared or column.dtype == "category"
        }

    @cached_property
    def trials(self) -> Floats | None:
        """Those of a ``cbind(yes, no)`` response, which `weights` includes as a factor."""
        return ParsedFormula.again(self.recipe).trials(self.variables)

    @property
    def trials_columns(self) -> list[Any]:
        return [] if self.trials is None else ParsedFormula.again(self.recipe).response_columns

    def take(self, rows: Mask) -> "Observations":
        """Return some of the rows, keeping the design columns that were built from all of them."""
        places, used = self.places.take(rows), self.used.copy()
        used[self.used] = rows
        if places.distances is not None:
            places = replace(places, distances=places.distances.restricted_to(rows))
        numbers = {name: vars(self)[name][rows] for name in ("x", "y", "weights", "offset")}
        return replace(
            self,
            variables=self.variables[rows].reset_index(drop=True),
            places=places,
            used=used,
            stored_term_columns=self.term_columns,
            groups=self.groups and self.groups.take(rows),
            **numbers,
        )


def _findings(kind: str, sentences: Iterable[str]) -> list[Finding]:
    return [Finding(kind, text) for text in sentences]


def _axes(places: Places) -> dict[str, Floats]:
    names = places.headings or places.axis_names
    return {f"coordinate {name!r}": places.coords[:, axis] for axis, name in enumerate(names)}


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
    numbers = parsed.measurements(variables) | _axes(places)
    if weights is not None:
        numbers[label] = prior
    if offset is not None:
        numbers[f"offset {offset_name or ''}".strip()] = offsets
    if places.clock is not None and places.clock.kind == "numbers":
        numbers[f"time {time_name or ''}".strip()] = required(places.times)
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
    offsets = offsets[used] + design.offset
    numbers = {f"the term {name}": column for name, column in zip(names, x.T, strict=True)}
    numbers |= {response: y, label: prior, "the offset": offsets} | _axes(places)
    check_overflow(numbers, places.index)
    if not family.link.is_identity:
        problem = "must be on the link scale, such as log(population)"
        raise_for_rows(np.abs(offsets) > 200, places.index, offsets, "The offset", problem)
    if distances is not None:
        given = own_distances(distances, places.index, used)
        coordinates = places.coords if places.mapped else stand_in_coordinates(given)
        places = replace(places, distances=given, coords=coordinates)
        if places.mapped:
            notes += _findings("distances", mismatch_notes(given, places.coords))
    if places.clock is not None:
        notes += report(_findings("time", time_notes(places.clock, required(places.times))))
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
        parsed.recipe, variables, places, names, parsed.intercept, x, y, prior * trials, offsets,
        source, used,
        Path(data).expanduser().absolute() if isinstance(data, str | os.PathLike) else None,
        design.term_columns, tuple(notes), grouping,
        None if weights_name is None else str(weights_name), grid,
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
        raise ValueError("Every cell of the raster is masked.")
    return cells, raster.located(cells, coords, longlat), grid


def _with_clock(
    places: Places, frame: pd.DataFrame, time: Any, past_only: bool
) -> tuple[Places, Any]:
    """Add the rows' times, if there are any; also return the name of their column."""
    if time is None:
        if past_only:
            raise ValueError("past_only needs time=, the column that says when each row is.")
        return places, None
    column, name = column_of(time, frame, "time")
    clock, times = Clock.of(column, name, bool(past_only))
    return replace(places, clock=clock, times=times), name
