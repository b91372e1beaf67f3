"""Parses a formula with R's precedence. Inside a call, Python's own syntax is understood too."""

import ast
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar

from gwselect._data.formula import tree
from gwselect._data.formula.tokens import Token, tokenize
from gwselect._data.formula.tree import Node

Item = TypeVar("Item")

MAX_DEPTH = 60

# How tightly each operator between two operands binds, as in R's ?Syntax.
PRECEDENCE: dict[str, int] = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(("|", "||"), 4),
    **dict.fromkeys(("&", "&&"), 5),
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in", "not in", "is", "is not"), 7),
    **dict.fromkeys(("<<", ">>"), 10),
    **dict.fromkeys(("+", "-"), 11),
    **dict.fromkeys(("*", "/", "%", "//", "@"), 12),
    **dict.fromkeys(("%%", "%/%", "%in%"), 13),
    ":": 14,
    "**": 16,
}
_PREFIX_PRECEDENCE = {"not": 3, "!": 6, "+": 15, "-": 15, "~": 15}
_OPERANDS = ("name", "quoted", "number", "string")
_REMEDIES = {
    "~": "write it as y ~ x1 + x2",
    "$": "name the column alone, without its table",
    "=": "to compare, write ==, <= or >=",
    "#": "leave comments out, and put back-quotes around a name that holds one",
    **dict.fromkeys("“”‘’–—−", "type straight quotes and a plain minus"),
    ",": "a comma needs a value before it, so R's m[, 1] is not supported",
    ".": "a dot stands for the other columns only as a term on the right-hand side",
}


def parse(formula: Any, precedence: Mapping[str, int]) -> tuple[Node, Node]:
    """Return the trees on either side of the ~."""
    tokens = tokenize(formula) if isinstance(formula, str) else []
    tildes = [i for i, token in enumerate(tokens) if token[:2] == ("symbol", "~")]
    if not tildes or tildes[0] in (0, len(tokens) - 2):
        raise ValueError(f'formula must be text such as "y ~ x1 + x2"; got {formula!r:.80}.')
    parser = _Parser(formula, tokens, precedence)
    response = parser.expression()
    parser.expect("~")
    parser.among_terms = True
    terms = parser.expression()
    parser.expect("")
    return response, terms


def parse_term(text: str) -> Node:
    parser = _Parser(text, tokenize(text), PRECEDENCE)
    term = parser.expression()
    parser.expect("")
    return term


class _Parser:
    """Precedence climbing: an operand, then every operator that binds at least so tightly."""

    def __init__(self, formula: str, tokens: list[Token], precedence: Mapping[str, int]) -> None:
        self.formula, self.tokens, self.precedence = formula, tokens, precedence
        self.position = self.depth = 0
        self.among_terms = False  # Not inside a call.
        self.colon_ends = False  # In a slice or a dict, where ":" is no operator.

    def peek(self, steps: int = 0) -> Token:
        return self.tokens[min(self.position + steps, len(self.tokens) - 1)]

    def at(self, *words: str, steps: int = 0) -> bool:
        token = self.peek(steps)
        return token.kind in ("symbol", "name", "end") and token.text in words

    def advance(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def accept(self, word: str) -> bool:
        self.position += (seen := self.at(word))
        return seen

    def expect(self, word: str) -> None:
        if not self.accept(word):
            self.fail(f"a {word!r} is missing" if word and self.at("") else None)

    def fail(self, remedy: str | None = None) -> NoReturn:
        token = self.peek()
        before = " ".join(self.formula[: token.start].split())[-30:]
        if token.kind == "end":
            raise ValueError(
                f"The formula stops short after {before!r}: {remedy or 'complete it'}."
            )
        if token.kind in _OPERANDS:
            remedy = "add an operator, or put back-quotes around a name with spaces or symbols"
        elif len(token.text) == 3:
            remedy = "of such operators, only %%, %/% and %in% are supported"
        remedy = remedy or _REMEDIES.get(token.text, "if it is part of a name, use back-quotes")
        raise ValueError(f"The formula has a stray {token.text[:40]!r} after {before!r}; {remedy}.")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(f"The formula is nested deeper than the limit of {MAX_DEPTH} levels.")

    def expression(self, least: int = 0) -> Node:
        outer = self.depth
        self.descend()
        node = self.prefixed()
        while (level := self.precedence.get(self.operator(), -1)) >= least:
            symbols, operands = [], [node]
            while self.precedence.get(symbol := self.operator()) == level:
                self.position += len(symbol.split())
                symbols.append(symbol)
                # Only a power groups from the right.
                operands.append(self.expression(level + (symbol != "**")))
            node = tree.Chain(tuple(symbols), tuple(operands))
        if not least and not self.among_terms and self.accept("if"):
            test = self.expression(1)
            self.expect("else")
            node = tree.Conditional(node, test, self.expression())
        self.depth = outer
        return node

    def operator(self) -> str:
        """Return the next word, if it could stand between two operands here."""
        token = self.peek()
        if token.kind == "symbol":
            return "" if token.text == ":" and self.colon_ends else token.text
        if token.kind != "name" or self.among_terms:
            return ""
        pair = f"{token.text} {self.peek(1).text}"
        return pair if pair in self.precedence else token.text

    def prefixed(self) -> Node:
        # A column may be called `not` or `lambda`, so these count only before an operand.
        python = not self.among_terms
        before_operand = self.peek(1).kind in _OPERANDS or self.at("(", steps=1)
        if python and self.at("lambda") and self.peek(1).kind == "name":
            self.advance()
            parameters = self.separated(":", self.word)
            return tree.Lambda(tuple(parameters), self.expression())
        python_negation = self.at("~") or (self.at("not") and before_operand)
        if self.at("+", "-", "!") or (python and python_negation):
            symbol = self.advance().text
            return tree.Unary(symbol, self.expression(_PREFIX_PRECEDENCE[symbol]))
        return self.suffixed(self.operand())

    def word(self) -> str:
        if self.peek().kind != "name":
            self.fail()
        return self.advance().text

    def operand(self) -> Node:
        kind, text, _ = self.peek()
        if kind in _OPERANDS:
            self.advance()
            if kind in ("name", "quoted"):
                return tree.Name(text, kind == "quoted")
            return tree.Literal(_string(text) if kind == "string" else _number(text))
        if not self.at("(", "[", "{", *(["."] if self.among_terms else [])):
            self.fail()
        self.advance()
        if not self.among_terms:
            return self.bracketed(lambda: self.collection(text))
        if text == ".":
            return tree.Dot()
        inner = self.bracketed(self.expression) if text == "{" else self.expression()
        self.expect({"(": ")", "[": "]", "{": "}"}[text])
        return tree.Braces(inner) if text == "{" else tree.Group(inner)

    def bracketed(self, read: Callable[[], Item], colon_ends: bool = False) -> Item:
        """Read something inside a call's or a value's brackets."""
        outer = self.among_terms, self.colon_ends
        self.among_terms, self.colon_ends = False, colon_ends
        inside = read()
        self.among_terms, self.colon_ends = outer
        return inside

    def separated(self, closer: str, read: Callable[[], Item]) -> list[Item]:
        items = []
        while not self.accept(closer):
            items.append(read())
            if not self.accept(","):
                self.expect(closer)
                break
        return items

    def collection(self, opener: str) -> Node:
        if opener == "{":
            self.colon_ends = True
            entries = self.separated("}", self.entry)
            if len({len(entry) for entry in entries}) > 1:
                raise ValueError("The formula has a dict in which some key lacks a value.")
            kind = set if entries and len(entries[0]) == 1 else dict
            return tree.Collection(kind, tuple(part for entry in entries for part in entry))
        if opener == "[":
            items = self.separated("]", self.list_item)
            looped = len(items) == 1 and isinstance(items[0], tree.Loop)
            return items[0] if looped else tree.Collection(list, tuple(items))
        items = self.separated(")", self.expression)
        alone = len(items) == 1 and not self.at(",", steps=-2)
        return items[0] if alone else tree.Collection(tuple, tuple(items))

    def entry(self) -> list[Node]:
        key = self.expression()
        return [key, self.expression()] if self.accept(":") else [key]

    def list_item(self) -> Node:
        item = self.expression()
        if not self.accept("for"):
            return item
        names, source = tuple(self.separated("in", self.word)), self.expression(1)
        only = tree.Lambda(names, self.expression(1)) if self.accept("if") else None
        return tree.Loop(tree.Lambda(names, item), source, only)

    def suffixed(self, node: Node) -> Node:
        """Read the calls, subscripts and attributes that follow an operand."""
        while True:
            token = self.peek()
            if token.kind == "name" and token.text.startswith("."):
                for name in self.advance().text.split(".")[1:]:
                    self.descend()
                    node = tree.Attribute(node, name)
            elif self.accept("("):
                pairs = self.bracketed(lambda: self.separated(")", self.argument))
                node = tree.Call(node, tuple(v for _, v in pairs), tuple(k for k, _ in pairs))
            elif self.accept("["):
                positions = self.bracketed(lambda: self.separated("]", self.subscript), True)
                node = tree.Subscript(node, tuple(positions))
            else:
                return node
            self.descend()

    def argument(self) -> tuple[str, Node]:
        named = self.peek().kind == "name" and self.at("=", steps=1)
        if named and not self.at("<", ">", steps=2):  # x =< 1 is a mistyped comparison.
            keyword = self.advance().text
            self.advance()
            return keyword, self.expression()
        return self.advance().text if self.at("*", "**") else "", self.expression()

    def subscript(self) -> Node:
        bounds = [None if self.at(":") else self.expression()]
        while len(bounds) < 3 and self.accept(":"):
            bounds.append(None if self.at(":", ",", "]") else self.expression())
        return bounds[0] if bounds[0] and len(bounds) == 1 else tree.Slice(tuple(bounds))


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() and len(text) < 300 else float(text)


def _string(text: str) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):  # An unknown escape stands for itself.
            return str(ast.literal_eval(text.replace("\n", "\\n")))
    except (SyntaxError, ValueError):
        raise ValueError(f"The formula has text that cannot be read: {text!r:.40}.") from None
