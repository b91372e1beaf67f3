"""Finds what each name in a tree stands for: a column, or a value of ours or of the caller's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from gwselect._data.formula import tree
from gwselect._data.formula.limits import MAX_TERMS
from gwselect._data.formula.tree import Column, Node, Value, combines_terms
from gwselect._data.tables import loose_name, match_name
from gwselect._errors import suggestion

_RESERVED = {"TRUE": True, "FALSE": False, "True": True, "False": False, "None": None}
_MAX_DOTS = 20
_SMOOTH = "For a curve, write ns(x, df=4); in multiscale_gwr, s(x) has its smoothness estimated."
_TENSOR = "Write ns(a, df=3) * ns(b, df=3); or in multiscale_gwr, s(a) + s(b) + a:b."
_ALTERNATIVES = {
    **dict.fromkeys(("lo", "rcs", "pspline"), _SMOOTH),
    **dict.fromkeys(("te", "ti", "t2"), _TENSOR),
    **dict.fromkeys(("ordered", "as.ordered"), "For its contrasts, write C(x, contr.poly)."),
    **dict.fromkeys(
        ("lag", "diff", "rank", "cumsum", "ave", "reorder"),
        "It depends on the other rows: compute it as a column.",
    ),
    **dict.fromkeys(("paste", "paste0"), "To combine factors, write interaction(a, b)."),
    "addNA": 'Write ifelse(is.na(f), "unknown", f).',
    "ln": "Write log().",
    "Q": "Put back-quotes around the column's name.",
}


def is_constant(value: Any) -> bool:
    """Whether a value is a literal, or a short list of them, that JSON can hold."""
    if isinstance(value, list | tuple):
        return len(value) <= MAX_TERMS and all(np.isscalar(item) for item in value)
    return isinstance(value, int | float | str | np.integer | np.floating | np.bool_)


class Names:
    """Binds the trees of one formula, and remembers what they use.

    To bind is to replace each `Name` by a `Column` or a `Value`. `scope` holds the variables of the
    user's calling code. `builtins` take precedence over those, and `fallbacks` yield to them.
    """

    def __init__(
        self,
        columns: Sequence[Any],
        scope: Mapping[str, Any],
        builtins: Mapping[str, Any],
        fallbacks: Mapping[str, Any],
    ) -> None:
        self.columns, self.scope = list(columns), scope
        self.builtins, self.fallbacks = builtins, fallbacks
        self._provided = {**fallbacks, **builtins}
        self.used: dict[Any, Column] = {}  # A column keeps its first spelling.
        self.borrowed: dict[str, Any] = {}  # What came from `scope`.
        self.warnings: list[str] = []
        self._exact = set(map(str, self.columns))
        self._by_loose_name: dict[str, list[Any]] = {}
        for column in self.columns:
            self._by_loose_name.setdefault(loose_name(column), []).append(column)

    def bind_terms(self, node: Node) -> Node:
        """Bind the right-hand side, where a bare name can only be a column."""
        if combines_terms(node):
            return node.mapped(self.bind_terms)
        if isinstance(node, tree.Name):
            return self._required(node)
        return node if isinstance(node, tree.Dot) else self.bind(node)

    def bind(self, node: Node, local: frozenset[str] = frozenset()) -> Node:
        """Bind an expression; `local` are the parameters of the lambdas around it."""
        match node:
            case tree.Name(text, False) if text.partition(".")[0] in local:
                root, *attributes = text.split(".", _MAX_DOTS)
                return _with_attributes(tree.Name(root), attributes)
            case tree.Name():
                return self._required(node) if node.quoted else self._value(node)
            case tree.Call(tree.Name(text, False)) if text.partition(".")[0] not in local:
                function = self._function(text)
                bound = tuple(map(partial(self._argument, local), node.keywords, node.arguments))
                return replace(node, function=function, arguments=bound)
            case tree.Lambda(parameters, body):
                return tree.Lambda(parameters, self.bind(body, local.union(parameters)))
            case tree.Group(inner) | tree.Braces(inner):
                bound_inner = self.bind(inner, local)
                return tree.Braces(bound_inner) if combines_terms(bound_inner) else bound_inner
            case tree.Dot():
                raise ValueError(
                    "A '.' stands for the other columns only as a term on the right-hand side, "
                    "not in the response or inside a function."
                )
        return node.mapped(lambda child: self.bind(child, local))

    def _argument(self, local: frozenset[str], keyword: str, node: Node) -> Node:
        known = len(self.warnings)
        bound = self.bind(node, local)
        if keyword and isinstance(bound, Value):  # Nobody means a column `t` by raw=T.
            del self.warnings[known:]
        return bound

    def column(self, name: Any, spelling: str) -> Column:
        return self.used.setdefault(name, Column(name, spelling))

    def _matching(self, text: str) -> Any:
        return match_name(text, self._by_loose_name.get(loose_name(text), ()))

    def _required(self, name: tree.Name) -> Column:
        if (column := self._matching(name.text)) is None:
            raise ValueError(
                f"The formula names {name.text!r:.80}, which is not a column. "
                + suggestion(name.text[:80], self.columns)
            )
        return self.column(column, f"`{name.text}`" if name.quoted else name.text)

    def _value(self, name: tree.Name) -> Node:
        """An exact name wins over a column that differs from it in case."""
        text = name.text
        if text in self._exact:
            return self._required(name)
        if text in _RESERVED:
            return Value(_RESERVED[text], text, False)
        scoped: Any = self.scope.get(text)
        if is_constant(scoped) and text not in self.builtins:
            return self._from_scope(text, scoped)
        column = self._matching(text)
        r_constant = text in self.fallbacks and not callable(self.fallbacks[text])
        if text in self._provided and (column is None or r_constant):
            if column is not None:
                self.warnings.append(
                    f"In the formula, {text} is R's constant, and not the column {column!r}."
                )
            return Value(self._provided[text], text, False)
        if column is not None:
            if hasattr(scoped, "__array__"):
                self.warnings.append(
                    f"In the formula, {text} is the column {column!r}, and not your variable."
                )
            return self._required(name)
        is_vector = isinstance(scoped, np.ndarray | range) and np.ndim(scoped) == 1
        if is_vector and len(scoped) <= MAX_TERMS:
            return self._from_scope(text, np.asarray(scoped).tolist())
        # So that a misspelt `Maj.Nom` is not taken for an attribute of the column `Maj`.
        attribute = hasattr(np.ndarray, text.partition(".")[2])
        return ("." in text and self._dotted(text, attribute)) or self._required(name)

    def _function(self, text: str) -> Node:
        if text in self.builtins:
            return Value(self.builtins[text], text, False)
        if callable(scoped := self.scope.get(text)):
            return self._from_scope(text, scoped)
        if text in self.fallbacks:
            return Value(self.fallbacks[text], text, False)
        if "." in text and (method := self._dotted(text, True)):
            return method
        if text == "s":  # Those that are terms of their own have been taken out already.
            raise ValueError(
                "A curve s() must be a term of its own, added with +, as in s(x) + z. Inside an "
                "interaction or a function, write ns(x, df=4)."
            )
        known = [name for name, value in self._provided.items() if callable(value)]
        near = [f"Did you mean {name!r}?" for name in get_close_matches(text[:80], known, 1, 0.65)]
        raise ValueError(
            f"The formula calls {text:.80}(), which is not supported, and is not a function "
            "that you have defined. "
            + _ALTERNATIVES.get(text, "".join(near) or "Compute it as a column.")
        )

    def _dotted(self, text: str, of_column: bool) -> Node | None:
        """Read `np.log` or `x.clip` as Python does."""
        root, *attributes = text.split(".", _MAX_DOTS)
        scoped = self.scope.get(root)
        owner: Node
        if root in ("np", "contr"):
            owner = Value(self.builtins[root], root, False)
        elif of_column and root in self._exact:
            owner = self._required(tree.Name(root))
        elif callable(scoped) or isinstance(scoped, ModuleType):
            owner = self._from_scope(root, scoped)
        else:
            return None
        return _with_attributes(owner, attributes)

    def _from_scope(self, name: str, value: Any) -> Value:
        self.borrowed[name] = value
        return Value(value, name, True)


def _with_attributes(owner: Node, attributes: list[str]) -> Node:
    for name in attributes:
        owner = tree.Attribute(owner, name)
    return owner
