"""Which rows have missing values, as far as a formula is concerned.

As in R, this is not just the rows with NA in a column: ``ifelse(is.na(x), 0, x)`` fills its missing
values, and ``cut(x, c(0, 1))`` creates some.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Mask
from gwselect._data.formula.dialects import AS_IN_R
from gwselect._data.formula.evaluation import States, explained
from gwselect._data.formula.functions import BASES, SUMMARIES
from gwselect._data.formula.operators import COMPARISONS
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import Call, Chain, Node, Value, calls, columns_in, is_python, walk
from gwselect._data.formula.values import unwrapped


def find_missing(
    parsed: ParsedFormula, expressions: Sequence[Node], variables: pd.DataFrame, states: States
) -> dict[Any, Mask]:
    """Mark the missing rows of each column, or of each term that deals with them itself."""
    by_name: dict[Any, Mask] = {}
    for expression in expressions:
        optional = _may_be_missing(expression, parsed.dialect is AS_IN_R)
        for name in columns_in(expression):
            if name not in optional:
                by_name[name] = variables[name].isna().to_numpy()
    complete = ~any_missing(by_name, len(variables))
    for expression in filter(may_give_na, expressions if complete.any() else ()):
        value = unwrapped(parsed.evaluate(expression, variables[complete], states))
        with explained(expression):
            columns = value.values() if isinstance(value, dict) else value
            side_by_side = isinstance(value, dict | tuple)
            missing = pd.isna(np.column_stack(list(columns)) if side_by_side else value)
            if np.shape(missing)[:1] == (complete.sum(),):  # Any other shape raises later.
                rows = by_name[label(expression)] = np.zeros(len(variables), bool)
                rows[complete] = np.c_[np.asarray(missing)].any(axis=1)
    return by_name


def any_missing(by_name: dict[Any, Mask], rows: int) -> Mask:
    return np.any([np.zeros(rows, bool), *by_name.values()], axis=0)


def optional_predictors(parsed: ParsedFormula) -> list[Any]:
    """Return the columns that every term which uses them tests with ``is.na()``."""
    needed = set()
    for node in parsed.right_hand_side:
        needed |= set(columns_in(node)).difference(columns_in(*_tests_of_missing(node)))
    return [name for name in parsed.predictors if name not in needed]


def _may_be_missing(expression: Node, as_in_r: bool) -> list[Any]:
    """Return the columns whose missing values an expression can fill, as ifelse(b, x, 0) does."""
    tests = _tests_of_missing(expression)
    # R's functions pass NA on, where Python's might turn it into a number.
    if is_python(expression) or not as_in_r:
        return columns_in(*tests)
    fills = _has_logic(expression) and not calls(expression, *SUMMARIES, *BASES)
    return columns_in(expression) if tests or fills else []


def _tests_of_missing(expression: Node) -> list[Call]:
    lenient = [call for call in calls(expression, "pmin", "pmax") if "na.rm" in call.keywords]
    return calls(expression, "is.na") + lenient


def _has_logic(expression: Node) -> bool:
    """Whether an expression has logic, whose answer may not need all its values."""
    logic = {*COMPARISONS, "&", "|", "%in%"}
    symbols = (node.symbols[0] for node in walk(expression) if isinstance(node, Chain))
    return bool(calls(expression, "ifelse")) or not logic.isdisjoint(symbols)


def may_give_na(expression: Node) -> bool:
    """Whether a term's NA is a missing value, as in R. Elsewhere, as in log(-1), it is an error."""
    spells_na = any(isinstance(n, Value) and n.value is np.nan for n in walk(expression))
    drops_rows = bool(_tests_of_missing(expression) or calls(expression, "cut"))
    return spells_na or drops_rows or (_has_logic(expression) and not is_python(expression))
