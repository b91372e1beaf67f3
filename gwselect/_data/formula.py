"""Design matrices from formulas. This is the only module that knows formulaic."""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from gwselect._arrays import Floats
from gwselect._data.syntax import (
    ALIAS,
    MAX_TERMS,
    Rewriter,
    check_expansion,
    check_safe,
    split_sides,
)
from gwselect._data.tables import as_numbers, as_variable, find_name, level_numbers, refuse_rows
from gwselect._memory import check_memory

MAX_LEVELS = 300

_AS_FACTOR = re.compile(r"(?:factor|\bC|relevel)\((_v\d+_)[,)]")


def _whole(values: Any) -> pd.Series:
    """Columns are held as floats, so that powers cannot overflow; labels should not show it."""
    values = pd.Series(values)
    whole = values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype("int64") if whole else values


def _factor(values: Any, levels: Sequence[Any] | None = None) -> pd.Series:
    factor = _whole(values).astype("category")
    if levels is None:
        return factor
    if others := set(factor.unique()) - set(levels):
        raise ValueError(f"the level {min(others)!r} is not among the levels given")
    return factor.cat.set_categories(list(levels))


def _relevel(values: Any, ref: Any) -> pd.Series:
    return _factor(
        values, [ref, *(level for level in _factor(values).cat.categories if level != ref)]
    )


_KEPT = ("np", "bs", "cc", "cr", "cs", "center", "poly", "scale", "contr", "I", "standardize")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_ELEMENTWISE = ("exp", "expm1", "log2", "log10", "log1p", "sqrt", "abs", "sin", "cos", "tan")
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _KEPT + _CONTRASTS},
    **{name: getattr(np, name) for name in (*_ELEMENTWISE, "floor", "round", "sign", "pi")},
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": lambda test, yes, no: pd.Series(np.where(test, yes, no)),
    "C": lambda values, *contrasts, **options: C(_whole(values), *contrasts, **options),
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "as_numeric": lambda values: pd.Series(values).astype(float),
    "c": lambda *values: list(values),
    "cbind": lambda yes, no: (yes, no),
    "offset": lambda values: values,
}


@dataclass(frozen=True)
class Recipe:
    """All that it takes to parse a formula again, without the table that it was written for."""

    formula: str
    columns: tuple[Any, ...]
    dot: tuple[Any, ...]  # What a `.` stands for.
    borrowed: Mapping[str, Any]  # The caller's constants, functions and modules that it names.

    def __getstate__(self) -> dict[str, Any]:
        borrowed = {
            name: _Module(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self.borrowed.items()
        }
        return vars(self) | {"borrowed": borrowed}


@dataclass(frozen=True)
class _Module:
    """Pickles a module by its name."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


class ParsedFormula:
    """A formula matched to a table's columns. Parsing runs none of its code."""

    def __init__(
        self, formula: str, columns: Sequence[Any], dot: Sequence[Any], scope: Mapping[str, Any]
    ) -> None:
        left, right = split_sides(formula)
        self.names = names = Rewriter(list(columns), FUNCTIONS, scope)
        self.response = names.rewrite(left, as_python=True)
        undotted = names.rewrite(right, as_python=False, dot="_dot_")
        taken = self.response + " ".join(re.findall(r"\boffset\([^+]*", undotted))
        taken_columns = [names.sources[alias] for alias in ALIAS.findall(taken)]
        dot = [column for column in dot if column not in taken_columns and "_dot_" in undotted]
        everything = " + ".join(names.alias(column, str(column)) for column in dot)
        right = undotted.replace("_dot_", f"({everything or 1})")
        check_expansion(right)
        with self.explained():
            parsed = list(Formula(right))
        is_offset = [bool(re.search(r"(^|:)offset\(", str(term))) for term in parsed]
        offsets = [term for term, offset in zip(parsed, is_offset, strict=True) if offset]
        if any(len(term.factors) > 1 for term in offsets):
            raise ValueError("An offset() cannot be part of an interaction.")
        self.offsets = [term.factors[0].expr for term in offsets]
        self.terms = [term for term, offset in zip(parsed, is_offset, strict=True) if not offset]
        if not self.terms:
            raise ValueError(f"The formula {formula!r} has no terms.")
        self.factors = list(dict.fromkeys(f.expr for term in self.terms for f in term.factors))
        self.context = FUNCTIONS | names.borrowed
        self.recipe = Recipe(formula, tuple(names.sources.values()), tuple(dot), names.borrowed)

    @classmethod
    def again(cls, recipe: Recipe) -> "ParsedFormula":
        return cls(recipe.formula, recipe.columns, recipe.dot, recipe.borrowed)

    def check_safe(self) -> None:
        """Raise PermissionError, naming the culprit, if evaluation could run arbitrary code."""
        for expression in (self.response, *self.factors, *self.offsets):
            check_safe(expression, self.context)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn whatever the user's expressions raise into one line in their own words."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                yield
        except DataMismatchWarning as warning:
            levels = re.search(r"\{.*\}", str(warning))
            shown = re.sub(r"np\.\w+\((.*?)\)", r"\1", levels[0] if levels else str(warning))
            raise ValueError(f"A factor has levels that the fit never saw: {shown}.") from None
        except Exception as error:
            reason = self.names.restore(str(error).split("\n")[0] or type(error).__name__)
            raise ValueError(f"The formula cannot be evaluated: {reason}") from error

    def _aliases(self, expressions: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(ALIAS.findall(" ".join(expressions))))

    @property
    def predictors(self) -> list[Any]:
        """The columns that the terms and the offsets use."""
        return [self.names.sources[a] for a in self._aliases([*self.factors, *self.offsets])]

    @property
    def exposures(self) -> list[Any]:
        """The columns that only an offset uses."""
        in_terms = self._aliases(self.factors)
        return [self.names.sources[a] for a in self._aliases(self.offsets) if a not in in_terms]

    @property
    def declared_factors(self) -> list[Any]:
        """The columns that a term wraps in ``factor()`` or the like."""
        return [self.names.sources[alias] for alias in _AS_FACTOR.findall(" ".join(self.factors))]

    @property
    def response_columns(self) -> list[Any]:
        return [self.names.sources[alias] for alias in self._aliases([self.response])]

    def trials(self, variables: pd.DataFrame) -> Floats | None:
        """Return yes + no, if the response is such a pair."""
        value = self.evaluate(self.response, variables)
        return np.asarray(value[0] + value[1], float) if isinstance(value, tuple) else None

    def variables(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the formula uses, as floats and Categoricals."""
        expressions = [self.response, *self.factors, *self.offsets]
        declared = _AS_FACTOR.findall(" ".join(expressions))
        columns = {}
        for alias in self._aliases(expressions):
            name = self.names.sources[alias]
            columns[name] = as_variable(frame[name], f"Column {name!r}", alias in declared)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def measurements(self, variables: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns whose values count as numbers, and not just as a factor's levels."""
        expressions = [self.response, *self.factors, *self.offsets]
        numeric = [_AS_FACTOR.sub("", expression) for expression in expressions]
        names = [self.names.sources[alias] for alias in self._aliases(numeric)]
        return {
            f"column {name!r}": variables[name].to_numpy()
            for name in names
            if name in variables and variables[name].dtype.kind == "f"
        }

    def new_variables(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
        """Return the predictors' columns of a new table, typed as they were in the fit."""
        columns: dict[Any, Any] = {}
        for name in self.predictors:
            column = frame[find_name(name, frame.columns, "newdata")]
            if not isinstance(fitted[name].dtype, pd.CategoricalDtype):
                columns[name] = as_numbers(column, f"Column {name!r}")
                continue
            levels, missing = fitted[name].cat.categories, column.isna().to_numpy()
            codes = level_numbers(column, levels)
            unseen = (codes < 0) & ~missing & (column.astype(str).str.strip() != "").to_numpy()
            problem = "has a level that the fit never saw"
            refuse_rows(unseen, frame.index, column, f"Column {name!r}", problem)
            columns[name] = pd.Categorical.from_codes(
                np.where(missing, -1, codes), dtype=fitted[name].dtype
            )
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def _under_aliases(self, variables: pd.DataFrame) -> pd.DataFrame:
        known = {alias: name for alias, name in self.names.sources.items() if name in variables}
        columns = {alias: variables[name].array for alias, name in known.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(variables)))

    def evaluate(self, expression: str, variables: pd.DataFrame) -> Any:
        scope = self.context | dict(self._under_aliases(variables).items())
        with self.explained():
            return stateful_eval(expression, scope, None, {}, None)

    def offset(self, variables: pd.DataFrame, index: pd.Index) -> Floats:
        total = np.zeros(len(variables))
        for expression in self.offsets:
            values = np.broadcast_to(np.asarray(self.evaluate(expression, variables)), len(total))
            total += finite(values, index, self.names.restore(expression))
        return total

    def _check_size(self, variables: pd.DataFrame, index: pd.Index) -> None:
        widths = {}
        for expression in self.factors:
            value, label = self.evaluate(expression, variables), self.names.restore(expression)
            marked = getattr(value, "__formulaic_metadata__", None)
            value = getattr(value, "__wrapped__", value)
            if isinstance(value, dict) or np.ndim(value) != 1:
                widths[expression] = (
                    len(value) if isinstance(value, dict) else np.size(value) // len(index) or 1
                )
            elif pd.Series(value).dtype.kind == "O" or (
                marked and marked.kind.value == "categorical"
            ):
                levels = pd.Series(value).nunique()
                if levels > MAX_LEVELS or (levels > 20 and levels > 0.9 * len(index)):
                    raise ValueError(
                        f"{label} is a factor with {levels:,} levels in {len(index):,} rows (the "
                        f"limit is {MAX_LEVELS}). If it is an ID or a name, leave it out."
                    )
                widths[expression] = max(levels - 1, 1)
            else:
                widths[expression] = 1
                finite(value, index, label)
        size = sum(np.prod([float(widths[f.expr]) for f in term.factors]) for term in self.terms)
        if size > MAX_TERMS:
            raise ValueError(
                f"The formula gives about {size:,.0f} terms; the limit is {MAX_TERMS}."
            )
        what = f"A fit of {size:,.0f} terms at {len(index):,} locations"
        check_memory(14 * size * len(index), what, "Use fewer terms or rows.")

    def learn(self, variables: pd.DataFrame, index: pd.Index) -> tuple[Floats, list[str], Any]:
        """Return the design matrix, its column names, and the state of its transforms."""
        self._check_size(variables, index)
        spec = ModelSpec(SimpleFormula(self.terms), output="numpy", na_action="ignore")
        x, spec = self.matrix(spec, variables, index)
        terms = [self.names.restore(name) for name in spec.column_names]
        if len(set(terms)) < len(terms):
            raise ValueError(f"Two terms have the same name among {terms}; rename a column.")
        return x, terms, spec

    def term_columns(self, spec: Any) -> dict[str, list[int]]:
        """Return each of the formula's terms, as the user wrote it, and its columns' positions."""
        return {
            self.names.restore(":".join(factor.expr for factor in term.factors)): list(columns)
            for term, columns in spec.term_indices.items()
        }

    def matrix(self, spec: Any, variables: pd.DataFrame, index: pd.Index) -> tuple[Floats, Any]:
        with self.explained():
            matrix = spec.get_model_matrix(self._under_aliases(variables), context=self.context)
            x = np.array(matrix, dtype=float)
        for name, column in zip(matrix.model_spec.column_names, x.T, strict=True):
            finite(column, index, self.names.restore(name))
        return x, matrix.model_spec

    @property
    def intercept(self) -> bool:
        return str(self.terms[0]) == "1"


def finite(values: Any, index: pd.Index, label: str) -> Floats:
    """Return an expression's values as floats, which must all be finite."""
    if np.shape(values) != (len(index),):
        raise ValueError(f"{label} must give one value per row.")
    numbers = as_numbers(pd.Series(np.asarray(values), index), label)
    refuse_rows(np.isnan(numbers), index, numbers, label, "is undefined")
    return numbers
