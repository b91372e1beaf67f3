"""The left-hand side of a formula, as numbers that its family can take."""

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._choices import FamilyName
from gwselect._data.formula.design import finite
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.values import is_factor, unwrapped
from gwselect._data.tables import refuse_rows


def without_trials(parsed: ParsedFormula, variables: pd.DataFrame) -> Mask:
    """Mark the rows of a ``cbind(yes, no)`` response in which both counts are 0."""
    counts = parsed.counts(variables)
    return np.zeros(len(variables), bool) if counts is None else (counts[0] == 0) & (counts[1] == 0)


def read_response(
    parsed: ParsedFormula,
    variables: pd.DataFrame,
    index: pd.Index,
    family: FamilyName,
    label: str,
    weighted: bool,
) -> tuple[Floats, Floats]:
    """Return the response, and its binomial trials if it has any."""
    value = unwrapped(parsed.evaluate(parsed.response, variables, {}))
    trials = np.ones(len(index))
    if isinstance(value, tuple):
        if family != "binomial":
            raise ValueError('A cbind(yes, no) response needs family="binomial".')
        yes, no = (finite(counts, index, label) for counts in value)
        fewer = np.minimum(yes, no)
        refuse_rows(fewer < 0, index, fewer, label, "must hold counts that are not negative")
        y, trials = yes / (yes + no), yes + no
    elif is_factor(value):
        levels = list(value.cat.categories)
        if family != "binomial" or len(levels) != 2:
            raise ValueError(
                f"{label} is a factor, with the levels {levels[:5]}. It must hold numbers, or "
                'two levels with family="binomial".'
            )
        y = finite(value.cat.codes.mask(value.isna()), index, label)
    else:
        y = finite(value, index, label)
        if family == "binomial":
            problem = "must lie between 0 and 1; for counts write cbind(yes, no)"
            refuse_rows((y < 0) | (y > 1), index, y, label, problem)
            if not weighted:
                problem = "is a proportion, so it needs the trials as weights="
                refuse_rows(y % 1 != 0, index, y, label, problem)
        elif family != "gaussian":
            refuse_rows(y < 0, index, y, label, "must not be negative")
    refuse_one_outcome(y, family, label)
    return y, trials


def refuse_one_outcome(y: Floats, family: FamilyName, label: str) -> None:
    if family != "gaussian" and (not y.any() or (family == "binomial" and (y == 1).all())):
        raise ValueError(f"{label} is {y[0]:g} in every row, so there is nothing to fit.")
