"""Hints for the keywords and attributes that users know from R, statsmodels, mgwr or GeoPandas.

The decorator that gives them also turns NumPy's scalars among the arguments into Python's own.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

import numpy as np

from gwselect._errors import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])

_MAX_CONVERTED_ITEMS = 20  # A longer list is data.


_CLUSTERED = (
    "Pass groups= to gwr or multiscale_gwr for clustered standard errors. For unequal variances "
    'use fit.conf_int(method="robust"), which also allows for smoothing bias and selection.'
)
_CONFIDENCE_LEVEL = "Pass alpha=, which is 1 - level."

# In each table a key lists, with spaces between them, the foreign names that share one hint.
_IN_FITTING = {
    "subset": 'Filter the table first, such as data.query("year == 1970") or data[mask].',
    "cov_type cov_kwds vcov cluster clusters robust use_t": _CLUSTERED,
    "na_action missing": "Rows with missing values are always dropped, with a warning.",
    "bandwidth": "Pass bw=.",
    "adaptive adapt fixed": 'Pass bw_type="neighbors", "distance" or "share".',
    "gweight": 'Pass kernel=, such as "gaussian".',
    "spherical": "Pass longlat=True.",
    "anis aniso anisotropic anisotropy_angle anisotropy_scaling angle ratio": (
        "Pass anisotropy=True, or anisotropy=(angle, ratio), to gwr or multiscale_gwr."
    ),
    "dMat dmat": "Pass distances= to gwr.",
    "exposure": "Pass offset=, with the log of the exposure.",
    "freq_weights var_weights sample_weight": "Pass weights=.",
    "fit_intercept": 'Add "- 1" to the formula for a model without an intercept.',
    "contrasts": "Code the factor in the formula, with relevel(g, ...) or C(g, contr.sum).",
    "select": 'Terms are selected by default; pass penalty="none" to keep them all.',
    "method REML reml": "Leave it out: multiscale_gwr uses REML, and gwr takes criterion=.",
    "fit_points regression_points": "Fit first, and then call fit.at(coords).",
    "alpha lambda_": "The strength of the penalty is chosen at each place, by the criterion in "
    'tuning=. For the mixing parameter of an elastic net, pass penalty="enet" and l1_ratio=.',
}
_IN_PREDICTING = {
    "level": _CONFIDENCE_LEVEL,
    "se_fit se return_std": 'Pass interval="confidence" or interval="prediction".',
    "exog X data new_data": "Pass the table first, as newdata.",
    "which linear": 'Pass type="link" or type="response".',
    "exposure": "Pass offset=, with the log of the exposure.",
}
_IN_PLOTTING = {
    "column": 'Name a term first, as in plot("x1"); another quantity by what=, as in '
    'plot(what="resid"); or numbers of your own by values=.',
    "exponentiate eform": "Pass exp=True.",
    "vmin vmax clim norm": "Pass limits=(low, high).",
    "boundary borders outlines": "Pass outline=.",
    "method": "Pass correction=.",
    "title": "Set it on the figure that is returned, by figure.suptitle().",
    "legend legend_kwds scheme k markersize edgecolor linewidth missing_kwds": (
        "For all of GeoPandas' options, draw a column of fit.to_geodataframe()."
    ),
}
_BY_FUNCTION = {  # Any other function fits a model, and takes `_IN_FITTING`.
    "predict": _IN_PREDICTING,
    "plot": _IN_PLOTTING,
    "plot_comparison": _IN_PLOTTING,
    "plot_effect": {"exp trans": "Take np.exp() of the estimate and bounds from effect()."},
    "conf_int": {"level": _CONFIDENCE_LEVEL, "cov_type": _CLUSTERED},
}

_ATTRIBUTES = {
    "coef coef_ coefficients intercept_": "Use params.",
    "predy fitted mu": "Use fittedvalues.",
    "residuals resid_response": "Use resid.",
    "R2 r2": "Use rsquared.",
    "localR2": 'Use local["r2"].',
    "SDF": "Use to_frame() or to_geodataframe().",
    "fit": "The model is fitted already: the function that you called returns the result.",
    "get_prediction": 'Use predict(newdata, interval="confidence"), or "prediction".',
    "get_robustcov_results HC0_se HC1_se HC3_se": _CLUSTERED,
    "diagnostics diagnose check_model": "Use check(), of a fit by gwr or multiscale_gwr.",
    "summary2": "Use summary().to_frame().",
    "confint": "Use conf_int().",
    "filter_tvals adj_alpha": "Use significant().",
    "local_collinearity": "Use collinearity().",
}


class UnknownKeywordError(TypeError, ValueError):
    """Can be caught as Python's usual TypeError, or as the package's usual ValueError."""


def _hint(hints: dict[str, str], name: str) -> str | None:
    return next((hint for names, hint in hints.items() if name in names.split()), None)


def to_builtin(value: Any) -> Any:
    """Return a NumPy scalar as Python's own, which neither overflows nor fails to be saved.

    A few names or numbers in a list or a tuple are converted too. Times stay as they are.
    """
    if type(value) in (list, tuple) and len(value) <= _MAX_CONVERTED_ITEMS:
        return type(value)(map(to_builtin, value))
    scalar = isinstance(value, np.generic | np.ndarray) and not value.ndim
    if scalar and value.dtype.kind in "biufU":
        return float(value) if value.dtype.kind == "f" else value.item()
    return value


def with_keyword_hints(function: Function) -> Function:
    """Decorate a function to take NumPy's scalars, and to answer an unknown keyword with a hint."""
    known, name = signature(function).parameters, function.__name__
    table = _BY_FUNCTION.get(name, _IN_FITTING)

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in known:
                names = (each for each in known if each != "self")
                hint = _hint(table, keyword.replace(".", "_")) or suggestion(keyword, names)
                raise UnknownKeywordError(f"{name}() has no keyword {keyword!r}. {hint}")
        return function(
            *map(to_builtin, arguments), **{k: to_builtin(v) for k, v in keywords.items()}
        )

    return cast(Function, checked)


def explain_missing(result: Any, name: str) -> Any:
    """The `__getattr__` of a result: it says what to use in place of a name that is not there."""
    if name.startswith("_") or name in dir(type(result)):
        return object.__getattribute__(result, name)  # Python's own error says more.
    lacks = getattr(type(result), "_attribute_hints", {})
    public = (each for each in dir(result) if not each.startswith("_"))
    hint = lacks.get(name) or _hint(_ATTRIBUTES, name) or suggestion(name, public)
    raise AttributeError(f"{type(result).__name__} has no attribute {name!r}. {hint}")
