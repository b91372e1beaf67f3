"""The dialects of the formula language: R's, and the one in which version 0.1.0 saved its fits."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gwselect._data.formula import factors, operators
from gwselect._data.formula.expansion import Expansion, Terms
from gwselect._data.formula.functions import BUILTINS, FALLBACKS
from gwselect._data.formula.operators import Operator
from gwselect._data.formula.parser import PRECEDENCE
from gwselect._data.formula.tree import Chain, Literal, Node, Unary, is_python
from gwselect._data.formula.values import State, kind_of, stateful


@dataclass(frozen=True)
class Dialect:
    precedence: Mapping[str, int]
    expansion: type[Expansion]
    builtins: Mapping[str, Any]
    fallbacks: Mapping[str, Any]
    in_r: Mapping[str, Operator]
    in_python: Mapping[str, Operator]

    def operators(self, expression: Node) -> Mapping[str, Operator]:
        return self.in_python if is_python(expression) else self.in_r


AS_IN_R = Dialect(PRECEDENCE, Expansion, BUILTINS, FALLBACKS, operators.IN_R, operators.IN_PYTHON)


# Version 0.1.0 handed formulas to formulaic and to Python, which differ from R as follows. A fit
# that it saved must go on predicting from the terms that its coefficients belong to.


class _FormulaicExpansion(Expansion):
    """The intercept is a term like any other, and 0 is short for -1."""

    strict = False

    def expand(self, node: Node) -> list[tuple[Node, ...]]:
        is_sum = isinstance(node, Chain) and node.symbols[0] in "+-"
        parts = zip(["+", *node.symbols], node.operands, strict=True) if is_sum else [("+", node)]  # type: ignore[attr-defined]
        terms = self.summed({0: ()}, parts, True)
        self.intercept = terms.pop(0, None) is not None
        return self.as_nodes(terms)

    def constant(self, one: bool, added: bool) -> Terms:
        return {0: ()}

    def summed(self, terms: Terms, parts: Iterable[tuple[str, Node]], added: bool) -> Terms:
        signed = []
        for symbol, operand in parts:
            plus = symbol == "+"
            while isinstance(operand, Unary) and operand.symbol in "+-":
                plus, operand = plus == (operand.symbol == "+"), operand.operand
            plus ^= isinstance(operand, Literal) and operand.value == 0
            signed.append(("+" if plus else "-", operand))
        return super().summed(terms, signed, added)

    def within(self, inner: Terms, outer: Terms) -> Terms:
        return self.nested(outer, inner)


def _python_sum(left: Any, right: Any) -> Any:
    both_boolean = kind_of(left) == kind_of(right) == "b"
    return left | right if both_boolean else operators.arithmetic("+", left, right)


@stateful
def _relevel_by_value(values: Any, ref: Any, *, _state: State) -> pd.Series:
    values = factors.as_integers(values).astype("category")
    others = [level for level in values.cat.categories if level != ref]
    return values.cat.set_categories(_state.setdefault("levels", [ref, *others]))


_PYTHON: dict[str, Operator] = {
    **operators.IN_PYTHON,
    "+": _python_sum,
    "u-": operator.neg,
    "==": operator.eq,
    "!=": operator.ne,
}
AS_IN_0_1 = Dialect(
    {**PRECEDENCE, "|": 8, "&": 9, "%%": PRECEDENCE["*"], "%in%": PRECEDENCE["*"]},
    _FormulaicExpansion,
    BUILTINS
    | {
        "as.numeric": factors.labels_as_numbers,
        "relevel": _relevel_by_value,
        "pi": np.pi,
        "round": np.round,
        "pmin": lambda a, b, out=None: np.minimum(a, b),
        "pmax": lambda a, b, out=None: np.maximum(a, b),
    },
    {},
    _PYTHON,
    _PYTHON,
)
DIALECTS = {"R": AS_IN_R, "0.1": AS_IN_0_1}
