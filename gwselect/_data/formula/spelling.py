"""A tree as text, which is the name of its term.

Names are in Python's notation where it has one, and have the brackets that Python would need.
"""

from collections.abc import Iterable

from gwselect._data.formula import tree
from gwselect._data.formula.tree import Node

_PYTHON_SPELLINGS = {"%%": "%", "%/%": "//", "TRUE": "True", "FALSE": "False"}
_PYTHON_SPELLINGS |= {"as_factor": "as.factor", "as_numeric": "as.numeric"}
_LOWEST, _COMPARISON, _SIGN, _ATOM = 0, 4, 13, 15
_PYTHON_PRECEDENCE = {
    **{"or": 1, "and": 2, "|": 5, "||": 5, "&": 6, "&&": 6, "<<": 7, ">>": 7, "+": 8, "-": 8},
    **dict.fromkeys(("*", "/", "%", "//", "@"), 9),
    **{"%in%": 10, ":": 11, "**": 14},
}
_NEGATION = 3


def label(node: Node) -> str:
    """Return a variable's name; a column's needs no back-quotes outside a call."""
    text = deparse(node)
    return text if "(" in text and not isinstance(node, tree.Column) else text.replace("`", "")


def deparse(node: Node, least: int = _LOWEST) -> str:
    """Return the text, in brackets if its outermost operator has precedence below `least`."""
    text, level = _spelt(node)
    return f"({text})" if level < least else text


def _listed(nodes: Iterable[Node]) -> str:
    return ", ".join(map(deparse, nodes))


def _spelt(node: Node) -> tuple[str, int]:
    match node:
        case tree.Group(inner) | tree.Braces(inner):
            return _spelt(inner)
        case tree.Chain():
            return _chain(node)
        case tree.Unary("not", operand):
            return f"not {deparse(operand, _NEGATION)}", _NEGATION
        case tree.Unary("!", operand):
            return f"!{deparse(operand, _ATOM)}", _NEGATION
        case tree.Unary(symbol, operand):
            return f"{symbol}{deparse(operand, _SIGN)}", _SIGN
        case tree.Conditional(yes, test, no):
            return f"{deparse(yes, 1)} if {deparse(test, 1)} else {deparse(no)}", _LOWEST
        case tree.Lambda(parameters, body):
            return f"lambda {', '.join(parameters)}: {deparse(body)}", _LOWEST
    return _atom(node), _ATOM


def _chain(node: tree.Chain) -> tuple[str, int]:
    symbols = [_PYTHON_SPELLINGS.get(symbol, symbol) for symbol in node.symbols]
    levels = [_PYTHON_PRECEDENCE.get(symbol, _COMPARISON) for symbol in symbols]
    text, level = _spelt(node.operands[0])
    for i, (symbol, rank) in enumerate(zip(symbols, levels, strict=True)):
        groups_left = symbol != "**" and (rank != _COMPARISON or i > 0)
        if level < rank + (not groups_left):
            text = f"({text})"
        # As in `ast.unparse`, each later operand of `and` or `or` needs a higher precedence to go
        # without brackets.
        steps = 2 + i if symbol in ("and", "or") else symbol != "**"
        right = deparse(node.operands[i + 1], rank + steps)
        text, level = f"{text}:{right}" if symbol == ":" else f"{text} {symbol} {right}", rank
    return text, level


def _atom(node: Node) -> str:
    match node:
        case tree.Literal(value):
            return repr(value)
        case tree.Name(text, quoted):
            return f"`{text}`" if quoted else _PYTHON_SPELLINGS.get(text, text)
        case tree.Column(_, spelling):
            return spelling
        case tree.Value(_, spelling):
            return _PYTHON_SPELLINGS.get(spelling, spelling)
        case tree.Call(function, arguments, keywords):
            prefixes = [word if word in ("", "*", "**") else f"{word}=" for word in keywords]
            texts = map(str.__add__, prefixes, map(deparse, arguments))
            return f"{deparse(function, _ATOM)}({', '.join(texts)})"
        case tree.Attribute(owner, name):
            whole = isinstance(owner, tree.Literal) and isinstance(owner.value, int)
            return f"{deparse(owner, _ATOM)}{' ' * whole}.{name}"
        case tree.Subscript(owner, positions):
            return f"{deparse(owner, _ATOM)}[{_listed(positions)}]"
        case tree.Slice(bounds):
            return ":".join("" if bound is None else deparse(bound) for bound in bounds)
        case tree.Loop(each, source, only):
            loop = f"for {', '.join(each.parameters)} in {deparse(source, 1)}"
            return f"[{deparse(each.body)} {loop}{f' if {deparse(only.body, 1)}' if only else ''}]"
        case tree.Collection(kind, items):
            if kind is dict:
                pairs = zip(items[::2], items[1::2], strict=True)
                return "{" + ", ".join(f"{deparse(k)}: {deparse(v)}" for k, v in pairs) + "}"
            if kind is tuple:
                return f"({_listed(items)}{',' if len(items) == 1 else ''})"
            return f"[{_listed(items)}]" if kind is list else f"{{{_listed(items)}}}"
    return "."
