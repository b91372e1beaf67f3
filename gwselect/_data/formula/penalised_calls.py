"""Reads the terms that a mixed model penalises: mgcv's curves s(x), and lme4's random effects.

They are taken out of the right-hand side before it is expanded. An ordinary curve leaves its
predictor behind, as the term that holds its linear part.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gwselect._data.formula import tree
from gwselect._data.formula.expansion import Expansion
from gwselect._data.formula.names import Names
from gwselect._data.formula.spelling import deparse, label
from gwselect._data.formula.tree import Call, Chain, Column, Group, Node

FEWEST_KNOTS, MOST_KNOTS = 3, 200
_AS_FACTOR = ("factor", "as.factor", "as_factor", "C")
_INSTEAD_OF = {
    "by": "A slope already varies over the map; for a curve in each level, write f * ns(x, df=4).",
    "fx": "For a curve without a penalty, write ns(x, df=4).",
    "df": "Its smoothness is estimated. Give the number of knots as k=, or write ns(x, df=4).",
}


class CurveCall(NamedTuple):
    predictor: Node
    knots: int | None
    cyclic: bool
    period: float | None


class RandomCall(NamedTuple):
    grouping: tuple[Column, ...]
    slope: Node | None  # None for an intercept.

    @property
    def group(self) -> str:
        return ":".join(map(label, self.grouping))

    @property
    def slope_name(self) -> str | None:
        return None if self.slope is None else label(self.slope)


@dataclass
class PenalisedCalls:
    names: Names
    curves: list[CurveCall] = field(default_factory=list)
    random: list[RandomCall] = field(default_factory=list)

    def taken_from(self, node: Node) -> Node | None:
        """Return the ordinary terms of a sum, which is not yet bound; None if it has none."""
        match node:
            case Group(Chain((bar,), (effects, grouping))) if bar in ("|", "||"):
                self._read_random(effects, grouping, bar)
                return None
            case Group(inner):
                return (rest := self.taken_from(inner)) and Group(rest)
            case Call(tree.Name("s", False)) if not callable(self.names.scope.get("s")):
                return self._read_curve(node)
            case Chain(symbols, operands) if symbols[0] in ("+", "-"):
                signed = zip(("+", *symbols), operands, strict=True)
                parts = [(s, self.taken_from(each) if s == "+" else each) for s, each in signed]
                kept = [(sign, each) for sign, each in parts if each is not None]
                if not kept:
                    return None
                first = kept[0][1] if kept[0][0] == "+" else tree.Unary(*kept[0])
                signs, others = zip(*kept, strict=True)
                return Chain(signs[1:], (first, *others[1:])) if others[1:] else first
        return node

    @property
    def expressions(self) -> list[Node]:
        """Those that are no part of the design matrix."""
        return [*self.numbers, *(column for each in self.random for column in each.grouping)]

    @property
    def numbers(self) -> list[Node]:
        """The cyclic predictors, and then those of the random slopes."""
        slopes = (each.slope for each in self.random if each.slope is not None)
        return [*(each.predictor for each in self.curves if each.cyclic), *slopes]

    def _read_curve(self, call: Call) -> Node | None:
        text, given = deparse(call), list(zip(call.keywords, call.arguments, strict=True))
        predictors = [node for keyword, node in given if not keyword]
        if len(predictors) != 1:
            raise ValueError(
                f"{text} is not supported: a curve has one predictor, as in s(x, k=10). Write "
                "s(a) + s(b) + a:b. The coordinates need no curve, since the intercept varies."
            )
        options = {keyword: self._constant(node) for keyword, node in given if keyword}
        knots, kind = options.pop("k", None), options.pop("bs", "cr")
        period = options.pop("period", None)
        if options:
            advice = _INSTEAD_OF.get(min(options), "It takes k=, bs= and period=.")
            raise ValueError(f"{text}: s() does not support {min(options)}=. {advice}")
        if kind not in ("cr", "cc"):
            advice = 'Leave bs= out for a cubic spline, or write bs="cc" for a cyclic one.'
            if kind == "re":
                advice = f"For a random effect, write (1|{deparse(predictors[0])})."
            raise ValueError(f"{text}: bs={kind!r} is not supported. {advice}")
        if knots not in (None, *range(FEWEST_KNOTS, MOST_KNOTS + 1)):
            raise ValueError(
                f"{text}: k must be a whole number from {FEWEST_KNOTS} to {MOST_KNOTS}."
            )
        positive = isinstance(period, int | float | np.number) and 0 < period < np.inf
        if period is not None and not (positive and kind == "cc"):
            raise ValueError(f'{text}: period must be a positive number, and goes with bs="cc".')
        (term,) = predictors
        if not isinstance(term, tree.Name | Call):
            term = Call(tree.Name("I"), (term,), ("",))
        predictor, cyclic = self.names.bind_terms(term), kind == "cc"
        if any(label(each.predictor) == label(predictor) for each in self.curves):
            raise ValueError(f"The formula has two curves in {label(predictor)}; keep one.")
        self.curves.append(
            CurveCall(predictor, knots and int(knots), cyclic, period and float(period))
        )
        return None if cyclic else term

    def _constant(self, node: Node) -> Any:
        bound = self.names.bind(node)
        if not (isinstance(bound, tree.Literal | tree.Value) and np.isscalar(bound.value)):
            return deparse(bound)  # No option takes this, so each raises an error of its own.
        return bound.value

    def _read_random(self, effects: Node, grouping: Node, bar: str) -> None:
        text, expansion = f"({deparse(effects)}{bar}{deparse(grouping)})", Expansion(())
        terms = expansion.expand(self.names.bind_terms(effects))
        if any(len(term) > 1 for term in terms):
            raise ValueError(f"{text}: a random slope has one predictor; write a product in I().")
        slopes: list[Node | None] = [None] * expansion.intercept
        slopes += [term[0] for term in terms]
        if len(slopes) > 1 and bar == "|":
            raise ValueError(
                f"{text} has correlated random effects, which are not supported. For uncorrelated "
                f"ones write ({deparse(effects)}||{deparse(grouping)}). For 'or', write I(a | b)."
            )
        groupings = Expansion(()).expand(self.names.bind_terms(grouping))
        if not (slopes and groupings):
            raise ValueError(f"{text} has no random effect; write it as in (1|g).")
        for factors in groupings:
            columns = tuple(_grouping_column(node, text) for node in factors)
            for slope in slopes:
                new = RandomCall(columns, slope)
                if _key(new) not in map(_key, self.random):  # As with any term, twice is once.
                    self.random.append(new)


def _key(call: RandomCall) -> tuple[set[Any], str | None]:
    return {column.name for column in call.grouping}, call.slope_name


def _grouping_column(node: Node, text: str) -> Column:
    if isinstance(node, Call) and node.builtin in _AS_FACTOR and len(node.arguments) == 1:
        node = node.arguments[0]
    if not isinstance(node, Column):
        raise ValueError(
            f"{text}: groups are named by columns, as in (1|a) or (1|a:b). Compute "
            f"{deparse(node):.60} as a column."
        )
    return node
