"""R's functions that make factors, and that turn them back into numbers or text."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.formula.limits import MAX_LEVELS, check_terms, check_text
from gwselect._data.formula.matrices import transform
from gwselect._data.formula.values import (
    State,
    as_floats,
    as_items,
    as_number,
    as_text,
    is_factor,
    kind_of,
    longest_text,
    match,
    one_column,
    stateful,
    unwrapped,
)
from gwselect._errors import listing, warn

CONTRASTS = ("treatment", "SAS", "sum", "helmert", "poly")


def as_integers(values: Any) -> pd.Series:
    """Return a column of whole numbers as integers, so that a level is called 3 and not 3.0.

    Columns are otherwise held as floats, so that their powers cannot overflow.
    """
    values = pd.Series(unwrapped(values))
    if values.dtype.kind != "f":
        return values
    known = values.dropna()
    if not ((known % 1 == 0) & (known.abs() < 2**53)).all():
        return values
    return values.astype("int64" if len(known) == len(values) else "Int64")


def _from_codes(codes: Any, levels: list[Any], ordered: bool = False) -> pd.Series:
    """Make a factor from codes, with -1 for missing. As in R, levels of the same label merge."""
    merged, distinct = pd.factorize(pd.Index(levels, tupleize_cols=False))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered))


def _labels(labels: Any, count: int) -> list[Any]:
    if len(labels := as_items(labels)) != count:
        raise ValueError(f"there are {len(labels)} labels for {count} levels")
    return labels


@stateful
def factor(
    values: Any, levels: Any = None, labels: Any = None, ordered: Any = None, *, _state: State
) -> pd.Series:
    if ordered:
        raise ValueError("for the contrasts of an ordered factor, write C(x, contr.poly)")
    values = as_integers(values)
    if "levels" not in _state:
        found = values.astype("category").cat.categories.tolist()
        _state["levels"] = found if levels is None else as_items(levels)
    known = _state["levels"]
    codes = match(values, known)
    if len(others := values[(codes < 0) & values.notna()].unique()):
        shown = listing(map(repr, as_items(np.asarray(others))))
        if levels is None:
            raise ValueError(f"it has levels that the fit never saw: {shown}")
        raise ValueError(f"the level {shown} is not among the levels given")
    if labels is not None:
        check_text(longest_text(labels))
        if isinstance(labels, str) and len(known) > 1:  # As in R, one label is numbered.
            labels = [f"{labels}{i + 1}" for i in range(len(known))]
        known = _labels(labels, len(known))
    return _from_codes(codes, known, ordered is None and is_factor(values) and values.cat.ordered)


@stateful
def relevel(values: Any, ref: Any, *, _state: State) -> pd.Series:
    first_time, made = not _state, factor(values, _state=_state)
    levels = _state["levels"]
    named = np.flatnonzero(match(levels, [ref]) == 0)
    # In R, a number is the position of a level. R takes only factors, so for any other column a
    # number is the level itself.
    if is_factor(values) and kind_of(ref) in "if" and ref in range(1, len(levels) + 1):
        first = int(ref) - 1
        if first_time and len(named) and named[0] != first:
            warn(
                f"As in R, relevel(ref={ref}) takes level number {ref}, which is "
                f"{levels[first]!r}. For the level {ref} itself, write ref='{ref}'."
            )
    elif len(named):
        first = named[0]
    else:
        raise ValueError(f"{ref!r} is not among the levels {listing(map(repr, levels))}")
    return made.cat.reorder_categories([levels[first], *levels[:first], *levels[first + 1 :]])


@dataclass(frozen=True)
class Contrasts:
    """`contr.sum`, `contr.treatment` and the like, called in R's way or in formulaic's.

    R's first argument is the number of levels; any other call is passed on to formulaic.
    """

    kind: str
    count: Any = None
    base: Any = None  # A position, from 1.

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not (arguments and np.isscalar(arguments[0]) and kind_of(arguments[0]) in "if"):
            return getattr(transform("contr"), self.kind)(*arguments, **options)
        if options.keys() - {"base"} or arguments[2:]:
            raise ValueError(f"contr.{self.kind}() takes a count of levels, and base=")
        return Contrasts(self.kind, *arguments, **options)

    def for_levels(self, levels: list[Any]) -> Any:
        by_level = self.kind in ("treatment", "SAS")
        names_a_level = by_level and self.base is None and self.count in levels
        if self.count not in (None, len(levels)):
            if names_a_level:
                return self(base=self.count)
            raise ValueError(f"contr.{self.kind}() needs the count of levels, {len(levels)}")
        if names_a_level:
            warn(
                f"As in R, the {self.count} of contr.{self.kind}({self.count}) counts the levels. "
                f"For that level as the reference, write contr.{self.kind}(base={self.count})."
            )
        if self.base is None:
            return self()
        if not by_level or self.base not in range(1, len(levels) + 1):
            raise ValueError("base must be a level's position, for contr.treatment; see relevel()")
        return self(base=levels[int(self.base) - 1])


@stateful
def with_contrasts(
    values: Any, contrasts: Any = None, *, base: Any = None, _state: State, **options: Any
) -> Any:
    values = as_integers(values)
    check_terms(np.size(options.get("levels", ())) - 1, "it")
    if base is not None:
        if not isinstance(contrasts := contrasts or Contrasts("treatment"), Contrasts):
            raise ValueError("base= goes with contr.treatment")
        contrasts = replace(contrasts, base=base)
    if isinstance(contrasts, Contrasts):
        if not _state:
            levels = options.get("levels") or values.astype("category").cat.categories.tolist()
            _state["contrasts"] = contrasts.for_levels(list(levels))
        contrasts = _state["contrasts"]
    if isinstance(contrasts, str) or (callable(contrasts) and not isinstance(contrasts, type)):
        raise ValueError("name contrasts as contr.sum, contr.helmert or contr.poly, without quotes")
    return transform("C")(values, contrasts, **options)


@stateful
def interaction(*parts: Any, drop: bool = False, sep: str = ".", _state: State) -> pd.Series:
    """The first factor varies fastest. Combinations without rows get no column in any case."""
    factors = [factor(part, _state=_state.setdefault(str(i), {})) for i, part in enumerate(parts)]
    sizes = [len(each.cat.categories) for each in factors]
    if not 0 < prod(sizes) * len(sizes) <= 1000 * MAX_LEVELS:
        raise ValueError(f"it needs factors with a few levels; the limit is {MAX_LEVELS} in all")
    check_text(sum(longest_text(each.cat.categories) + len(sep) for each in factors))
    codes, labels = np.zeros(len(factors[0]), int), [""]
    for each in factors:
        own = each.cat.codes.to_numpy(int)
        codes = np.where((codes < 0) | (own < 0), -1, codes + own * len(labels))
        texts = map(as_text, each.cat.categories.tolist())
        labels = [f"{before}{sep}{text}" for text in texts for before in labels]
    labels = [text[len(sep) :] for text in labels]
    if len(set(labels)) < len(labels):
        raise ValueError("two combinations have the same label; pass another sep=")
    combined = _from_codes(codes, labels)
    return droplevels(combined, _state=_state) if drop else combined


@stateful
def droplevels(values: Any, *, _state: State) -> pd.Series:
    if is_factor(values) and "levels" not in _state:
        values = values.cat.remove_unused_categories()
    return factor(values, _state=_state)


@stateful
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    *,
    _state: State,
) -> pd.Series:
    x = one_column(x)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(x, one_column(breaks))
    edges = _state["breaks"]
    count = len(edges) - 1
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else count - 1
    codes[codes >= count] = -1
    if labels is False:
        return pd.Series(codes + 1.0).mask(codes < 0)
    if labels is None:
        labels = _intervals(edges, include_lowest, right, dig_lab)
    return _from_codes(codes, _labels(labels, count))


def _breaks(x: Floats, breaks: Floats) -> Floats:
    if len(breaks) > 1:
        check_terms(len(breaks) - 1, "it")
        if not (np.diff(breaks := np.sort(breaks)) > 0).all():
            raise ValueError("its breaks must all differ")
        return breaks
    check_terms(breaks[0], "it")
    low, high = np.nanmin(x), np.nanmax(x)
    if not (breaks[0] >= 2 and high > low):
        raise ValueError("it needs values that vary, and 2 or more intervals")
    # R moves the outer edges by a thousandth of the range, so that they hold every value.
    edges = np.linspace(low, high, int(breaks[0]) + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return edges


def _intervals(edges: Floats, include_lowest: bool, right: bool, digits: int) -> list[str]:
    for shown in range(min(max(int(digits), 1), 17), 18):
        texts = [f"{edge + 0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    openers, closers = (["[("[right]] * (len(edges) - 1), [")]"[right]] * (len(edges) - 1))
    if include_lowest:
        openers[0], closers[-1] = "[", "]"
    return list(map("{}{},{}{}".format, openers, texts, texts[1:], closers))


def as_numeric(values: Any) -> Any:
    """A factor gives the positions of its levels, from 1."""
    values = unwrapped(values)
    if not is_factor(values):
        return labels_as_numbers(values) if kind_of(values) == "O" else as_floats(values)
    codes = pd.Series(values).cat.codes
    return (codes + 1.0).mask(codes < 0)


def labels_as_numbers(values: Any) -> pd.Series:
    codes, distinct = pd.factorize(pd.Series(unwrapped(values)))
    numbers = np.array([*map(as_number, distinct), np.nan])
    if np.isnan(numbers[:-1]).any():
        raise ValueError(
            f"{distinct[np.isnan(numbers).argmax()]!r} is not a number; for the positions of the "
            "levels, write as.numeric(factor(x))"
        )
    return pd.Series(numbers[codes])


def as_character(values: Any) -> pd.Series:
    return pd.Series(unwrapped(values)).astype(object).map(as_text, na_action="ignore")
