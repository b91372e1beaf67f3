"""The functions and constants that a formula may name."""

import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gwselect._data.formula import bases, factors
from gwselect._data.formula.limits import MAX_SEQUENCE, check_terms
from gwselect._data.formula.matrices import transform
from gwselect._data.formula.operators import sequence
from gwselect._data.formula.values import (
    State,
    Vector,
    as_floats,
    as_items,
    as_logical,
    is_factor,
    kind_of,
    one_column,
    stateful,
    unwrapped,
)


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a NumPy function to take exactly one argument, as float64.

    NumPy would treat a second argument as the output array, and compute booleans in float16.
    """
    return lambda x: function(as_floats(x))


def _log(x: Any, base: Any = np.e) -> Any:
    return np.log(as_floats(x)) / np.log(as_floats(base))


def _round(x: Any, digits: Any = 0, *, decimals: Any = None) -> Any:
    """Round as R does, to the nearer of the two candidates as they are stored, and ties to even.

    So round(0.15, 1) is 0.1, because the float 0.15 lies a little below the midpoint.
    """
    x = as_floats(x)
    if decimals is not None:
        return np.round(x, decimals)
    scale = 10.0 ** np.clip(np.round(digits), -300, 300)
    steps = np.floor(abs(x) * scale)
    down, up = steps / scale, np.ceil(abs(x) * scale) / scale
    margin = (up - abs(x)) - (abs(x) - down)
    nearer = np.where((margin > 0) | ((margin == 0) & (steps % 2 == 0)), down, up)
    return np.sign(x) * np.where(steps < 2**52, nearer, abs(x))


def _extreme(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def extreme(*values: Any, na_rm: bool = False) -> Any:
        return reduce(lenient if na_rm else strict, map(as_floats, values))

    return extreme


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    condition = as_floats(as_logical(test))
    if not np.ndim(condition):
        return np.nan if np.isnan(condition) else yes if condition else no
    sides = [unwrapped(side) for side in (yes, no)]
    if any(np.ndim(side) > 1 for side in (condition, *sides)):
        raise ValueError("ifelse() takes single columns")
    missing = np.isnan(condition) | np.where(condition, *(np.asarray(pd.isna(s)) for s in sides))
    logical = all(kind_of(side) == "b" or side is np.nan for side in sides)
    sides = [as_floats(side) if kind_of(side) == "b" else side for side in sides]
    chosen = pd.Series(np.where(condition, *sides)).mask(missing)
    return as_logical(chosen) if logical else chosen


def _combined(*values: Any) -> Vector:
    if sum(map(np.size, values)) > 10 * MAX_SEQUENCE:
        raise ValueError(f"c() has more values than the limit of {10 * MAX_SEQUENCE:,}")
    return Vector(item for value in values for item in as_items(value))


def _seq(*ends: Any, length_out: Any = None, **named: Any) -> Vector:
    if unknown := set(named) - {"from", "to", "by"}:
        raise ValueError(f"seq() does not support {min(unknown)}=")
    named |= zip([name for name in ("from", "to", "by") if name not in named], ends, strict=False)
    if not {"from", "to"} <= set(named) or (length_out is not None and "by" in named):
        raise ValueError("seq() needs from and to, and then by or length.out")
    if length_out is None:
        return sequence(named["from"], named["to"], named.get("by"))
    check_terms(length_out, "it")
    return Vector(np.linspace(float(named["from"]), float(named["to"]), int(length_out)).tolist())


def _cbind(*counts: Any, **named: Any) -> tuple[Any, ...]:
    rest = [named[name] for name in ("yes", "no") if name in named]
    pair = (*counts, *(rest if len(rest) == len(named) else named.values()))
    if len(pair) != 2:
        raise ValueError("cbind() takes two columns, the counts of yes and of no")
    return pair


def _summary(function: Callable[..., Any], option: str = "") -> Callable[..., Any]:
    """Wrap a statistic so that new rows get its value on the fitted rows; it may take `option`."""

    @stateful
    def summary(x: Any, *rest: Any, na_rm: bool = False, _state: State, **options: Any) -> Any:
        if len(rest) + len(options) > bool(option) or set(options) - {option}:
            also = f"{option}= and " if option else ""
            raise ValueError(
                f"a summary such as mean() or max() takes one column, {also}na.rm=; for the "
                "minimum or maximum within each row, use pmin() or pmax()"
            )
        if not _state:
            x = one_column(x)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # It is NaN.
                result = function(x[~np.isnan(x)] if na_rm else x, *rest, **options)
            _state["result"] = Vector(result.tolist()) if np.ndim(result) else float(result)
        return _state["result"]

    return summary


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1)) -> Any:
    return np.quantile(x, as_floats(probs))


_SAME_IN_NUMPY = ("exp", "expm1", "log2", "log10", "log1p", "sqrt", "abs", "sin", "cos", "tan")
_FROM_FORMULAIC = ("np", "contr", "I")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")

# These hide anything of the same name in the caller's code.
BUILTINS: dict[str, Any] = {
    **{name: transform(name) for name in _FROM_FORMULAIC + _CONTRASTS},
    **{name: _elementwise(getattr(np, name)) for name in (*_SAME_IN_NUMPY, "floor", "sign")},
    **{name: bases.cubic_spline(name) for name in ("cc", "cr", "cs")},
    **dict.fromkeys(("factor", "as.factor", "as_factor"), factors.factor),
    **{name: bases.rescaling(name) for name in ("scale", "center", "standardize")},
    "bs": bases.bs,
    "poly": bases.poly,
    "log": _log,
    "round": _round,
    "ceiling": _elementwise(np.ceil),
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
    "ifelse": _ifelse,
    "C": factors.with_contrasts,
    "relevel": factors.relevel,
    "as.numeric": factors.as_numeric,
    "as_numeric": factors.labels_as_numbers,
    "c": _combined,
    "cbind": _cbind,
    "offset": lambda values: values,
}

_MORE_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "trunc")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
}
SUMMARIES = {
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": _summary(partial(np.std, ddof=1)),
    "var": _summary(partial(np.var, ddof=1)),
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "range": _summary(lambda x: np.array([x.min(), x.max()])),
    "quantile": _summary(_quantile, "probs"),
}
BASES = ("scale", "center", "standardize", "poly", "bs", "ns", "cc", "cr", "cs")
# The caller's own functions and constants hide these, so adding one breaks no program.
FALLBACKS: dict[str, Any] = {
    **{name: _elementwise(function) for name, function in _MORE_ELEMENTWISE.items()},
    **SUMMARIES,
    **{f"contr.{kind}": factors.Contrasts(kind) for kind in factors.CONTRASTS},
    "as.vector": lambda x: factors.as_character(x) if is_factor(x) else unwrapped(x),
    "atan2": lambda y, x: np.arctan2(as_floats(y), as_floats(x)),
    "xor": lambda x, y: as_logical(x) ^ as_logical(y),
    "is.na": lambda x: pd.isna(unwrapped(x)),
    "as.logical": as_logical,
    "as.double": factors.as_numeric,
    "as.integer": lambda x: np.trunc(factors.as_numeric(x)) + 0,  # No negative zero.
    "as.character": factors.as_character,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "droplevels": factors.droplevels,
    "ns": bases.ns,
    "seq": _seq,
    "pi": np.pi,
    "T": True,
    "F": False,
    "NA": np.nan,
    "Inf": np.inf,
    "NULL": None,
}
