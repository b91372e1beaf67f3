"""The nodes of a formula's syntax tree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, dataclass_transform

TERM_OPERATORS = frozenset({"+", "-", "*", "/", ":", "%in%", "**"})


@dataclass_transform(eq_default=False, frozen_default=True)
class Node:
    """Every subclass is a frozen dataclass that is compared and hashed by identity.

    Two calls that read alike, such as two of ``scale(x)``, are therefore different keys in the
    dictionary that holds each call's fitted state.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    def children(self) -> Iterator["Node"]:
        for field in vars(self).values():
            parts = field if isinstance(field, tuple) else (field,)
            yield from (part for part in parts if isinstance(part, Node))

    def mapped(self, change: Callable[["Node"], "Node"]) -> "Node":
        """Return a copy with each child changed."""

        def changed(field: Any) -> Any:
            if isinstance(field, tuple):
                return tuple(map(changed, field))
            return change(field) if isinstance(field, Node) else field

        return type(self)(**{name: changed(field) for name, field in vars(self).items()})


class Literal(Node):
    value: int | float | str


class Name(Node):
    """A name as it was typed. After binding, only a lambda's or a loop's own names are left."""

    text: str
    quoted: bool = False


class Dot(Node):
    """Every other column."""


class Column(Node):
    name: Any
    spelling: str


class Value(Node):
    """A named constant, function or module."""

    value: Any
    spelling: str
    borrowed: bool  # It is the caller's, and not the package's.


class Group(Node):
    """Terms in brackets."""

    inner: Node


class Braces(Node):
    """Arithmetic among the terms: ``{x + 1}`` is ``I(x + 1)``."""

    inner: Node


class Unary(Node):
    symbol: str
    operand: Node


class Chain(Node):
    """Operators of equal precedence, applied from the left. A long sum is thus one node."""

    symbols: tuple[str, ...]
    operands: tuple[Node, ...]


class Call(Node):
    function: Node
    arguments: tuple[Node, ...]
    keywords: tuple[str, ...]  # For each argument: its name, "" for none, "*" or "**".

    @property
    def builtin(self) -> str | None:
        """The function's name, if it is one of the package's."""
        own = isinstance(self.function, Value) and not self.function.borrowed
        return self.function.spelling if own else None  # type: ignore[attr-defined]


# The rest is Python's own syntax.


class Attribute(Node):
    owner: Node
    name: str


class Collection(Node):
    kind: type  # list, tuple, set, or dict, whose keys and values alternate.
    items: tuple[Node, ...]


class Subscript(Node):
    owner: Node
    positions: tuple[Node, ...]


class Slice(Node):
    bounds: tuple[Node | None, ...]


class Conditional(Node):
    yes: Node
    test: Node
    no: Node


class Lambda(Node):
    parameters: tuple[str, ...]
    body: Node


class Loop(Node):
    """A list comprehension, whose result and whose filter are functions of one item."""

    each: Lambda
    source: Node
    only: Lambda | None


def walk(*nodes: Node) -> Iterator[Node]:
    """Yield these nodes and all their descendants, depth first and from left to right."""
    stack = list(reversed(nodes))
    while stack:
        yield (node := stack.pop())
        stack.extend(reversed(list(node.children())))


def combines_terms(node: Node) -> bool:
    """Whether a node on the right-hand side combines terms, as a + b does, or is one variable."""
    if isinstance(node, Chain):
        return TERM_OPERATORS.issuperset(node.symbols)
    return isinstance(node, Group) or (isinstance(node, Unary) and node.symbol in "+-")


def calls(node: Node, *names: str) -> list[Call]:
    """Return the calls of these functions of the package's, at any depth."""
    return [part for part in walk(node) if isinstance(part, Call) and part.builtin in names]


def columns_in(*nodes: Node) -> list[Any]:
    """Return the names of the columns that these expressions use, in order of appearance."""
    return list(dict.fromkeys(part.name for part in walk(*nodes) if isinstance(part, Column)))


def is_python(node: Node) -> bool:
    """Whether an expression calls on Python: a module, a method or a function of the caller's."""
    return any(isinstance(part, Call) and part.builtin is None for part in walk(node))
