"""The weights of new rows."""

from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.observations import Observations
from gwselect._data.tables import match_name, per_row, raise_for_rows
from gwselect._errors import MissingDataWarning
from gwselect._findings import counted, report


def new_weights(
    observations: Observations, frame: pd.DataFrame, given: Any, keyword: bool = True
) -> Floats:
    """Return new rows' prior weights or trials, on which their own variance depends.

    `keyword` says whether the caller has an argument by which they can be `given`.
    """
    remedy = "pass weights=" if keyword else "give newdata the fit's columns"
    if given is None and (found := _weights_in(observations, frame)) is not None:
        weights = found
    elif given is None:
        median = np.quantile(observations.weights, 0.5, method="lower")
        weights = np.full(len(frame), median)
        text = "The fit's rows differ in weight or trials; those of {count} new rows are not known."
        advice = f"Their intervals assume the fit's median, {median:g}; {remedy} to use their own."
        unknown = np.full(len(frame), np.ptp(observations.weights) > 0)
        report(counted("assumed_weights", unknown, text, advice, MissingDataWarning))
    elif observations.weights_source is None and (observations.weights == 1).all():
        raise ValueError("weights does not apply: the model was fitted without them.")
    else:
        one_for_all = np.ndim(given) == 0 and not isinstance(given, str)
        weights = per_row([given] * len(frame) if one_for_all else given, frame, "weights")[0]
    raise_for_rows(weights < 0, frame.index, weights, "weights", "must not be negative")
    text = "{count} new rows have no weight or trials, and their intervals get NaN."
    advice = "Pass weights= to say what they are." * keyword
    report(counted("missing_weights", ~(weights > 0), text, advice, MissingDataWarning))
    return np.where(weights > 0, weights, np.nan)


def _weights_in(observations: Observations, frame: pd.DataFrame) -> Floats | None:
    """Read them as the fit did, if the new table has the same columns."""
    formula, source = ParsedFormula.again(observations.recipe), observations.weights_source
    if source is not None and match_name(source, frame.columns) is None:
        return None
    weights = None if source is None else per_row(source, frame, "weights")[0]
    if not (columns := observations.trials_columns):
        return weights
    if any(match_name(name, frame.columns) is None for name in columns):
        return None
    counts = {name: per_row(str(name), frame, "trials")[0] for name in columns}
    trials = formula.trials(pd.DataFrame(counts))
    return trials if trials is None or weights is None else trials * weights
