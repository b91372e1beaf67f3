"""Polynomial and spline bases, with R's arguments and a limit on their size.

A basis turns one variable x into columns B₁(x), …, Bₖ(x), so that Σⱼ βⱼ Bⱼ(x) is a curve:

    poly    polynomials of degree 1 to k, orthonormal over the fitted rows, as R's stats::poly
    bs      B-splines, with inner knots at quantiles of x, as splines::bs
    ns      cubic splines with B''(x) = 0 at both boundary knots, and linear beyond, as splines::ns
    cr, cs  natural cubic regression splines, after mgcv's "cr" basis
    cc      their cyclic form, after mgcv's "cc"

formulaic computes all but `ns`. What a basis takes from the fitted rows, such as its knots, is kept
in `_state`, so that new rows get the same functions. `_state` is empty during the fit itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gwselect._arrays import Floats
from gwselect._data.formula.limits import check_design, check_terms
from gwselect._data.formula.matrices import transform
from gwselect._data.formula.values import State, as_floats, one_column, stateful
from gwselect._findings import counted, report

MAX_SPLINE_DEGREE = 30


def _count(value: Any, name: str, rows: int, least: int = 1) -> Any:
    """Check an argument that sets the size of a basis, and return it as an int.

    `rows` is for the check of memory; callers pass 0 for new rows, to skip it.
    """
    if value is None:
        return None
    if np.ndim(value):
        raise ValueError(f"its {name} must be one number; a basis takes one variable")
    check_terms(value, "it")
    if value % 1 or value < least:
        raise ValueError(f"its {name} must be a whole number, at least {least}")
    check_design(int(value), rows)
    return int(value)


def _knots(knots: Any, rows: int) -> list[float] | None:
    if knots is None:
        return None
    _count(len(places := one_column(knots)), "knots", rows, 0)
    return sorted(places.tolist())


@stateful
def poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: State) -> Any:
    x = one_column(x)
    degree = _count(degree, "degree", 0 if _state else len(x))
    if not raw and not _state and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"its degree must be less than the {distinct} distinct values")
    _state["fitted"] = True  # A raw polynomial stores nothing, and empty means not yet fitted.
    return transform("poly")(x, degree, raw, _state=_state)


@stateful
def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: State,
) -> Any:
    x = one_column(x)
    rows = 0 if _state else len(x)
    if (degree := _count(degree, "degree", rows, 0)) > MAX_SPLINE_DEGREE:
        raise ValueError(f"its degree is past the limit of {MAX_SPLINE_DEGREE}")
    bounds = lower_bound if np.ndim(lower_bound) else Boundary_knots  # R's sixth argument.
    if bounds is not None:
        lower_bound, upper_bound = sorted(one_column(bounds))
    if extrapolation is None and _state:
        extrapolation, low, high = "extend", _state["lower_bound"], _state["upper_bound"]
        term = f"a bs() term, {low:.6g} to {high:.6g}"
        text = f"{{count}} new rows lie beyond the range of {term}."
        advice = (
            "The spline's outer polynomials are extrapolated there, and can give extreme values; "
            "ns() extrapolates as a "
        )
        advice += "straight line."
        report(counted("spline_range", np.asarray((x < low) | (x > high)), text, advice, term=term))
    df, knots = _count(df, "df", rows, 0), _knots(knots, rows)
    return transform("bs")(
        x, df, knots, degree, include_intercept or intercept, lower_bound, upper_bound,
        extrapolation or "raise", _state=_state,
    )  # fmt: skip


def rescaling(name: str) -> Callable[..., Any]:
    """Return formulaic's `scale`, `center` or `standardize`."""

    @stateful
    def rescale(data: Any, *rest: Any, _state: State, **more: Any) -> Any:
        numbers = data if isinstance(data, dict) or np.ndim(data) > 1 else as_floats(data)
        return transform(name)(numbers, *rest, _state=_state, **more)

    return rescale


def cubic_spline(name: str) -> Callable[..., Any]:
    """Return formulaic's `cr`, `cs` or `cc`."""

    @stateful
    def spline(
        x: Any, df: Any = None, knots: Any = None, *rest: Any, _state: State, **more: Any
    ) -> Any:
        x = one_column(x)
        rows = 0 if _state else len(x)
        df, knots = _count(df, "df", rows), _knots(knots, rows)
        return transform(name)(x, df, knots, *rest, _state=_state, **more)

    return spline


@stateful
def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: State,
) -> dict[int, Floats]:
    """A natural cubic spline: the B-splines' combinations that are straight beyond both ends."""
    x = one_column(x)
    if not _state:
        known = x[~np.isnan(x)]
        ends = (known.min(), known.max()) if Boundary_knots is None else one_column(Boundary_knots)
        low, high = sorted(ends)
        if (inner := _knots(knots, len(x))) is None:
            pieces = max((_count(df, "df", len(x)) or 1) - bool(intercept), 1)
            inside = known[(known >= low) & (known <= high)]
            inner = np.quantile(inside, np.linspace(0, 1, pieces + 1)[1:-1]).tolist()
        ordered = low < high and all(low < knot < high for knot in inner)
        if not (ordered and np.isfinite([low, high]).all()):
            raise ValueError("its knots must lie inside the range; with many ties, use a lower df")
        _state.update(spline=_natural_spline(inner, low, high, intercept), ends=(low, high))
    nearest = np.clip(x, *_state["ends"])
    basis = _state["spline"](nearest) + (x - nearest)[:, None] * _state["spline"](nearest, 1)
    return {j + 1: column for j, column in enumerate(basis.T)}


def _natural_spline(inner: list[float], low: float, high: float, intercept: bool) -> Any:
    """Return the cubic B-splines projected on the null space of the constraints B''(ends) = 0."""
    from scipy.interpolate import BSpline

    knots = np.r_[[low] * 4, inner, [high] * 4]
    each = np.eye(len(knots) - 4)[:, 0 if intercept else 1 :]
    curvature = BSpline(knots, each, 3)([low, high], 2)
    # Householder's QR picks the same basis of the null space as R's does.
    null_space = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    return BSpline(knots, each @ null_space, 3)
