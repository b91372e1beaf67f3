"""Works through a raster block by block, in bounded memory, giving each warning once."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.coordinates import Places
from gwselect._data.formula.missing import optional_predictors
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.raster_grid import Grid, Window
from gwselect._data.raster_places import cell_coords
from gwselect._data.rasters import Raster
from gwselect._data.tables import find_name, level_numbers, match_name
from gwselect._errors import GWSelectWarning, MissingDataWarning
from gwselect._findings import Finding, counted, merged, report
from gwselect._models.base import Model
from gwselect._progress import overall_progress

Work = Callable[[pd.DataFrame, Any], pd.DataFrame]  # From cells and their `coords`, to results.
Sink = Callable[[Window, dict[Hashable, Floats]], None]

_BLOCK_NUMBERS, _BLOCK_CELLS = 2**21, 2**18


@dataclass(frozen=True, eq=False)
class Blocks:
    """A raster, as new places for one model."""

    model: Model
    raster: Raster
    grid: Grid
    coords: Any
    columns: list[Hashable]  # What is read.
    needed: list[Hashable]  # A cell that lacks one of these is masked.
    levels: dict[Any, pd.Index] = field(default_factory=dict)  # Of each factor, in the fit.

    @classmethod
    def to_predict(cls, model: Model, given: Any, coords: Any, inputs: dict[str, Any]) -> "Blocks":
        """`inputs` are the further arguments that describe new rows, such as their time."""
        raster, observations = Raster.of(given), model.design.observations
        needed = _predictors(observations.predictors, raster, observations.places)
        optional = raster.columns(optional_predictors(ParsedFormula.again(observations.recipe)))
        needed = [name for name in needed if name not in optional]
        needed.append(observations.offset_source if inputs["offset"] is None else inputs["offset"])
        others = [observations.weights_source, *observations.trials_columns, *optional]
        blocks = cls._of(model, raster, coords, inputs, needed, others)
        return replace(blocks, levels=observations.levels)

    @classmethod
    def to_fit(
        cls, model: Model, given: Any, inputs: dict[str, Any], coords: Any = None
    ) -> "Blocks":
        """Local models need no predictors, but take the mask of those that are there."""
        raster, observations = Raster.of(given), model.design.observations
        predictors = raster.columns(ParsedFormula.again(observations.recipe).predictors)
        present = [name for name in predictors if name in raster.layers]
        return cls._of(model, raster, coords, inputs, present, [])

    @classmethod
    def _of(
        cls,
        model: Model,
        raster: Raster,
        coords: Any,
        inputs: dict[str, Any],
        needed: list[Any],
        others: list[Any],
    ) -> "Blocks":
        fitted = model.design.observations.places
        if fitted.distances is not None:
            raise ValueError(
                "A fit with distances cannot be used on a raster, because the distances to its "
                "cells are unknown. Pass a table of places, with their distances."
            )
        named = coords is None or (np.shape(coords) == (2,) and isinstance(coords[0], str))
        for name, value in {"coords": None if named else coords, **inputs}.items():
            if np.ndim(value):
                raise ValueError(
                    f"With a raster, {name} must name its variables. Add the array to the Dataset."
                )
        axes = *(fitted.names or ()), *(() if coords is None else coords)
        others = [*others, *inputs.values(), *axes]
        if fitted.clock is not None and inputs["time"] is None:
            others.append(fitted.clock.name)
        columns = raster.columns([*needed, *others])
        masking = [name for name in raster.columns(needed) if name in raster.layers]
        if not masking:  # The mask is then that of whatever lies on the same grid.
            dims = {*raster.grid(columns).axes}
            columns += [
                n for n in raster.layers if {*raster.dataset[n].dims} == dims and n not in columns
            ]
        return cls(model, raster, raster.grid(columns), coords, columns, masking)

    def run(self, work: Work, sink: Sink, label: str, may_be_empty: bool = False) -> None:
        """Give `sink` each window's results, unless all its cells are masked.

        A raster without any cell is an error. If it `may_be_empty`, as a tile of open sea is, a
        variable without data gets only a warning.
        """
        most = min(_BLOCK_NUMBERS // self.model.design.sample.p, _BLOCK_CELLS)
        windows, sizes = list(self.grid.windows(most)), list[int]()
        with (
            overall_progress(self.model.workers.progress, label) as progress,
            warning_once(lambda: sum(sizes)),
        ):
            for done, window in enumerate(windows, 1):
                cells, kept = self.raster.cells(self.grid, window, self.columns, self.needed)
                sizes.append(len(cells))
                kept[kept] = known = self._have_known_levels(cells)
                if known.any():
                    results = work(*self.located(cells if known.all() else cells[known]))
                    arrays = {name: np.full(kept.shape, np.nan) for name in results}
                    for name, values in arrays.items():
                        values[kept] = results[name]
                    sink(window, arrays)
                progress.show(done, len(windows))
        if not any(sizes):
            layers = self.needed or [name for name in self.columns if name in self.raster.layers]
            text, empty = self.raster.why_masked(self.grid, layers, most)
            if not (empty and may_be_empty):
                raise ValueError(text)
            report([Finding("missing", text, "The result is all NaN.", MissingDataWarning)])

    def _have_known_levels(self, cells: pd.DataFrame) -> Mask:
        """Stations seldom sample every class, and one cell should not stop a whole map."""
        known = np.ones(len(cells), bool)
        for name, levels in self.levels.items():
            if (column := match_name(name, self.columns)) is None:
                continue
            unseen = (level_numbers(cells[column], levels) < 0) & cells[column].notna().to_numpy()
            if unseen.any():
                text = f"{{count}} cells have a level of {column!r} that the fit never saw, such "
                text += f"as {cells[column][unseen].tolist()[0]!r}, and get NaN."
                report(counted("new_level", unseen, text, "", MissingDataWarning, term=str(column)))
                known &= ~unseen
        return known

    def located(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """Return the cells and their `coords`; they gain the fit's own as columns, for a trend."""
        fitted = self.model.design.observations.places
        coords = cell_coords(self.raster, cells, self.coords, fitted)
        if isinstance(coords, Places) and fitted.names:
            axes = zip(fitted.names, coords.in_named_units(coords.coords).T, strict=True)
            cells = cells.assign(
                **{str(n): values for n, values in axes if n not in self.raster.layers}
            )
        return cells, coords

    def gathered(self, work: Work, label: str, names: Sequence[Hashable] = ()) -> Any:
        """Return the results as a Dataset; it has the `names` even if every cell is masked."""
        arrays = {name: self.grid.blank(name, len(names) - i - 1) for i, name in enumerate(names)}

        def keep(window: Window, results: dict[Hashable, Floats]) -> None:
            for name, values in results.items():
                if name not in arrays:
                    arrays[name] = self.grid.blank(name, len(results) - len(arrays) - 1)
                arrays[name][window] = values

        self.run(work, keep, label, may_be_empty=len(names) > 0)
        if not arrays:
            raise ValueError("Every cell of the raster has a level that the fit never saw.")
        return self.grid.dataset(arrays)


def _predictors(wanted: list[Any], raster: Raster, fitted: Places) -> list[Hashable]:
    """Find the formula's columns; the fit's own coordinates need not be there."""
    found = []
    for name in wanted:
        if name in (fitted.names or ()) and match_name(name, raster.layers) is None:
            continue
        found.append(find_name(name, raster.names, "The raster"))
        if found[-1] in (raster.x, raster.y):
            raise ValueError(
                f"The formula's predictor {name!r} has the name of one of the raster's axes, "
                "which is not what the fit meant by it. Rename the axis."
            )
    return found


@contextmanager
def warning_once(rows: Callable[[], int], summed: bool = True) -> Iterator[None]:
    """Give each of our warnings once, with its counts `summed` over blocks of so many `rows`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GWSelectWarning)
        yield
    findings = []
    for each in caught:
        if isinstance(warning := each.message, GWSelectWarning):
            plain = Finding("input", str(warning), category=type(warning), term=str(warning))
            findings.append(warning._finding or plain)
        else:
            warnings.warn_explicit(warning, each.category, each.filename, each.lineno)
    report(merged(findings, rows()) if summed else [*{str(f): f for f in findings}.values()])
