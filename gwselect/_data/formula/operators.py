"""What the operators inside a term do. Where R and NumPy differ, they follow R."""

import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gwselect._data.formula.limits import MAX_SEQUENCE, MAX_TERMS, check_text
from gwselect._data.formula.values import (
    Vector,
    as_floats,
    as_items,
    as_logical,
    as_text,
    is_factor,
    kind_of,
    longest_text,
    match,
    with_na,
)

Operator = Callable[..., Any]

_MAX_EXACT_INTEGER = 2**53
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    **dict.fromkeys(("%", "%%"), operator.mod),
    **dict.fromkeys(("//", "%/%"), operator.floordiv),
}


def _as_arithmetic(value: Any) -> Any:
    """Turn booleans into 0 and 1, as R does; in NumPy, True + True is True."""
    if isinstance(value, Vector) or str(getattr(value, "dtype", "")) == "boolean":
        return as_floats(value)
    return np.nan if value is pd.NA else value * 1 if _is_boolean(value) else value


def _is_boolean(value: Any) -> bool:
    return kind_of(value) == "b" and not isinstance(value, list | tuple)


def arithmetic(symbol: str, left: Any, right: Any) -> Any:
    if symbol == "*" and all(getattr(side, "dtype", None) == bool for side in (left, right)):  # noqa: E721
        return left & right
    apply, left, right = _ARITHMETIC[symbol], _as_arithmetic(left), _as_arithmetic(right)
    if isinstance(left, Real) and isinstance(right, Real):
        # In floats, since Python would work out 9^9^9 to the last digit.
        result = float(apply(np.float64(left), np.float64(right)))
        whole = kind_of([left, right]) == "i" and symbol != "/" and result.is_integer()
        return int(result) if whole and abs(result) < _MAX_EXACT_INTEGER else result
    if not any(hasattr(side, "dtype") and np.ndim(side) for side in (left, right)):
        return _sequence_arithmetic(symbol, left, right)
    if symbol == "+" and not (is_factor(left) or is_factor(right)):
        check_text(sum(map(longest_text, (left, right))))
        return operator.add(*_aligned(left, right))
    if symbol == "**" or not all(kind_of(side) in "iuf" for side in (left, right)):
        left, right = as_floats(left), as_floats(right)  # Whole numbers would overflow.
    return apply(*_aligned(left, right))


def _sequence_arithmetic(symbol: str, left: Any, right: Any) -> Any:
    """Concatenate or repeat lists and strings as Python does, with a limit on repeats."""
    sizes = [side if isinstance(side, int) else len(side) for side in (left, right)]
    nested = any(isinstance(side, list | tuple) and kind_of(side) == "O" for side in (left, right))
    if symbol == "+" or (symbol == "*" and sizes[0] * sizes[1] <= MAX_TERMS and not nested):
        return _ARITHMETIC[symbol](left, right)
    raise ValueError(f"{symbol} needs numbers")


def _aligned(left: Any, right: Any) -> tuple[Any, Any]:
    """Shape two operands to broadcast by row. Raise at unequal lengths, which R would recycle."""
    shapes = np.shape(left), np.shape(right)
    if {len(shape) for shape in shapes} == {1, 2} and shapes[0][0] == shapes[1][0]:
        return np.c_[np.asarray(left)], np.c_[np.asarray(right)]
    lengths = sorted(shape[0] for shape in shapes if len(shape) == 1)
    if len(lengths) == 2 and lengths[0] != lengths[1]:
        if lengths[0] == 1:
            return tuple(np.asarray(s).item() if len(s) == 1 else s for s in (left, right))
        raise ValueError(
            f"it pairs {lengths[0]:,} values with {lengths[1]:,}; to test for any of several "
            "values, write x %in% c(...)"
        )
    return left, right


def _negative(value: Any) -> Any:
    return arithmetic("-", 0, value) if kind_of(value) != "f" else -_as_arithmetic(value)


def compared(symbol: str, left: Any, right: Any) -> Any:
    """Compare, with Python's answer where a value is NaN."""
    left, right = _aligned(left, right)
    column, other = (left, right) if np.ndim(left) else (right, left)
    if symbol not in ("==", "!="):
        left, right = (np.asarray(s) if isinstance(s, Vector) else s for s in (left, right))
    elif np.ndim(column) == 1 and kind_of([column, other]) == "O":
        if np.ndim(other):
            left, right = (pd.Series(side).astype(object).map(as_text) for side in (left, right))
        else:
            left, right = pd.Series(match(column, [other])), 0
    return COMPARISONS[symbol](left, right)


def _compare_with_na(symbol: str, left: Any, right: Any) -> Any:
    unknown = np.logical_or(*(np.asarray(pd.isna(side)) for side in _aligned(left, right)))
    return with_na(compared(symbol, left, right), unknown)


def _logic(apply: Operator, *operands: Any) -> Any:
    return apply(*map(as_logical, _aligned(*operands) if len(operands) == 2 else operands))


def _bits_or_logic(apply: Operator, *operands: Any) -> Any:
    whole = all(kind_of(operand) in "iu" for operand in operands)
    return apply(*operands) if whole else _logic(apply, *operands)


def _is_in(values: Any, table: Any) -> pd.Series:
    items = as_items(table)
    missing = pd.isna(pd.Series(values)) & any(map(pd.isna, items))
    return (match(values, items) >= 0) | missing


def sequence(first: Any, last: Any, step: float | None = None) -> Vector:
    if np.ndim(first) or np.ndim(last):
        raise ValueError(
            "inside a call, a:b counts from a to b; for factors, use interaction(a, b)"
        )
    step = (1 if last >= first else -1) if step is None else step
    steps = (last - first) / step + 1e-10
    if not 0 <= steps < MAX_SEQUENCE:
        raise ValueError(
            f"a sequence must have at least one value, and the limit is {MAX_SEQUENCE:,} values"
        )
    values = first + np.arange(int(steps) + 1) * step
    return Vector(values.clip(min(first, last), max(first, last)).tolist())


def _raise_scalar_only(symbol: str, *operands: Any) -> Any:
    raise ValueError(f"{symbol} takes one value; for columns, write {symbol[0]}")


# A unary operator's key starts with "u".
IN_R: dict[str, Operator] = {
    **{symbol: partial(arithmetic, symbol) for symbol in _ARITHMETIC},
    **{symbol: partial(_compare_with_na, symbol) for symbol in COMPARISONS},
    **{symbol: partial(_raise_scalar_only, symbol) for symbol in ("&&", "||")},
    "&": partial(_logic, operator.and_),
    "|": partial(_logic, operator.or_),
    **dict.fromkeys(("u!", "u~"), partial(_logic, operator.invert)),
    "u-": _negative,
    "u+": _as_arithmetic,
    "%in%": _is_in,
    ":": sequence,
    "@": operator.matmul,
    "<<": np.left_shift,
    ">>": np.right_shift,
    "in": lambda item, items: item in items,
    "not in": lambda item, items: item not in items,
    "is": operator.is_,
    "is not": operator.is_not,
    "unot": operator.not_,
}
# In a term that calls Python code, NaN compares as False, and &, | and ~ on integers are bitwise.
IN_PYTHON: dict[str, Operator] = IN_R | {
    **{symbol: partial(compared, symbol) for symbol in COMPARISONS},
    "&": partial(_bits_or_logic, operator.and_),
    "|": partial(_bits_or_logic, operator.or_),
    "u~": partial(_bits_or_logic, operator.invert),
}
