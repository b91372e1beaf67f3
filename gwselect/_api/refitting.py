"""Fits a model again to some of its rows, as it was first asked for: search and all."""

from collections.abc import Mapping
from inspect import unwrap
from typing import Any

import numpy as np
import pandas as pd

from gwselect._api.options import NOT_OPTIONS
from gwselect._api.registry import FUNCTIONS
from gwselect._arrays import Mask
from gwselect._data.response import check_outcomes_differ
from gwselect._models.base import Model


def fitted_to_rows(model: Model, rows: Mask) -> Model:
    name, observations = model.specification.function, model.design.observations
    if name not in FUNCTIONS:
        raise ValueError(f"there is no function {name!r} to fit it with")
    function, family = FUNCTIONS[name], model.design.sample.family
    options = {k: v for k, v in model.specification.options.items() if k not in NOT_OPTIONS}
    if lacking := [key for key, value in options.items() if value is ...]:
        raise ValueError(
            f"the fit does not record its {lacking[0]}, which was an iterator that is used up, or "
            "could not be saved; fit it anew, and pass a list"
        )
    check_outcomes_differ(observations.y[rows], family, "without the fold, the response")
    if (times := observations.places.times) is not None and not np.ptp(times[rows]):
        raise ValueError(
            "the rows outside the fold all have one time. Fit every model to all the times"
        )
    if not np.ptp(observations.places.coords[rows], axis=0).any():
        raise ValueError("the rows outside the fold all have the same coordinates")
    options = within(options, int(rows.sum())) | {"family": family, **vars(model.workers)}
    options = {k: v for k, v in options.items() if k in unwrap(function).__kwdefaults__}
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
