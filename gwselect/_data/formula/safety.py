"""Whether a formula from a saved file can be evaluated without running a stranger's code."""

import numpy as np

from gwselect._data.formula import tree
from gwselect._data.formula.names import is_constant
from gwselect._data.formula.spelling import deparse

_SAFE_ATTRIBUTES = {
    "np": {"where", "clip", "round", "pi", "e"}
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}


def check_safe(*expressions: tree.Node) -> None:
    """Raise PermissionError at anything but columns, literals, operators and our own functions."""
    for node in tree.walk(*expressions):
        if not _is_safe(node):
            raise PermissionError(deparse(node))


def _is_safe(node: tree.Node) -> bool:
    match node:
        case tree.Value(value, _, borrowed):
            return not borrowed or is_constant(value)
        case tree.Attribute(tree.Value(_, owner, False), name):
            return name in _SAFE_ATTRIBUTES.get(owner, ())
        case tree.Call(function, _, keywords):
            hidden = any(keyword.startswith(("_", "*", ".")) for keyword in keywords)
            return isinstance(function, tree.Value | tree.Attribute) and not hidden
        case tree.Collection(kind):
            return kind in (list, tuple)
    return isinstance(node, tree.Column | tree.Literal | tree.Braces | tree.Unary | tree.Chain)
