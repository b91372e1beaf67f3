"""The left-hand side of a formula, as numbers that its family can take."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.formula.design import finite
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.values import is_factor, unwrapped
from gwselect._data.tables import raise_for_rows
from gwselect._families import Family, suitable_families
from gwselect._findings import Finding

# Levels that plainly say that something did not happen, and that it did.
_NEGATIVE = re.compile(
    r"0|f|n|-|false|nein|nee|nej|absen(t|ce)|controls?|neg(ative)?|fail(ed|ure)?|healthy|none|never"
    r"|(no|non|not|without)(\b|_).*"
)
_POSITIVE = re.compile(
    r"1|t|y|\+|true|yes|ja|oui|s[ií]|presen(t|ce)|cases?|pos(itive)?|success|event"
)


def has_zero_trials(parsed: ParsedFormula, variables: pd.DataFrame) -> Mask:
    """Mark the rows of a ``cbind(yes, no)`` response in which both counts are 0."""
    counts = parsed.counts(variables)
    return np.zeros(len(variables), bool) if counts is None else (counts[0] == 0) & (counts[1] == 0)


def response_levels(parsed: ParsedFormula, variables: pd.DataFrame) -> list[Any]:
    """Return the levels of a response that is a factor; the second is the event."""
    value = unwrapped(parsed.evaluate(parsed.response, variables, {}))
    return value.cat.categories.tolist() if is_factor(value) else []


def event_findings(label: str, levels: list[Any]) -> list[Finding]:
    """Text is sorted with capitals first, so that "Present" comes before "absent"."""
    if not levels:
        return []
    other, event = (str(level).strip().casefold() for level in levels)
    negated = re.fullmatch(rf"(un|non|not|no)[-_ ]?{re.escape(other)}", event)
    # Of "control" and "no treatment", say, neither is plainly the event.
    by_word = (_NEGATIVE.fullmatch(event) and not _NEGATIVE.fullmatch(other)) or (
        _POSITIVE.fullmatch(other) and not _POSITIVE.fullmatch(event)
    )
    if not (negated or by_word):
        return []
    text = (
        f"{label} counts its second level, {levels[1]!r}, as the event. So the model is of the "
        f"probability of {levels[1]!r}, and every sign is the reverse of that for {levels[0]!r}."
    )
    advice = f"To choose the event, compare the column with it, as in I(column == {levels[0]!r})."
    return [Finding("event", text, advice)]


def read_response(
    parsed: ParsedFormula,
    variables: pd.DataFrame,
    index: pd.Index,
    family: Family,
    label: str,
    weighted: bool,
) -> tuple[Floats, Floats]:
    """Return the response, and its binomial trials if it has any."""
    value = unwrapped(parsed.evaluate(parsed.response, variables, {}))
    trials = np.ones(len(index))
    if isinstance(value, tuple):
        if not family.has_trials:
            raise ValueError('A cbind(yes, no) response needs family="binomial".')
        yes, no = (finite(counts, index, label) for counts in value)
        fewer = np.minimum(yes, no)
        raise_for_rows(fewer < 0, index, fewer, label, "must hold counts that are not negative")
        y, trials = yes / (yes + no), yes + no
    elif is_factor(value):
        levels = list(value.cat.categories)
        if not family.has_trials or len(levels) != 2:
            raise ValueError(
                f"{label} is a factor, with the levels {levels[:5]}. It must hold numbers, or "
                'two levels with family="binomial".'
            )
        y = finite(value.cat.codes.mask(value.isna()), index, label)
    else:
        y = finite(value, index, label)
        invalid, requirement = family.invalid(y)
        if invalid.any():
            remedy = f"If these values are right, use {suitable_families(y)}."
            if family.has_trials and len(np.unique(y)) == 2:
                remedy = f"If these are codes, choose the event, as in I(column == {y.max():g})."
            raise_for_rows(invalid, index, y, label, requirement, remedy)
        if family.has_trials and not (weighted or family.quasi):
            problem = "is a proportion, so it needs the trials as weights="
            remedy = (
                'For a proportion without a number of trials, use family="quasibinomial", or '
                '"beta".'
            )
            raise_for_rows(y % 1 != 0, index, y, label, problem, remedy)
    check_outcomes_differ(y, family, label)
    return y, trials


def check_outcomes_differ(y: Floats, family: Family, label: str) -> None:
    if any((y == bound).all() for bound in family.support):
        raise ValueError(f"{label} is {y[0]:g} in every row, so there is nothing to fit.")
