"""R's formula syntax, rewritten so that formulaic reads it as R would.

Every column gets a plain alias, so that dots, spaces and names such as `C` need no quoting.
"""

import ast
import keyword
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from gwselect._data.tables import match_name
from gwselect._errors import suggestion

MAX_TERMS = 500
ALIAS = re.compile(r"_v\d+_")

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[^\W\d][\w.]*)|(?P<other>%%|\*\*|\.[^\W\d]\w*|.)",
    re.DOTALL,
)
_R_WORDS = {"TRUE": "True", "FALSE": "False"}
_R_FUNCTIONS = {"as.factor": "as_factor", "as.numeric": "as_numeric"}
_BASES = ("poly", "bs", "cr", "cs", "cc")
_SAFE_ATTRIBUTES = {
    "np": {"where", "clip", "round", "pi", "e"}
    | {name for name, value in vars(np).items() if isinstance(value, np.ufunc)},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_SAFE_NODES = (
    ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name,
    ast.Attribute, ast.Constant, ast.List, ast.Tuple, ast.Load, ast.operator, ast.unaryop,
    ast.cmpop,
)  # fmt: skip


def is_constant(value: Any) -> bool:
    """Whether a value is a literal, or a short list of them, that JSON can hold."""
    if isinstance(value, list | tuple):
        return len(value) <= MAX_TERMS and all(np.isscalar(item) for item in value)
    return isinstance(value, bool | int | float | str | np.integer | np.floating)


@dataclass
class Rewriter:
    """Rewrites the sides of one formula, and remembers what the aliases stand for."""

    columns: Sequence[Any]
    builtins: Collection[str]
    scope: Mapping[str, Any]
    sources: dict[str, Any] = field(default_factory=dict)  # Alias to column.
    spellings: dict[str, str] = field(default_factory=dict)  # Alias to the user's spelling.
    borrowed: dict[str, Any] = field(default_factory=dict)  # What came from `scope`.

    def alias(self, column: Any, spelling: str) -> str:
        for alias, source in self.sources.items():
            if source == column:
                return alias
        alias = f"_v{len(self.sources)}_"
        self.sources[alias], self.spellings[alias] = column, spelling
        return alias

    def restore(self, text: str) -> str:
        """Put the user's names back into a label or a message."""

        def spelling(match: re.Match[str]) -> str:
            name = self.spellings.get(match[0], match[0])
            in_call = text.count("(", 0, match.start()) > text.count(")", 0, match.start())
            return name if in_call else name.strip("`")

        for r_name, name in _R_FUNCTIONS.items():
            text = text.replace(f"{name}(", f"{r_name}(")
        return ALIAS.sub(spelling, text)

    def rewrite(self, side: str, as_python: bool, dot: str = ".") -> str:
        """Rewrite one side; inside calls, and throughout if `as_python`, ^ is a power."""
        pieces, calls, previous = [], [as_python], None
        for token in _TOKEN.finditer(side):
            piece, rest = token[0], side[token.end() :].lstrip()
            if token["quoted"]:
                piece = self.alias(self._column(token["quoted"]), piece)
            elif token["name"]:
                piece = self._name(piece, rest, calls[-1])
            elif piece in "([{":
                calls.append(calls[-1] or piece == "{" or previous == "name")
            elif piece in ")]}" and len(calls) > 1:
                calls.pop()
            elif calls[-1]:
                piece = {"^": "**", "%%": "%", "\n": " "}.get(piece, piece)
            elif piece == ".":
                piece = dot
            elif piece in "|~":
                raise ValueError(f"The formula has a stray {piece!r}; write it as y ~ x1 + x2.")
            if piece.isspace() and previous == "name" and rest.startswith("("):
                continue
            pieces.append(piece)
            previous = token.lastgroup if piece != "in" else None
        return "".join(pieces).strip()

    def _column(self, name: str) -> Any:
        column = match_name(name, self.columns)
        if column is None:
            raise ValueError(
                f"The formula names {name!r}, which is not a column. "
                + suggestion(name, self.columns)
            )
        return column

    def _name(self, name: str, rest: str, in_call: bool) -> str:
        called = rest.startswith("(")
        if in_call and rest.startswith("=") and not rest.startswith("=="):
            return name
        if not called and name in self.columns:
            return self.alias(self._column(name), name)
        if name == "in" or (in_call and (keyword.iskeyword(name) or name in _R_WORDS)):
            return _R_WORDS.get(name, name)
        if called and name in _R_FUNCTIONS:
            return _R_FUNCTIONS[name]
        if not called and match_name(name, self.columns) is not None:
            return self.alias(self._column(name), name)
        root, dot, attribute = name.partition(".")
        if (called or in_call) and root in self.builtins:
            return name
        if (
            dot
            and (called or (in_call and hasattr(np.ndarray, attribute)))
            and root in self.columns
        ):
            return f"{self.alias(root, root)}.{attribute}"
        value = self.scope.get(root)
        usable = callable(value) or isinstance(value, ModuleType)
        if usable if called or dot else in_call and is_constant(value):
            self.borrowed[root] = value
            return name
        if called:
            raise ValueError(
                f"The formula calls {name}(), which is not defined. "
                + suggestion(name, self.builtins)
            )
        return self._column(name)


def split_sides(formula: Any) -> tuple[str, str]:
    """Return the text on either side of the ~."""
    if isinstance(formula, str):
        for token in _TOKEN.finditer(formula):
            if token[0] == "~":
                left, right = formula[: token.start()].strip(), formula[token.end() :].strip()
                if left and right:
                    return left, right
                break
    raise ValueError(f'formula must be text such as "y ~ x1 + x2"; got {formula!r:.80}.')


def check_expansion(right: str) -> None:
    """Refuse crossings and bases that would take minutes just to spell out."""
    bare = right
    while (shorter := re.sub(r"(\w+\(|\{)[^(){}]*[)}]", "x", bare)) != bare:
        bare = shorter
    sizes = [2.0 ** min(run.count("*") + 1, 99) for run in bare.replace("**", "^").split("+")]
    for group, power in re.findall(r"\((.*?)\)\s*(?:\^|\*\*)\s*(\d{1,9})", bare):
        sizes.append((group.count("+") + 1.0) ** min(int(power), 30) / 100)
    bases = rf"\b(?:{'|'.join(_BASES)})\([^,]*,\s*(?:df\s*=|degree\s*=)?\s*(\d+)\s*[,)]"
    sizes += [float(size) for size in re.findall(bases, right)]
    if max(sizes) > 2 * MAX_TERMS:
        raise ValueError(f"The formula expands to more than the limit of {MAX_TERMS} terms.")


def check_safe(expression: str, known: Collection[str]) -> None:
    """Refuse anything but columns, literals, operators and the package's own transforms."""
    for node in ast.walk(ast.parse(expression, mode="eval")):
        safe = isinstance(node, _SAFE_NODES)
        if isinstance(node, ast.Name):
            safe = node.id in known or bool(ALIAS.fullmatch(node.id))
        elif isinstance(node, ast.Attribute):
            safe = node.attr in _SAFE_ATTRIBUTES.get(getattr(node.value, "id", ""), ())
        elif isinstance(node, ast.Call):
            safe = isinstance(node.func, ast.Name | ast.Attribute)
        elif isinstance(node, ast.keyword):
            safe = node.arg is not None and not node.arg.startswith("_")
        elif isinstance(node, ast.BinOp):
            safe = _is_bounded(node)
        if not safe:
            raise PermissionError(ast.unparse(node) or type(node).__name__)


def _is_bounded(node: ast.BinOp) -> bool:
    """Whether an operation cannot build a huge integer, string or list."""
    for side in (node.left, node.right):
        listed = isinstance(side, ast.List | ast.Tuple) or ast.unparse(side).startswith("c(")
        if listed or isinstance(getattr(side, "value", None), str | bytes):
            return False
    if isinstance(node.op, ast.Pow | ast.LShift) and not ALIAS.search(ast.unparse(node)):
        return bool(re.fullmatch(r"[\d.]{1,20} \*\* \(?-?[\d.]{1,3}\)?", ast.unparse(node)))
    return True
