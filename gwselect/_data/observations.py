"""The checked rows of a fit, and new rows read in the same way."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.coordinates import Places
from gwselect._data.distances import (
    labels_of,
    new_distances,
)
from gwselect._data.formula.design import FittedFormula
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.penalised_terms import PenalisedTerms
from gwselect._data.formula.recipe import Recipe
from gwselect._data.formula.spelling import label as term_label
from gwselect._data.formula.tree import columns_in
from gwselect._data.groups import Groups
from gwselect._data.new_places import locate_like, with_times
from gwselect._data.no_data import check_overflow, no_data_findings, unit_findings
from gwselect._data.raster_grid import Grid
from gwselect._data.response import response_levels
from gwselect._data.tables import (
    as_frame,
    is_table,
    match_name,
    per_row,
)
from gwselect._errors import GWSelectWarning, MissingDataWarning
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
    z: Floats  # What the `penalised` terms need of each row.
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
    penalised: PenalisedTerms = field(default_factory=PenalisedTerms)
    # Every interaction; if it has a factor or a basis, with the formula's terms that it contains.
    margins: dict[str, list[str]] = field(default_factory=dict)
    # The user's whole table, whose other columns can name regions. It is neither saved nor pickled.
    table: pd.DataFrame | None = None
    # The parts of the offset that do not say that they are logarithms, by name. Nor are they saved.
    bare_offsets: dict[str, Floats] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "_fitted_formula"}
        return kept | {"table": None}

    @property
    def used_table(self) -> pd.DataFrame:
        """The used rows of the user's table, or else of the formula's columns."""
        used = self.variables if self.table is None else self.table[self.used]
        return used.set_axis(self.places.index)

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

        def reproduces(rows: Any, x: Floats, z: Floats, offset: Floats) -> bool:
            same = x.shape[1] == self.x.shape[1] and (abs(x - self.x[rows]) <= tolerance).all()
            same = same and np.allclose(z, self.z[rows], 1e-9)
            given = self.offset_source is not None
            return bool(same and (given or np.allclose(offset, self.offset[rows])))

        with suppress(ValueError):
            rows = [[0], [len(self.y) // 2], [-1]]
            alone = [(row, self.variables.iloc[row], self.places.index[row]) for row in rows]
            if reproduces(slice(None), design.x, design.z, design.offset) and all(
                reproduces(row, design.new_x(*one), design.new_z(*one), design.new_offset(*one))
                for row, *one in alone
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
    ) -> tuple[Places, Mask, Floats, Floats, Floats]:
        """Return new rows' places, which of them are complete, and those rows' x, offset and z."""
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
        check_overflow(places.named_axes, frame.index)
        complete = ~design.incomplete(variables) & ~np.isnan(offsets) & places.complete
        text = "{count} new rows have missing values, and get NaN."
        report(counted("missing", ~complete, text, "", MissingDataWarning))
        if not complete.any():
            return places, complete, self.x[:0], np.empty(0), self.z[:0]
        variables, index = variables[complete], frame.index[complete]
        x, z = design.new_x(variables, index), design.new_z(variables, index)
        return places, complete, x, offsets[complete] + design.new_offset(variables, index), z

    def encoded(self, variables: pd.DataFrame) -> tuple[Floats, Floats]:
        """Return x and z for a table that is typed like `variables`."""
        design, index = self._fitted_formula, variables.index
        return design.new_x(variables, index), design.new_z(variables, index)

    @property
    def effect_predictors(self) -> list[Any]:
        """The columns that the terms and the curves use; not the offsets or the random effects."""
        parsed = self._fitted_formula.parsed
        return columns_in(*parsed.factors, *(each.predictor for each in parsed.penalised.curves))

    @property
    def predictors(self) -> list[Any]:
        """The columns that new rows must have."""
        return self._fitted_formula.parsed.predictors

    @property
    def levels(self) -> dict[Any, pd.Index]:
        """The values that each column which is a factor took, and to which new rows must keep."""
        parsed = self._fitted_formula.parsed
        declared, free = parsed.declared_factors, parsed.group_labels
        columns = {name: self.variables[name] for name in self.predictors if name not in free}
        return {
            name: pd.Index(np.asarray(column.dropna().unique()))
            for name, column in columns.items()
            if name in declared or column.dtype == "category"
        }

    @cached_property
    def trials(self) -> Floats | None:
        """Those of a ``cbind(yes, no)`` response, which `weights` includes as a factor."""
        return ParsedFormula.again(self.recipe).trials(self.variables)

    @cached_property
    def response_levels(self) -> list[Any]:
        """The levels of a response that is a factor: that which counts as 0, and then the event."""
        with suppress(ValueError), catch_warnings(action="ignore", category=GWSelectWarning):
            return response_levels(ParsedFormula.again(self.recipe), self.variables)
        return []  # A function of the user's has changed since the fit.

    @property
    def trials_columns(self) -> list[Any]:
        return [] if self.trials is None else ParsedFormula.again(self.recipe).response_columns

    def take(self, rows: Mask) -> "Observations":
        """Return some of the rows, keeping the design columns that were built from all of them."""
        places, used = self.places.take(rows), self.used.copy()
        used[self.used] = rows
        if places.distances is not None:
            places = replace(places, distances=places.distances.restricted_to(rows))
        numbers = {name: vars(self)[name][rows] for name in ("x", "z", "y", "weights", "offset")}
        return replace(
            self,
            variables=self.variables[rows].reset_index(drop=True),
            places=places,
            used=used,
            stored_term_columns=self.term_columns,
            groups=self.groups and self.groups.take(rows),
            bare_offsets={},
            **numbers,
        )
