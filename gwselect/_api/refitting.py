"""Fits a model again to some of its rows, as it was first asked for: search and all."""

import ast
import re
from collections.abc import Mapping
from inspect import unwrap
from typing import Any

import numpy as np
import pandas as pd

from gwselect._api.options import NOT_OPTIONS
from gwselect._api.registry import FUNCTIONS
from gwselect._arrays import Mask
from gwselect._data.response import refuse_one_outcome
from gwselect._models.base import Model


def fitted_to_rows(model: Model, rows: Mask) -> Model:
    name, observations = model.call.partition("(")[0], model.design.observations
    if name not in FUNCTIONS:
        raise ValueError(f"there is no function {name!r} to fit it with")
    function = FUNCTIONS[name]
    keywords = unwrap(function).__kwdefaults__
    options = dict(_from_call(model, keywords) if model.options is None else model.options)
    if spent := [key for key, value in options.items() if value is ...]:
        raise ValueError(f"its {spent[0]} was an iterator, which is used up; pass a list")
    options, family = within(options, int(rows.sum())), model.design.sample.family
    refuse_one_outcome(observations.y[rows], family.name, "without the fold, the response")
    if observations.places.clock is not None and not np.ptp(observations.places.times[rows]):
        raise ValueError("the rows left to it all have one time. Fit every model to all the times")
    if not np.ptp(observations.places.coords[rows], axis=0).any():
        raise ValueError("the rows left to it all have the same coordinates")
    theta = family.theta if family.name == "negbin" and not family.estimates_theta else None
    held = {"family": family.name, "theta": theta, "quasi": family.quasi, **vars(model.workers)}
    options |= {key: value for key, value in held.items() if key in keywords}
    options |= model.row_options(rows)
    return function(observations.recipe.formula, observations.take(rows), **options)._model


def within(options: dict[str, Any], rows: int) -> dict[str, Any]:
    """A count of neighbours that took in all the rows still does so when there are fewer."""
    if options.get("bw_type", "neighbors") != "neighbors":
        return options
    return options | {k: _at_most(options[k], rows) for k in options.keys() & {"bw", "bw_range"}}


def _at_most(counts: Any, rows: int) -> Any:
    if isinstance(counts, pd.Series):
        return counts.clip(upper=rows)
    if isinstance(counts, Mapping):
        return {name: _at_most(count, rows) for name, count in counts.items()}
    if np.ndim(counts):
        return [_at_most(count, rows) for count in counts]
    return min(counts, rows) if isinstance(counts, int | float | np.number) else counts


def _from_call(model: Model, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Read a saved fit's options back from the text of its call, without running any of it."""
    formula = " ".join(model.design.observations.recipe.formula.split())
    text = model.call.partition(f'("{formula}", data')[2]
    text = re.sub(r"=<\w+>", "=unknown", re.sub(r"(?<=[=\[( ])inf(?=[,)\]}])", "1e999", text))
    options, name = {}, "options"
    try:
        call: Any = ast.parse(f"f(data{text}", mode="eval").body
        for keyword in call.keywords:
            if (name := keyword.arg) in keywords.keys() - NOT_OPTIONS:
                options[name] = ast.literal_eval(keyword.value)
    except (ValueError, SyntaxError, AttributeError, RecursionError):
        raise ValueError(f"a saved fit does not record its {name}; fit it anew") from None
    return options
