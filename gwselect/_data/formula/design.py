"""A formula's design matrix, and the state (knots, levels, means) that new rows need."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.formula import coding
from gwselect._data.formula.coding import Shape
from gwselect._data.formula.dialects import AS_IN_R
from gwselect._data.formula.evaluation import States, explained
from gwselect._data.formula.functions import BASES, SUMMARIES
from gwselect._data.formula.limits import check_design, check_levels
from gwselect._data.formula.matrices import TermColumns, is_coded, spans_intercept
from gwselect._data.formula.missing import any_missing, find_missing, may_give_na
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.penalised_terms import PenalisedColumns
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import (
    Braces,
    Call,
    Chain,
    Column,
    Literal,
    Node,
    calls,
    columns_in,
)
from gwselect._data.formula.values import as_floats, is_factor, kind_of, unwrapped
from gwselect._data.tables import as_numbers, raise_for_rows
from gwselect._findings import Finding, report

_NA_REMEDY = (
    "A term that uses a statistic of all rows, such as their mean or quantiles, must not be NA "
    "in any row: compute it as a column, or give cut() include.lowest=TRUE."
)
_NOT_NUMBERS = (
    "A curve or a random slope needs one column of numbers, which {0} is not. Write it as an "
    "ordinary term. A factor f can also have random effects within groups, as (1|g:f)."
)


class FittedFormula:
    """A formula evaluated on the fitted rows, which can then be applied to new ones.

    `x` is the design matrix of the fitted rows, and `column_names` names its columns. `z` is what
    its curves and random effects need of those rows.
    `boolean_columns` are the table's columns that held True and False before they became floats.
    """

    def __init__(
        self,
        parsed: ParsedFormula,
        variables: pd.DataFrame,
        index: pd.Index,
        boolean_columns: frozenset[Any] = frozenset(),
    ) -> None:
        self.parsed, self._states = parsed, States()
        self._labels = {node: label(node) for node in parsed.factors}
        _check_unique(self._labels.values())
        self.notes: list[str] = []
        values, shapes, min_columns = {}, {}, 0
        for node, name in self._labels.items():
            values[name] = self._value(node, variables, index)
            shapes[name] = self._shape(node, values[name], len(index), boolean_columns)
            min_columns += shapes[name].width - 1  # A running bound, to raise before memory fills.
            check_design(min_columns, len(index))
        # The levels of cut() and interaction() that have rows, and so a coefficient.
        self._observed_levels = {
            node: values[name].cat.categories
            for node, name in self._labels.items()
            if _generates_levels(node) and is_factor(values[name]) and not is_coded(values[name])
        }
        named = [[self._labels[n] for n in term if n in self._labels] for term in parsed.terms]
        spanned = coding.effects(named, shapes, parsed.intercept)
        check_design(coding.count_columns(spanned, shapes), len(index))
        self.warnings = coding.differences_from_r(spanned, named, shapes, parsed.intercept)

        constant: list[Any] = [()] if parsed.intercept else []
        parts = [
            [n.value if isinstance(n, Literal) else self._labels[n] for n in term]
            for term in parsed.terms
        ]
        self._columns = TermColumns(constant + parts)
        self.x = self._design_matrix(values, index)
        self.column_names = self._columns.names
        if not self.column_names:
            raise ValueError("The formula has no terms: its factors have one level each.")
        check_design(len(self.column_names), len(index))
        _check_unique(self.column_names)
        written = [":".join(map(str, term)) or "1" for term in constant + parts]
        # Each term as the user wrote it, and its columns' positions.
        self.term_columns = dict(zip(written, self._columns.positions, strict=True))
        # Coding a factor in another way changes an interaction's columns by those of its margins.
        variables_of = dict(zip(written[len(constant) :], map(set, named), strict=True))
        coded = {name for name, each in shapes.items() if each.kind == "factor" or each.width > 1}
        self.margins = {
            term: [other for other, inner in variables_of.items() if inner < own and own & coded]
            for term, own in variables_of.items()
            if len(own) > 1
        }
        self.offset = self.new_offset(variables, index)
        self._check_penalised(shapes)
        self._penalised = PenalisedColumns(parsed.penalised, variables)
        self.penalised, self.z = self._penalised.terms, self.new_z(variables, index)

    def _check_penalised(self, shapes: dict[str, Shape]) -> None:
        calls = self.parsed.penalised
        for name in (label(each.predictor) for each in calls.curves if not each.cyclic):
            if name not in self.term_columns:
                raise ValueError(f"s({name}) includes the term {name}, which cannot be left out.")
            if shapes[name].kind == "factor" or shapes[name].width > 1:
                raise ValueError(_NOT_NUMBERS.format(name))
        factors = [
            set(columns_in(*term))
            for term in self.parsed.terms
            if all(n in self._labels and shapes[self._labels[n]].kind == "factor" for n in term)
            and not any(map(_generates_levels, term))
        ]
        for each in calls.random:
            if each.slope is None and set(columns_in(*each.grouping)) in factors:
                raise ValueError(
                    f"{each.group} is a factor among the terms, which leaves nothing for "
                    f"(1|{each.group}) to explain. Keep one of the two."
                )

    def incomplete(self, variables: pd.DataFrame) -> Mask:
        """Mark the new rows that cannot be predicted."""
        expressions = self.parsed.right_hand_side
        by_variable = find_missing(self.parsed, expressions, variables, self._states)
        missing = any_missing(by_variable, len(variables))
        for node, levels in self._observed_levels.items() if not missing.all() else ():
            cells = self.parsed.evaluate(node, variables[~missing], self._states)
            if (empty := ~cells.isin(levels).to_numpy()).any():
                text = f"{{count}} new rows have a level of {label(node)} that the fit never saw, "
                text += f"such as {cells[empty].iloc[0]!r}."
                count, total = int(empty.sum()), len(variables)
                report([Finding("new_level", text, term=label(node), count=count, total=total)])
                missing[~missing] = empty
        return missing

    def new_x(self, variables: pd.DataFrame, index: pd.Index) -> Floats:
        values = {name: self._value(node, variables, index) for node, name in self._labels.items()}
        return self._design_matrix(values, index)

    def new_z(self, variables: pd.DataFrame, index: pd.Index) -> Floats:
        def numbers_of(node: Node) -> Floats:
            values = unwrapped(self.parsed.evaluate(node, variables, self._states))
            if isinstance(values, dict) or np.ndim(values) > 1 or is_factor(values):
                raise ValueError(_NOT_NUMBERS.format(label(node)))
            return finite(values, index, label(node))

        return self._penalised.matrix(variables, numbers_of)

    def new_offset(self, variables: pd.DataFrame, index: pd.Index) -> Floats:
        return sum(self.offsets(variables, index).values(), np.zeros(len(variables)))

    def offsets(self, variables: pd.DataFrame, index: pd.Index) -> dict[str, Floats]:
        """Return each of the formula's offsets, as it was written."""
        found = {}
        for node in self.parsed.offsets:
            values = self.parsed.evaluate(node, variables, self._states)
            values = np.full(len(variables), values) if np.isscalar(values) else values
            found[label(node)] = finite(values, index, label(node))
        return found

    def _value(self, node: Node, variables: pd.DataFrame, index: pd.Index) -> Any:
        """Evaluate a variable, as a column of numbers, a factor or a basis."""
        name, value = self._labels[node], self.parsed.evaluate(node, variables, self._states)
        if isinstance(value, tuple):
            raise ValueError(
                f"{name} gives a pair of columns, which is allowed only as the response. Join "
                "terms with +."
            )
        bare = unwrapped(value)
        with explained(node):
            columns = list(bare.values()) if isinstance(bare, dict) else [bare]
            sizes = {np.shape(column)[:1] for column in columns}
        if sizes != {(len(index),)} or any(np.ndim(column) > 2 for column in columns):
            raise ValueError(f"{name} must give one value per row.")
        if isinstance(bare, dict) or np.ndim(bare) == 2:
            return value
        remedy = _NA_REMEDY if may_give_na(node) and calls(node, *SUMMARIES, *BASES) else ""
        if kind_of(bare) != "O" and not is_coded(value):
            numbers = finite(bare, index, name, remedy)
            return numbers.astype(bool) if kind_of(bare) == "b" else numbers
        factor = pd.Series(bare)
        raise_for_rows(factor.isna().to_numpy(), index, factor, name, "is undefined", remedy)
        if is_coded(value):
            return value
        with explained(node):
            factor = factor.astype("category")
        # As in R's lm(), a level without rows cannot be the reference, and an empty interval or
        # combination gets no column.
        no_reference = self.parsed.dialect is AS_IN_R and not factor.cat.codes.eq(0).any()
        unused = no_reference or _generates_levels(node)
        return factor.cat.remove_unused_categories() if unused else factor

    def _shape(self, node: Node, value: Any, rows: int, boolean_columns: frozenset[Any]) -> Shape:
        bare, name = unwrapped(value), self._labels[node]
        if isinstance(bare, dict) or np.ndim(bare) == 2:
            width = len(bare) if isinstance(bare, dict) else bare.shape[1]
            has_constant = spans_intercept(value)
            return Shape(width - has_constant, "whole basis" if has_constant else "numbers")
        if not (is_factor(bare) or is_coded(value)):
            return Shape(1, "boolean" if _is_logical(node, bare, boolean_columns) else "numbers")
        check_levels(levels := bare.nunique(), rows, name)
        if not is_coded(value):
            levels = len(bare.cat.categories)
            if bare.cat.ordered and levels > 1:
                self.notes.append(
                    f"{name} is ordered, and its levels are compared with the first (treatment "
                    f"contrasts). R would use polynomial contrasts; for those, write C({name}, "
                    "contr.poly)."
                )
        return Shape(max(levels - 1, 1), "factor")

    def _design_matrix(self, values: dict[str, Any], index: pd.Index) -> Floats:
        x = self._columns.matrix(values, len(index))
        if not np.isfinite(x).all():
            for name, column in zip(self._columns.names, x.T, strict=True):
                finite(column, index, name)
        return x


def _generates_levels(node: Node) -> bool:
    """Whether a function generates the variable's levels, so that some may have no rows."""
    return bool(calls(node, "cut", "interaction"))


def _is_logical(node: Node, value: Any, boolean_columns: frozenset[Any]) -> bool:
    """Whether R would hold a variable as TRUE and FALSE."""
    match node:
        case Column(name):
            return name in boolean_columns
        case Braces(inner) | Call(builtin="I", arguments=(inner,)):
            return _is_logical(inner, value, boolean_columns)
        case Chain(("*", *_)):
            return False
    return kind_of(value) == "b"


def _check_unique(names: Any) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"Two terms have the same name, {name!r}; rename a column.")


def finite(values: Any, index: pd.Index, name: str, remedy: str = "") -> Floats:
    """Return an expression's values as floats, which must all be finite."""
    values = unwrapped(values)
    if isinstance(values, dict) or np.shape(values) != (len(index),):
        raise ValueError(f"{name} must give one value per row.")
    if kind_of(values) in "biuf":
        values = as_floats(values)
    numbers = as_numbers(pd.Series(np.asarray(values), index), name)
    raise_for_rows(np.isnan(numbers), index, numbers, name, "is undefined", remedy)
    return numbers
