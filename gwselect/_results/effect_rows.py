"""The rows behind an effect: one predictor runs over its range, and the others are held."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.column_names import pick_columns
from gwselect._data.formula.factors import as_integers
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.tree import columns_in
from gwselect._data.tables import match_name
from gwselect._engine import Design, Targets
from gwselect._errors import listing, suggestion

_POINTS = 100
_FEW = 20  # A predictor with no more distinct values than this is shown at those.
_ESTIMABLE = 1e-6  # Relative to a column's largest value.


class Sweep(NamedTuple):
    values: pd.Series  # Of the predictor.
    rows: Targets  # One for each value.
    reference: Targets  # One for each fitted row, with its own value of the predictor.
    unknown: Mask  # The values whose effect needs a column that is aliased over the whole map.


@dataclass(frozen=True, eq=False)
class EffectRows:
    design: Design

    @cached_property
    def _formula(self) -> ParsedFormula:
        return ParsedFormula.again(self.design.observations.recipe)

    def predictor(self, argument: str, term: Any) -> Any:
        """Return the data column that a user means by its own name, or by one of its terms."""
        known = self.design.observations.effect_predictors
        if np.ndim(term):
            raise ValueError(f"{argument} must be the name of one predictor; got {term!r}.")
        if (found := match_name(term, known)) is not None:
            return found
        columns = self._columns_of(str(term))
        if len(columns) == 1:
            return columns[0]
        if columns:
            raise ValueError(
                f"{argument}: {term!r} has several predictors. Name one of {listing(columns)}; the "
                "others are then held at their mean, or their most common level."
            )
        random = [_plain(each.name) for each in self.design.observations.penalised.random]
        in_random = columns_in(*self._formula.penalised.expressions)
        if match_name(term, in_random) is not None or _plain(str(term)) in random:
            raise ValueError(f"{argument}: {term!r} has only random effects; see random_effects.")
        if match_name(term, self._formula.exposures) is not None:
            raise ValueError(f"{argument}: {term!r} is only an offset, so no effect is estimated.")
        advice = suggestion(term, known) if known else "The formula has none."
        raise ValueError(f"{argument}: there is no predictor {term!r}. {advice}")

    def _columns_of(self, text: str) -> list[Any]:
        """Return the data columns of the term or the curve that is so written, if there is one."""
        observations = self.design.observations
        curves = zip(observations.penalised.curves, self._formula.penalised.curves, strict=True)
        for curve, call in curves:
            bare = re.sub(r"^I\((.*)\)$", r"\1", curve.name)  # s(x^2) is named I(x ** 2).
            name = "|".join(re.escape(_plain(each)) for each in (curve.name, bare))
            if re.fullmatch(rf"s\(({name})(,.*)?\)|{name}", _plain(text)):
                return columns_in(call.predictor)
        with suppress(ValueError):
            picked = pick_columns("term", [text], observations)
            owned = list(observations.term_columns.values())[observations.intercept :]
            terms = zip(self._formula.terms, owned, strict=True)
            return columns_in(*(node for term, own in terms if picked[own].any() for node in term))
        return []

    def is_factor(self, name: Any) -> bool:
        return name in self.design.observations.levels

    def sweep(self, name: Any) -> Sweep:
        """Encode the first choice of values that the formula takes.

        A mean, or a point between two observed values, can make a level that the fit never saw,
        as in ``factor(round(x))``. Observed values then stand in.
        """
        observations = self.design.observations
        observed = observations.variables[name].reset_index(drop=True)
        for held, values in product(self._held_rows(name), self._grids(name)):
            table = held.iloc[np.zeros(len(values) + len(observed), int)].reset_index(drop=True)
            table[name] = pd.concat([values, observed], ignore_index=True)
            try:
                x, z = observations.encoded(table)
            except ValueError as error:
                reason = error
                continue
            both, count = self._as_targets(x, z), len(values)
            labels = as_integers(values) if self.is_factor(name) else values
            rows, reference = both.take(slice(count)), both.take(slice(count, None))
            return Sweep(labels, rows, reference, self._unknown(x[:count], x[count:]))
        raise ValueError(
            f"The effect of {name!r} cannot be found with the other predictors held at their mean "
            f'or most common level. {reason} Use predict(type="terms") on rows of your own.'
        )

    def _grids(self, name: Any) -> Iterator[pd.Series]:
        distinct = self.design.observations.variables[name].dropna().drop_duplicates().sort_values()
        if self.is_factor(name) or len(distinct) <= _FEW:
            yield distinct.reset_index(drop=True)
            return
        yield pd.Series(np.linspace(distinct.iloc[0], distinct.iloc[-1], _POINTS))
        ranks = np.unique(np.linspace(0, len(distinct) - 1, _POINTS).round().astype(int))
        yield distinct.iloc[ranks].reset_index(drop=True)

    def _held_rows(self, name: Any) -> Iterator[pd.DataFrame]:
        """A column that shares no term with the predictor cancels, so any fitted value serves."""
        variables = self.design.observations.variables
        curves = [(each.predictor,) for each in self._formula.penalised.curves]
        used = [columns_in(*term) for term in [*self._formula.terms, *curves]]
        partners = {other for columns in used if name in columns for other in columns} - {name}
        for observed in False, True:
            row = variables.iloc[:1].copy()
            for other in partners:
                column = variables[other].dropna()
                if self.is_factor(other):
                    row[other] = column.mode().array[:1]
                else:
                    nearest = column.iloc[np.argmin(np.abs(column - column.mean()))]
                    row[other] = nearest if observed else column.mean()
            yield row

    def _as_targets(self, x: Floats, z: Floats) -> Targets:
        n, x = len(x), x[:, self.design.layout.estimable]
        points = np.broadcast_to(self.design.sample.space.points[0], (n, 3))
        further = None if self.design.sample.z is None else z
        return Targets(points, x, np.full(n, np.nan), np.ones(n), np.zeros(n), z=further)

    def _unknown(self, x: Floats, reference: Floats) -> Mask:
        """Mark the rows that use an aliased column, and break the relation that aliased it."""
        fitted, kept = self.design.observations.x, self.design.layout.estimable
        used = np.ptp(np.vstack([x, reference]), axis=0) > 0
        if not (aliased := used & ~kept).any():
            return np.zeros(len(x), bool)
        if not (used & kept).any():
            return np.ones(len(x), bool)
        sizes = np.where(fitted.any(axis=0), np.abs(fitted).max(axis=0), 1)
        fitted, gaps = fitted / sizes, (x - reference.mean(axis=0)) / sizes
        relation = np.linalg.lstsq(fitted[:, kept], fitted[:, aliased])[0]
        departs = np.abs(gaps[:, aliased] - gaps[:, kept] @ relation) > _ESTIMABLE
        return np.asarray((departs & (x[:, aliased] != 0)).any(axis=1))


def _plain(text: str) -> str:
    """Return a term's text without what the user and its name may spell differently."""
    return re.sub(r"[ `]", "", text).replace("^", "**")
