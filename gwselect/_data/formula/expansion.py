"""R's algebra of terms: what + - * / : ^ and %in% make of the right-hand side."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import or_

from gwselect._data.formula import tree
from gwselect._data.formula.functions import SUMMARIES
from gwselect._data.formula.limits import MAX_TERMS, check_terms
from gwselect._data.formula.spelling import deparse
from gwselect._data.formula.tree import Column, Node, calls, combines_terms

# Variables are numbered. The key of a term is a bit set of its variables, so that a:b and b:a are
# one term; its value lists them in the order written, which gives the term its name.
Terms = dict[int, tuple[int, ...]]

_MAX_INTERMEDIATE_TERMS = 20 * MAX_TERMS  # A formula may go on to remove some with "-".
_MAX_STEPS = 1_500_000  # About a third of a second.


class Expansion:
    """Expands one formula. `variables` are the columns and expressions that its terms multiply."""

    # Whether to raise where R silently does what is seldom meant: it drops the x of 1/x, and adds
    # an offset that is subtracted.
    strict = True

    def __init__(self, dot: Sequence[Column]) -> None:
        self.dot = dot
        self.variables: list[Node] = []
        self.intercept = True
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._numbers: dict[tuple[bool, str], int] = {}
        self._steps = 0

    def expand(self, node: Node) -> list[tuple[Node, ...]]:
        """Return the terms, without the intercept, in the order written."""
        return self.as_nodes(self.terms(node, True))

    def as_nodes(self, terms: Terms) -> list[tuple[Node, ...]]:
        return [tuple(self.variables[i] for i in term) for term in terms.values()]

    def terms(self, node: Node, added: bool) -> Terms:
        """`added` is false where the node is being taken away."""
        match node:
            case tree.Dot():
                self.count_steps(10 * len(self.dot))
                return {k: v for column in self.dot for k, v in self.variable(column).items()}
            case tree.Literal(0 | 1 as value):
                return self.constant(bool(value), added)
            case tree.Literal(value) if self.strict:
                raise ValueError(
                    f"The formula has {value!r:.40} among its terms. Write arithmetic inside I(), "
                    "and put back-quotes, not quotes, around a column's name."
                )
            case tree.Group(inner):
                return self.terms(inner, added)
            case tree.Unary(symbol, operand) if combines_terms(node):
                return self.summed({}, [(symbol, operand)], added)
            case tree.Chain(symbols, operands) if combines_terms(node):
                return self.chained(symbols, operands, added)
            case tree.Chain(symbols) if misplaced := _misplaced(symbols):
                raise ValueError(f"The formula has a stray {misplaced} Found: {deparse(node):.60}.")
            case tree.Call(builtin="offset") if not added and self.strict:
                raise ValueError("An offset() cannot be taken away; to subtract, add offset(-x).")
            case tree.Call() if not added and calls(node, *SUMMARIES):
                raise ValueError(
                    f"In a formula, - leaves a term out. To subtract {deparse(node):.40}, write "
                    "it inside I()."
                )
        return self.variable(node)

    def constant(self, one: bool, added: bool) -> Terms:
        """Wherever it stands, the last 0 or 1 says whether there is an intercept."""
        self.intercept = one == added
        return {}

    def variable(self, node: Node) -> Terms:
        key = (True, repr(node.name)) if isinstance(node, Column) else (False, deparse(node))
        number = self._numbers.setdefault(key, len(self.variables))
        if number == len(self.variables):
            check_terms(number * MAX_TERMS // _MAX_INTERMEDIATE_TERMS)
            self.variables.append(node)
        return {1 << number: (number,)}

    @property
    def cost(self) -> int:
        """The steps charged for looking a term up, which grow with the length of its bit set."""
        return 1 + len(self.variables) // 200

    def count_steps(self, steps: int) -> None:
        """Count the work done, so that a huge formula raises an error instead of hanging."""
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise ValueError(
                f"The formula takes too long to expand; the limit is {MAX_TERMS} terms."
            )

    def summed(self, terms: Terms, parts: Iterable[tuple[str, Node]], added: bool) -> Terms:
        for symbol, operand in parts:
            more = self.terms(operand, added == (symbol == "+"))
            self.count_steps(len(more) * self.cost)
            for bits, term in more.items():
                if symbol == "+":
                    terms.setdefault(bits, term)
                else:
                    terms.pop(bits, None)
        return terms

    def chained(self, symbols: Sequence[str], operands: Sequence[Node], added: bool) -> Terms:
        if symbols[0] in "+-":
            return self.summed({}, zip(["+", *symbols], operands, strict=True), added)
        scalars = [node for node in operands if _is_scalar(node)]
        if symbols[0] == ":" and 0 < len(scalars) < len(operands):
            return self.scaled(scalars, operands, added)
        terms = self.terms(operands[0], added)
        if symbols[0] == "**":
            return self.power(terms, operands[1])
        combine: dict[str, Callable[[Terms, Terms], Terms]] = {
            ":": self.product,
            "*": self.crossed,
            "/": self.nested,
            "%in%": self.within,
        }
        for symbol, operand in zip(symbols, operands[1:], strict=True):
            if not terms and symbol in ("*", "/") and self.strict:
                raise ValueError(
                    f"In a formula, {symbol} needs a variable on its left. For arithmetic, write "
                    f"it inside I(), as in I(1{symbol}x)."
                )
            terms = combine[symbol](terms, self.terms(operand, added))
        return terms

    def scaled(self, scalars: list[Node], operands: Sequence[Node], added: bool) -> Terms:
        """In formulaic, though not in R, 2:x is twice x. It is still the term x."""
        rest = tuple(node for node in operands if not _is_scalar(node))
        unscaled = tree.Chain((":",) * (len(rest) - 1), rest) if rest[1:] else rest[0]
        terms = self.terms(unscaled, added)
        self.warnings.append(
            f"In the formula, {deparse(scalars[0])} multiplies its term, which would be an error "
            "in R. Write a product inside I(), or put back-quotes around a column's name."
        )
        for scalar in scalars:
            terms = self.product(terms, self.variable(scalar))
        return terms

    def product(self, left: Terms, right: Terms) -> Terms:
        terms: Terms = {}
        for bits, term in left.items():
            for other_bits, other in right.items():
                if (both := bits | other_bits) not in terms:
                    terms[both] = term + tuple(i for i in other if not bits >> i & 1)
                    self.count_steps(8 + len(term) // 8 + len(other))
            self.count_steps(len(right) * self.cost)
            check_terms(len(terms) * MAX_TERMS // _MAX_INTERMEDIATE_TERMS)
        return terms

    def crossed(self, left: Terms, right: Terms) -> Terms:
        return self.union(left, right, self.product(left, right))

    def nested(self, outer: Terms, inner: Terms) -> Terms:
        return self.union(outer, self.product(self.full_interaction(outer), inner))

    def within(self, inner: Terms, outer: Terms) -> Terms:
        return self.product(inner, self.full_interaction(outer)) if outer else inner

    def union(self, *parts: Terms) -> Terms:
        terms: Terms = {}
        for part in parts:
            self.count_steps(len(part) * self.cost)
            terms |= {bits: term for bits, term in part.items() if bits not in terms}
        return terms

    def full_interaction(self, terms: Terms) -> Terms:
        self.count_steps(sum(map(len, terms.values())))
        variables = dict.fromkeys(i for term in terms.values() for i in term)
        return {reduce(or_, terms, 0): tuple(variables)} if terms else {}

    def power(self, terms: Terms, exponent: Node) -> Terms:
        while isinstance(exponent, tree.Group):
            exponent = exponent.inner
        times = exponent.value if isinstance(exponent, tree.Literal) else None
        if times is None or isinstance(times, str) or times < 1 or times % 1:
            raise ValueError(
                "In a formula, ^ crosses terms up to the given order of interaction, and needs a "
                f"whole number from 1 up; got {deparse(exponent):.40}. For arithmetic, write it "
                "inside I()."
            )
        if len(terms) == 1 and times > 1:
            name = ":".join(map(deparse, self.as_nodes(terms)[0]))
            self.notes.append(
                f"In a formula, {name}^{times} is just {name}, as in R. For a power, write "
                f"I({name}^{times})."
            )
        result = terms
        for _ in range(int(min(times, len(self.variables) + 1)) - 1):
            if list(longer := self.product(result, terms)) == list(result):
                break
            result = longer
        return result


def _is_scalar(node: Node) -> bool:
    value = node.value if isinstance(node, tree.Literal) else None
    return isinstance(value, int | float) and value not in (0, 1)


def _misplaced(symbols: Sequence[str]) -> str | None:
    """Say why operators cannot stand among the terms. The others make one variable, as in R."""
    if symbols[0] in ("|", "||"):
        return (
            "'|': a random effect is a term of its own in brackets, as in x + (1|g); instruments "
            "are not supported; for 'or', write I(a | b)."
        )
    odd = {"%", "//", "@", "<<", ">>"}.intersection(symbols)
    if odd or "%in%" in symbols:
        return f"{min(odd or {'%in%'})!r}; write arithmetic inside I()."
    return None
