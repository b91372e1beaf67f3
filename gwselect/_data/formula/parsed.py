"""A formula matched to a table's columns, and those columns as its variables."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.formula import tree
from gwselect._data.formula.dialects import AS_IN_R, DIALECTS
from gwselect._data.formula.evaluation import Evaluation, States, explained
from gwselect._data.formula.factors import as_integers
from gwselect._data.formula.limits import check_terms
from gwselect._data.formula.names import Names
from gwselect._data.formula.parser import parse
from gwselect._data.formula.penalised_calls import PenalisedCalls
from gwselect._data.formula.recipe import Recipe
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import Column, Literal, Node, calls, columns_in, walk
from gwselect._data.formula.values import as_floats, as_number, as_text, is_factor
from gwselect._data.tables import as_numbers, find_name, level_numbers, raise_for_rows
from gwselect._data.variables import as_variable

_MAKE_FACTORS = ("factor", "as.factor", "as_factor", "C", "relevel", "droplevels", "interaction")
_MAKE_NUMBERS = ("as.numeric", "as.double", "as.integer")


class ParsedFormula:
    """A formula's response, terms and offsets, as trees. Parsing runs none of its code."""

    def __init__(
        self,
        formula: str,
        columns: Sequence[Any],
        dot: Sequence[Any],
        scope: Mapping[str, Any],
        dialect: str = "R",
    ) -> None:
        self.dialect = rules = DIALECTS[dialect]
        names = Names(columns, scope, rules.builtins, rules.fallbacks)
        left, right = parse(formula, rules.precedence)
        self.response, self.penalised = names.bind(left), PenalisedCalls(names)
        right = names.bind_terms(self.penalised.taken_from(right) or Literal(1))
        if not columns_in(self.response):
            raise ValueError(
                f"The response {label(self.response):.60} names no column. Put back-quotes around "
                "a name that starts with a digit."
            )
        self.warnings = names.warnings  # To be warned of; `notes` are only for the summary.
        if not any(isinstance(node, tree.Dot) for node in walk(right)):
            dot = ()
        elif rules is AS_IN_R:  # An older saved fit lists the dot's final columns.
            groupings = (column for each in self.penalised.random for column in each.grouping)
            cyclic = (each.predictor for each in self.penalised.curves if each.cyclic)
            taken = set(columns_in(self.response, *calls(right, "offset"), *groupings, *cyclic))
            dot = [column for column in dot if column not in taken]
        expansion = rules.expansion([names.column(column, str(column)) for column in dot])
        terms = expansion.expand(right)
        self.intercept, self.notes = expansion.intercept, expansion.notes
        self.offsets = [term[0] for term in terms if any(map(_is_offset, term))]
        self.terms = self._checked(terms, formula)
        in_terms = {node for term in self.terms for node in term if not isinstance(node, Literal)}
        self.factors = [node for node in expansion.variables if node in in_terms]
        self.recipe = Recipe(formula, tuple(names.used), tuple(dot), names.borrowed, dialect)
        self.warnings += expansion.warnings + _subscript_warnings(self.expressions)
        self._check_powers()

    def _check_powers(self) -> None:
        """Raise at a power of constants, such as 9^9^9, that is too large for a float."""
        for node in walk(*self.expressions):
            if isinstance(node, tree.Chain) and node.symbols == ("**",) and _is_arithmetic(node):
                power = self.evaluate(node, pd.DataFrame(), {})
                if isinstance(power, float) and np.isinf(power):
                    raise ValueError(f"The formula's {label(node):.60} is too large a number.")

    def _checked(self, terms: list[tuple[Node, ...]], formula: str) -> list[tuple[Node, ...]]:
        """Return the terms without the offsets: main effects first, then interactions by order."""
        if any(len(term) > 1 and any(map(_is_offset, term)) for term in terms):
            raise ValueError("An offset() cannot be part of an interaction.")
        terms = [term for term in terms if not _is_offset(term[0])]
        check_terms(len(terms) + self.intercept)
        unscaled = [frozenset(n for n in term if not isinstance(n, Literal)) for term in terms]
        if not all(unscaled) or len(set(unscaled)) < len(terms):
            raise ValueError(
                "A number in the formula is a term by itself, or multiplies a term that the "
                "formula already has. Write arithmetic inside I(), and put back-quotes around a "
                "column's name."
            )
        response = label(self.response)
        others = [term for term in terms if len(term) > 1 or label(term[0]) != response]
        if len(others) < len(terms) and self.dialect is AS_IN_R:
            self.warnings.append(f"The response {response} is also a term, which is left out.")
            terms = others
        if not terms and not self.intercept:
            raise ValueError(f"The formula {formula!r:.200} has no terms.")
        return sorted(terms, key=lambda term: sum(not isinstance(n, Literal) for n in term))

    @classmethod
    def again(cls, recipe: Recipe) -> "ParsedFormula":
        return cls(recipe.formula, recipe.columns, recipe.dot, recipe.borrowed, recipe.dialect)

    @property
    def expressions(self) -> list[Node]:
        return [self.response, *self.right_hand_side]

    @property
    def right_hand_side(self) -> list[Node]:
        return [*self.factors, *self.penalised.expressions, *self.offsets]

    @property
    def predictors(self) -> list[Any]:
        """The columns that the terms and the offsets use."""
        return columns_in(*self.right_hand_side)

    @property
    def group_labels(self) -> list[Any]:
        """The columns that do nothing but name the groups of random effects."""
        uses = Counter(column.name for each in self.penalised.random for column in each.grouping)
        return [name for name, count in uses.items() if count == self._uses[name]]

    @property
    def exposures(self) -> list[Any]:
        """The columns that only an offset uses."""
        in_terms = columns_in(*self.factors, *self.penalised.expressions)
        return [name for name in columns_in(*self.offsets) if name not in in_terms]

    @property
    def declared_factors(self) -> list[Any]:
        """The columns that a term wraps in ``factor()`` or the like."""
        return list(_wrapped(self.factors, _MAKE_FACTORS))

    @property
    def response_columns(self) -> list[Any]:
        return columns_in(self.response)

    @cached_property
    def _uses(self) -> Counter[Any]:
        return Counter(n.name for n in walk(*self.expressions) if isinstance(n, Column))

    def variables(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the formula uses, as floats and Categoricals."""
        declared = _wrapped(self.expressions, _MAKE_FACTORS)
        converted = _wrapped(self.expressions, _MAKE_NUMBERS)
        columns, labels = {}, self.group_labels
        for name in self._uses:
            column, what = frame[name], f"Column {name!r}"
            if name in labels and column.dtype.kind in "biufmM":  # An ID must keep every digit.
                columns[name] = pd.Categorical(as_integers(column))
                continue
            values = as_variable(column, what, name in declared or name in labels)
            if name in converted and is_factor(values):
                values = self._for_as_numeric(column, values, converted[name] == self._uses[name])
            columns[name] = values
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def _for_as_numeric(self, column: pd.Series, factor: pd.Categorical, only_use: bool) -> Any:
        """In R, as.numeric() reads text as numbers, but gives a factor's positions."""
        name = column.name
        if is_factor(column):
            numbers = [as_number(level) for level in factor.categories]
            if not np.isnan(numbers).any() and numbers != list(range(1, len(numbers) + 1)):
                self.warnings.append(
                    f"As in R, as.numeric({name}) gives the positions of the levels, from 1. For "
                    f"their values, write as.numeric(as.character({name}))."
                )
            return factor
        if not only_use:
            raise ValueError(
                f"Column {name!r} is text, so write as.numeric(as.character({name})) for its "
                f"values, or as.numeric(factor({name})) for the positions of its levels."
            )
        return as_numbers(column, f"Column {name!r}, without factor() inside as.numeric(),")

    def measurements(self, variables: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns whose values count as numbers, and not just as a factor's levels."""
        return {
            f"column {name!r}": variables[name].to_numpy()
            for name in self._uses - _wrapped(self.expressions, _MAKE_FACTORS)
            if name in variables and variables[name].dtype.kind == "f"
        }

    def new_variables(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
        """Return the predictors' columns of a new table, typed as they were in the fit."""
        columns: dict[Any, Any] = {}
        for name in self.predictors:
            column = frame[find_name(name, frame.columns, "newdata")]
            if not is_factor(fitted[name]):
                columns[name] = as_numbers(column, f"Column {name!r}")
                continue
            levels, missing = fitted[name].cat.categories, column.isna().to_numpy()
            codes = level_numbers(column, levels)
            unseen = (codes < 0) & ~missing & (column.astype(str).str.strip() != "").to_numpy()
            if name in self.group_labels:
                columns[name] = np.array([*levels, None], object)[np.where(missing, -1, codes)]
                new, labels = pd.factorize(column[unseen])  # The prefix keeps them from any level.
                columns[name][unseen] = np.array([f"<new> {as_text(v)}" for v in labels], object)[
                    new
                ]
                continue
            problem = "has a level that the fit never saw"
            raise_for_rows(unseen, frame.index, column, f"Column {name!r}", problem)
            codes = np.where(missing, -1, codes)
            columns[name] = pd.Categorical.from_codes(codes, dtype=fitted[name].dtype)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def evaluate(self, expression: Node, variables: pd.DataFrame, states: States) -> Any:
        with explained(expression):
            return Evaluation(variables, self.dialect.operators(expression), states).of(expression)

    def counts(self, variables: pd.DataFrame) -> Floats | None:
        """Return yes and no as two rows, if the response is such a pair."""
        value = self.evaluate(self.response, variables, {})
        if not isinstance(value, tuple):
            return None
        with explained(self.response):
            yes, no = (np.broadcast_to(as_floats(part), len(variables)) for part in value)
        return np.array([yes, no])

    def trials(self, variables: pd.DataFrame) -> Floats | None:
        return None if (counts := self.counts(variables)) is None else counts.sum(axis=0)


def _is_arithmetic(node: Node) -> bool:
    return all(isinstance(part, Literal | tree.Unary | tree.Chain) for part in walk(node))


def _is_offset(node: Node) -> bool:
    return isinstance(node, tree.Call) and node.builtin == "offset"


def _wrapped(expressions: Sequence[Node], functions: Sequence[str]) -> Counter[Any]:
    """Count how often each bare column is the data argument of one of these functions."""
    found = [call for expression in expressions for call in calls(expression, *functions)]
    subjects = [c.arguments if c.builtin == "interaction" else c.arguments[:1] for c in found]
    return Counter(node.name for nodes in subjects for node in nodes if isinstance(node, Column))


def _subscript_warnings(expressions: Sequence[Node]) -> list[str]:
    return [
        f"In the formula, {label(node)} counts from 0, as Python does; R counts from 1."
        for node in walk(*expressions)
        if isinstance(node, tree.Subscript)
        and isinstance(getattr(node.positions[0] if node.positions else None, "value", None), int)
        and (isinstance(node.owner, Column) or getattr(node.owner, "builtin", None))
    ]
