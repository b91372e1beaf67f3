"""A formula's curves and random effects, and the numbers that they need for each row.

Those numbers are the matrix z, which goes along with the design matrix x. Its columns are the
cyclic predictors, the predictors of the random slopes, and each grouping's level numbers. A level
that the fit never saw has a negative number, made from its label, so that its rows can be drawn
together.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.formula.factors import as_integers
from gwselect._data.formula.penalised_calls import FEWEST_KNOTS, PenalisedCalls
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import Node
from gwselect._data.formula.values import as_text

_MAX_RANGE_IN_IQRS = (
    200  # A predictor's range, over the interquartile range of its distinct values.
)


class CurveTerm(NamedTuple):
    name: str  # The predictor's. Unless the curve is cyclic, the formula has a term of that name.
    knots: int | None = None  # At most. By default their number follows from that of the rows.
    column: int | None = None  # Of z, for a cyclic curve.
    period: float | None = None  # By default the predictor's range.


class RandomTerm(NamedTuple):
    group: str
    slope: str | None  # The predictor's name; None for an intercept.
    level_column: int  # These two are of z.
    slope_column: int | None

    @property
    def name(self) -> str:
        return f"({1 if self.slope is None else f'0 + {self.slope}'}|{self.group})"


@dataclass(frozen=True, eq=False)
class PenalisedTerms:
    curves: tuple[CurveTerm, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    levels: Mapping[str, pd.Index] = field(default_factory=dict)  # Their labels, by group name.

    @property
    def names(self) -> list[str]:
        return [*(f"s({each.name})" for each in self.curves), *(each.name for each in self.random)]


class PenalisedColumns:
    """Makes z. The groups' levels are those of the `variables` that it starts with."""

    def __init__(self, calls: PenalisedCalls, variables: pd.DataFrame) -> None:
        self._calls = calls
        self._groupings = {each.group: [c.name for c in each.grouping] for each in calls.random}
        self._levels = {
            group: _combinations(variables[columns].drop_duplicates().sort_values(columns))
            for group, columns in self._groupings.items()
        }
        numbers, first = iter(range(len(calls.numbers))), len(calls.numbers)
        curves = tuple(
            CurveTerm(label(c.predictor), c.knots, next(numbers) if c.cyclic else None, c.period)
            for c in calls.curves
        )
        column_of = {group: first + i for i, group in enumerate(self._groupings)}
        random = tuple(
            RandomTerm(
                c.group, c.slope_name, column_of[c.group], next(numbers) if c.slope else None
            )
            for c in calls.random
        )
        labels = {group: _labels(levels, group) for group, levels in self._levels.items()}
        self.terms = PenalisedTerms(curves, random, labels)

    def matrix(self, variables: pd.DataFrame, numbers_of: Callable[[Node], Floats]) -> Floats:
        columns: list[Any] = [numbers_of(node) for node in self._calls.numbers]
        for group, names in self._groupings.items():
            levels = _combinations(variables[names])
            numbers = self._levels[group].get_indexer(levels).astype(np.int64)
            if (new := numbers < 0).any():
                hashes = pd.util.hash_pandas_object(levels[new].to_frame().astype(str), index=False)
                numbers[new] = -1 - (hashes.to_numpy() >> 12).astype(np.int64)
            columns.append(numbers)
        return np.array(columns, float).reshape(len(columns), len(variables)).T


def _combinations(columns: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.asarray(columns[name]) for name in columns])


def _labels(levels: pd.MultiIndex, group: str) -> pd.Index:
    """Label the levels by their values; those of a:b as lme4 does, with a colon between."""
    parts = [as_integers(levels.get_level_values(i)) for i in range(levels.nlevels)]
    if len(parts) == 1:
        return pd.Index(parts[0], name=group)
    return pd.Index([":".join(map(as_text, each)) for each in zip(*parts, strict=True)], name=group)


def checked_curve(curve: CurveTerm, values: Floats) -> list[str]:
    """Raise if the predictor cannot bear a curve, and return anything else that needs saying."""
    distinct, name = np.unique(values), curve.name
    if len(distinct) < FEWEST_KNOTS:
        raise ValueError(
            f"s({name}) needs at least {FEWEST_KNOTS} distinct values, and {name} has "
            f"{len(distinct)}. Write {name} without s()."
        )
    steps, low, high = np.diff(distinct), distinct[0], distinct[-1]
    if curve.column is None and high - low > _MAX_RANGE_IN_IQRS * np.ptp(
        np.quantile(distinct, [0.25, 0.75])
    ):
        return [
            f"{name} has such extreme values that a few rows decide most of the curve s({name}), "
            "which is unreliable there. Transform it first, as with log()."
        ]
    if curve.column is None or curve.period is not None or not np.allclose(steps, steps[0]):
        return []
    return [
        f"The cyclic curve s({name}) joins the ends of its range, as mgcv's does, so {low:g} and "
        f"{high:g} get the same effect. If they are one step apart in the cycle, as December and "
        f"January are, write period={high - low + steps[0]:g} in s(); if they are the same point, "
        f"as 0 and 360 degrees are, write period={high - low:g}."
    ]


def check_random(term: RandomTerm, z: Floats, has_dispersion: bool) -> None:
    """Raise if the data can say nothing about a random effect's variance."""
    levels = z[:, term.level_column].max() + 1
    if levels < 2:
        raise ValueError(
            f"{term.name} has a single group, so the variance between groups cannot be estimated. "
            "Leave it out."
        )
    if term.slope_column is not None:
        if not z[:, term.slope_column].any():
            raise ValueError(f"In {term.name}, {term.slope} is 0 in every row. Leave it out.")
    elif levels == len(z) and has_dispersion:
        raise ValueError(
            f"{term.name} has a group for each row, so its variance cannot be separated from the "
            "residual variance. Leave it out."
        )
