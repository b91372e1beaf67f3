"""Takes a question to the posterior over a fit's own rows, a table or a raster."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gwselect._arrays import Floats
from gwselect._choices import Quantity
from gwselect._data.column_names import pick_columns
from gwselect._data.new_weights import new_weights
from gwselect._data.rasters import is_raster
from gwselect._data.regions import Regions
from gwselect._data.tables import aligned, as_frame, match_name, per_row, raise_for_rows
from gwselect._engine import Layout, Targets
from gwselect._errors import MissingDataWarning, check_choice, listing
from gwselect._findings import Finding, report
from gwselect._inference.aggregation import Totals
from gwselect._inference.draws import Estimand, Rows, student_factors
from gwselect._memory import check_memory
from gwselect._models.base import Model
from gwselect._results.raster_blocks import Blocks, warning_once

_ROWS, _OUTCOME_ROWS = 2**14, 2**13  # At a time. All the draws of an outcome are held together.
_COLUMNS = ["estimate", "se", "lower", "upper"]


class Block(NamedTuple):
    frame: pd.DataFrame
    layout: Layout
    parts: list[tuple[slice, Rows]]  # Runs of the layout's targets.


@dataclass(eq=False)
class Query:
    """The arguments that `sample`, `aggregate` and `probability` share."""

    model: Model
    newdata: Any
    what: Quantity
    term: str | None
    coords: Any = None
    offset: Any = None
    time: Any = None
    seen: int = 0  # The rows, or a raster's cells, that have been read so far.

    def __post_init__(self) -> None:
        check_choice("what", self.what, Quantity)
        if self.term is not None and self.what == "outcome":
            raise ValueError(
                'term asks for a coefficient, and what="outcome" for a new response. Give one of '
                "them, not both."
            )
        if self.term is not None and self.offset is not None:
            raise ValueError("offset does not apply to a term's coefficient.")
        for name in ("coords", "offset", "time") if self.newdata is None else ():
            if vars(self)[name] is not None:
                raise ValueError(f"{name} describes new rows, so newdata is needed too.")

    @cached_property
    def estimand(self) -> Estimand:
        posterior, design, column = self.model.required_posterior(), self.model.design, None
        if self.term is not None:
            picked = pick_columns("term", [self.term], design.observations)
            if picked.sum() > 1:
                names = listing(np.array(design.layout.column_names)[picked])
                raise ValueError(f"{self.term} has several coefficients; name one of {names}.")
            if not picked[design.layout.estimable].any():
                raise ValueError(
                    f"{self.term} is aliased with earlier terms, and has no coefficient."
                )
            column = int(picked[design.layout.estimable].argmax())
        return Estimand(posterior, design.sample, self.what, column, self.model.eta)

    # Reading the rows

    def _block(self, frame: pd.DataFrame | None, coords: Any) -> Block:
        """None stands for the observations."""
        design, observations = self.model.design, self.model.design.observations
        targets: Targets | None = None
        if frame is None:
            layout, weights, frame = design.layout, design.sample.weights, observations.used_table
        elif self.term is None:
            rows = observations.new_rows(frame, coords, self.offset, self.time)
            layout, targets = (
                design.elsewhere(*rows) if rows[1].any() else (self._empty(rows[0]), None)
            )
            weights = np.ones(len(layout.rows))
            if self.what == "outcome":
                weights = new_weights(observations, frame, None, keyword=False)[layout.rows]
        else:
            places = observations.new_places(frame, coords, self.time, None)
            layout, targets = design.elsewhere(places, places.complete)
            weights = np.ones(len(layout.rows))
        whole, self.seen = Rows(targets, self.seen + layout.rows, weights), self.seen + len(frame)
        # A large fit solves for its draws again at every run of rows, and so gets longer runs.
        size = _OUTCOME_ROWS if self.what == "outcome" else max(_ROWS, 8 * design.sample.n)
        if len(weights) <= size:
            return Block(frame, layout, [(slice(None), whole)] * bool(len(weights)))
        targets = design.sample.targets() if targets is None else targets
        runs = (slice(start, start + size) for start in range(0, len(weights), size))
        parts = [(run, Rows(targets.take(run), whole.numbers[run], weights[run])) for run in runs]
        return Block(frame, layout, parts)

    def _empty(self, places: Any) -> Layout:
        return replace(self.model.design.layout, places=places, rows=np.empty(0, int))

    def _table(self) -> Block:
        return self._block(None if self.newdata is None else as_frame(self.newdata), self.coords)

    def blocks(self, **further: Any) -> Blocks:
        """Return the raster's; `further` arguments may name more of its variables."""
        inputs = {"offset": self.offset, "time": self.time, **further}
        if self.term is None:
            return Blocks.to_predict(self.model, self.newdata, self.coords, inputs)
        return Blocks.to_fit(self.model, self.newdata, inputs, self.coords)

    def table_of(
        self, work: Callable[[Rows], Floats], names: Any, cells: Any, coords: Any
    ) -> pd.DataFrame:
        """Return `work`'s columns for these rows; None stands for the observations."""
        block = self._block(cells, coords)
        values = np.empty((len(block.layout.rows), len(names)))
        for run, rows in block.parts:
            values[run] = work(rows).reshape(-1, len(names))
        return pd.DataFrame(block.layout.by_place(values), block.layout.places.index.copy(), names)

    def by_row(self, work: Callable[[Rows], Floats], names: Any, label: str) -> Any:
        """Return a table, or a Dataset on the grid of the raster that was given or fitted."""
        if is_raster(self.newdata):
            return self.blocks().gathered(
                lambda *cells: self.table_of(work, names, *cells), label, names
            )
        with warning_once(lambda: self.seen):
            frame = None if self.newdata is None else as_frame(self.newdata)
            table = self.table_of(work, names, frame, self.coords)
        grid = self.model.design.observations.grid
        return table if self.newdata is not None or grid is None else grid.filled(table)

    # The three questions

    def sample(self, count: int, seed: int) -> Any:
        own = self.estimand
        ensemble = own.posterior.ensemble(seed, count)
        factors = student_factors(float(own.posterior.dispersion.dof), count, seed)

        def work(rows: Rows) -> Floats:
            what = f"{count:,} draws at {len(rows.numbers):,} rows"
            check_memory(4 * count * len(rows.numbers), what, "Lower n, or use aggregate().")
            centre, batches = ensemble(rows.targets, own.column)
            # A batch shares its hyperparameters; shuffled, any few of the draws are a fair sample.
            order = np.random.default_rng([seed, 3]).permutation(count)
            return own.values(rows, centre, np.hstack(list(batches))[:, order] * factors, seed)

        found = self.by_row(work, pd.RangeIndex(count, name="draw"), "Drawing")
        return found if isinstance(found, pd.DataFrame) else found.to_dataarray("draw")

    def aggregate(
        self, by: Any, weights: Any, averaged: bool, alpha: float, seed: int
    ) -> pd.DataFrame:
        own, regions = self.estimand, Regions.of(by)
        if self.newdata is None:
            regions = replace(regions, by=self._of_used_rows(regions.by, "by"))
            weights = self._of_used_rows(weights, "weights")
        totals, left_out = Totals(own, own.posterior.ensemble(seed), seed), [0]

        def add(block: Block) -> pd.DataFrame:
            labels, region, row = regions.members(block.frame, block.layout.places)
            sizes = _sizes(weights, block.frame, averaged)[row]
            position = block.layout.by_place(np.arange(len(block.layout.rows)), -1)[row]
            usable = (position >= 0) & ~np.isnan(sizes)
            shape = len(labels), len(block.layout.rows)
            matrix = csr_array((sizes[usable], (region[usable], position[usable])), shape)
            left_out[0] += len(np.unique(row[~usable]))
            for run, rows in block.parts if usable.any() else ():
                left_out[0] += totals.add(rows, labels, matrix[:, run])
            return pd.DataFrame()

        if is_raster(self.newdata):
            named = {f"by {name}": name for name in regions.columns()} or {"by": regions.by}
            blocks, frame = self.blocks(weights=weights, **named), None
            blocks.run(lambda *cells: add(self._block(*cells)), lambda *_: None, "Aggregating")
        else:
            with warning_once(lambda: self.seen):
                add(block := self._table())
            frame = block.frame
        if not totals.sums:
            cause = "; check that the polygons have the CRS of the rows" * (
                regions.index is not None
            )
            raise ValueError(f"No region holds a row that can be predicted{cause}.")
        table = regions.arranged(
            pd.DataFrame(totals.table(averaged, alpha), columns=_COLUMNS), totals.sums, frame
        )
        report([*_gaps(left_out[0], table)])
        return table

    def _of_used_rows(self, value: Any, argument: str) -> Any:
        """An argument may have a value for each row of the data, also those that were dropped."""
        own = self.model.design.observations
        lost = own.table is None and isinstance(value, str)
        if lost and match_name(value, own.variables.columns) is None:
            raise ValueError(
                f"{argument}: a saved fit holds only the formula's columns, and {value!r} is not "
                "one. Pass its values, or the table as newdata."
            )
        if isinstance(value, pd.Series | pd.DataFrame):
            value = aligned(value, own.places.index, argument, own.used)
            return value.set_axis(own.places.index) if len(value) == own.used.sum() else value
        if np.ndim(value) == 1 and len(value) == len(own.used):
            return pd.Series(value)[own.used].array
        return value


def _sizes(weights: Any, frame: pd.DataFrame, averaged: bool) -> Floats:
    if weights is not None and np.ndim(weights) == 0 and not isinstance(weights, str):
        weights = np.full(len(frame), weights)
    sizes = per_row(weights, frame, "weights", 1.0)[0]
    raise_for_rows(np.isinf(sizes), frame.index, sizes, "weights", "must be finite")
    raise_for_rows(
        (sizes < 0) & averaged, frame.index, sizes, "weights", "of a mean must not be negative"
    )
    return sizes


def _gaps(left_out: int, table: pd.DataFrame) -> Iterator[Finding]:
    if left_out:
        text = (
            f"{left_out:,} rows have no prediction or no weight, and are left out of their regions."
        )
        yield Finding("left_out", text, "A region's sum does not include them.", MissingDataWarning)
    if len(empty := table.index[table["estimate"].isna()]):
        text = f"{len(empty):,} regions have no usable rows, and get NaN: {listing(empty)}."
        yield Finding("empty_regions", text, "", MissingDataWarning)
