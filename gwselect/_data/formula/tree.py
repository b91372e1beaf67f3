"""The nodes of a formula's tree. Each is equal only to itself, so it can key its own state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

TERM_OPERATORS = frozenset({"+", "-", "*", "/", ":", "%in%", "**"})


@dataclass(frozen=True, eq=False)
class Node:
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

        return replace(self, **{name: changed(field) for name, field in vars(self).items()})

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting.extend(reversed(list(node.children())))


@dataclass(frozen=True, eq=False)
class Literal(Node):
    value: int | float | str


@dataclass(frozen=True, eq=False)
class Name(Node):
    """A name as it was typed. After binding, only a lambda's or a loop's own names are left."""

    text: str
    quoted: bool = False


@dataclass(frozen=True, eq=False)
class Dot(Node):
    """Every other column."""


@dataclass(frozen=True, eq=False)
class Column(Node):
    name: Any
    spelling: str


@dataclass(frozen=True, eq=False)
class Value(Node):
    """A named constant, function or module."""

    value: Any
    spelling: str
    borrowed: bool  # It is the caller's, and not the package's.


@dataclass(frozen=True, eq=False)
class Group(Node):
    """Terms in brackets."""

    inner: Node


@dataclass(frozen=True, eq=False)
class Braces(Node):
    """Arithmetic among the terms: ``{x + 1}`` is ``I(x + 1)``."""

    inner: Node


@dataclass(frozen=True, eq=False)
class Unary(Node):
    symbol: str
    operand: Node


@dataclass(frozen=True, eq=False)
class Chain(Node):
    """Operators of one rank, applied from the left. A long sum is thus wide, and not deep."""

    symbols: tuple[str, ...]
    operands: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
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


@dataclass(frozen=True, eq=False)
class Attribute(Node):
    owner: Node
    name: str


@dataclass(frozen=True, eq=False)
class Collection(Node):
    kind: type  # list, tuple, set, or dict, whose keys and values alternate.
    items: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Subscript(Node):
    owner: Node
    positions: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Slice(Node):
    bounds: tuple[Node | None, ...]


@dataclass(frozen=True, eq=False)
class Conditional(Node):
    yes: Node
    test: Node
    no: Node


@dataclass(frozen=True, eq=False)
class Lambda(Node):
    parameters: tuple[str, ...]
    body: Node


@dataclass(frozen=True, eq=False)
class Loop(Node):
    """A list comprehension, whose result and whose filter are functions of one item."""

    each: Lambda
    source: Node
    only: Lambda | None


def combines_terms(node: Node) -> bool:
    """Whether a node that stands among the terms is their algebra, and not one variable."""
    if isinstance(node, Chain):
        return TERM_OPERATORS.issuperset(node.symbols)
    return isinstance(node, Group) or (isinstance(node, Unary) and node.symbol in "+-")


def calls(node: Node, *names: str) -> list[Call]:
    """Return the calls of these functions of the package's, at any depth."""
    return [part for part in node.walk() if isinstance(part, Call) and part.builtin in names]


def columns_in(*nodes: Node) -> list[Any]:
    parts = (part for node in nodes for part in node.walk())
    return list(dict.fromkeys(part.name for part in parts if isinstance(part, Column)))


def is_python(node: Node) -> bool:
    """Whether an expression calls on Python: a module, a method or a function of the caller's."""
    return any(isinstance(part, Call) and part.builtin is None for part in node.walk())
