"""Works out the value of a bound tree on a table's rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gwselect._data.formula import tree
from gwselect._data.formula.operators import COMPARISONS, Operator
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import Node
from gwselect._data.formula.values import State, is_factor, kind_of, unwrapped

States = dict[Node, State]  # What each stateful call, such as scale(x), took from the fitted rows.

_COMPARE_TEXT = (np.equal, np.not_equal, np.maximum, np.minimum)


@contextmanager
def explained(expression: Node) -> Iterator[None]:
    """Turn whatever the user's expression raises into one line that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Warning:  # The user has asked for warnings as errors.
        raise
    except Exception as error:
        reason = (str(error).split("\n")[0] or type(error).__name__).rstrip(".")
        raise ValueError(
            f"The formula cannot be evaluated at {label(expression):.100}: {reason:.400}."
        ) from error


@dataclass(frozen=True)
class Evaluation:
    variables: pd.DataFrame
    operators: Mapping[str, Operator]
    states: States
    bindings: Mapping[str, Any] = field(default_factory=dict)

    def of(self, node: Node) -> Any:
        match node:
            case tree.Literal(value) | tree.Value(value):
                return value
            case tree.Column(name):
                return pd.Series(self.variables[name].array, name=name)
            case tree.Braces(inner):
                return self.of(inner)
            case tree.Unary(symbol, operand):
                return self.operators[f"u{symbol}"](unwrapped(self.of(operand)))
            case tree.Chain():
                return self.chain(node)
            case tree.Call():
                return self.call(node)
        return self.in_python(node)

    def chain(self, node: tree.Chain) -> Any:
        result = left = unwrapped(self.of(node.operands[0]))
        for i, (symbol, operand) in enumerate(zip(node.symbols, node.operands[1:], strict=True)):
            chained = i > 0 and symbol in COMPARISONS  # As in 0 < x < 1.
            if chained or symbol in ("and", "or"):
                if np.ndim(result):
                    raise ValueError("join the conditions on columns with & or |")
                if bool(result) == (symbol == "or"):
                    break
            right = unwrapped(self.of(operand))
            if symbol in ("and", "or"):
                result = right
            else:
                result = self.operators[symbol](left if chained else result, right)
            left = right
        return result

    def call(self, node: tree.Call) -> Any:
        function = self.of(node.function)
        arguments: list[Any] = []
        options: dict[str, Any] = {}
        for keyword, value in zip(node.keywords, map(self.of, node.arguments), strict=True):
            if keyword in ("", "*"):
                arguments += list(value) if keyword else [value]
            elif keyword == "**":
                options |= value
            elif (name := keyword.replace(".", "_")) in options:
                raise ValueError(f"{keyword}= is given twice")
            else:
                options[name] = value
        if isinstance(function, np.ufunc) or function is np.round:
            _check_numeric(function, [*arguments, options.get("a", 0)], options)
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.states.setdefault(node, {})
        try:
            return function(*arguments, **options)
        except TypeError as error:
            message = str(error)
            unknown = [word for word in node.keywords if f"'{word.replace('.', '_')}'" in message]
            if node.builtin and "unexpected keyword" in message and unknown:
                raise ValueError(f"{node.builtin}() does not support {unknown[0]}=") from error
            if node.builtin and "positional argument" in message:
                raise ValueError(f"{node.builtin}() has too many or too few arguments") from error
            raise

    def in_python(self, node: Node) -> Any:
        match node:
            case tree.Name(text):
                return self.bindings[text]
            case tree.Attribute(owner, name):
                return getattr(self.of(owner), name)
            case tree.Collection(kind, items):
                values = list(map(self.of, items))
                return kind(zip(values[::2], values[1::2], strict=True) if kind is dict else values)
            case tree.Subscript(owner, positions):
                keys = tuple(map(self.of, positions))
                return self.of(owner)[keys[0] if len(keys) == 1 else keys]
            case tree.Slice(bounds):
                return slice(*(bound and self.of(bound) for bound in bounds))
            case tree.Conditional(yes, test, no):
                if np.ndim(condition := self.of(test)):
                    raise ValueError("for a condition on a column, write ifelse(test, yes, no)")
                return self.of(yes if condition else no)
            case tree.Lambda(parameters, body):
                return lambda *values: replace(
                    self, bindings={**self.bindings, **dict(zip(parameters, values, strict=True))}
                ).of(body)
            case tree.Loop(each, source, only):
                rows = [item if each.parameters[1:] else [item] for item in self.of(source)]
                return [self.of(each)(*row) for row in rows if not only or self.of(only)(*row)]
        raise AssertionError(node)


def _check_numeric(function: Any, arguments: list[Any], options: dict[str, Any]) -> None:
    """Raise if a NumPy function is given text or Python objects in place of numbers.

    On those it would repeat strings, or raise integers to powers, with no bound on time or memory.
    """
    unbounded = "signature" in options or np.dtype(options.get("dtype")) == object
    for argument in [] if function in _COMPARE_TEXT else arguments:
        if kind_of(argument if hasattr(argument, "dtype") else np.asarray(argument)) == "O":
            unbounded |= is_factor(argument) or infer_dtype(np.ravel(argument)) != "floating"
    if unbounded:
        raise ValueError(f"{function.__name__} needs numbers, but was given a factor or text")
