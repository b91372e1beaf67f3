"""Finds the columns of the design that a user means by a name."""

import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import permutations, product
from typing import Any

import numpy as np

from gwselect._arrays import Mask
from gwselect._data.formula.parser import parse_term
from gwselect._data.formula.spelling import deparse, label
from gwselect._data.formula.tree import Chain
from gwselect._data.observations import Observations
from gwselect._data.tables import match_name
from gwselect._errors import suggestion


def pick_columns(argument: str, names: Any, observations: Observations) -> Mask:
    """Mark the named columns of the design; a term, such as a factor, stands for all of its own."""
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a term's name, or a list of names; got {names!r}.")
    picked = np.zeros(len(observations.column_names), bool)
    for name in names:
        for spellings, plain in product(_spellings(observations), _as_typed_and_named(str(name))):
            if (found := match_name(plain, dict.fromkeys(spellings))) is not None:
                picked |= np.array(spellings) == found
                break
        else:
            raise ValueError(f"{argument}: there is no term {name!r}. {_hint(name, observations)}")
    return picked


def _hint(name: object, observations: Observations) -> str:
    """Offer a term that has this variable within it, or else the nearest name of a whole term."""
    terms = ["Intercept" if term == "1" else term for term in observations.term_columns]
    within = [term for term in terms if re.search(rf"\b{re.escape(str(name))}\b", term)]
    if within or "[" in str(name):
        return (
            f"Did you mean {within[0]!r}?"
            if within
            else suggestion(name, observations.column_names)
        )
    return suggestion(name, terms)


def _as_typed_and_named(text: str) -> list[str]:
    """Return the spellings to try for what the user typed, without spaces.

    A column's name may differ from the typed text in its quotes and brackets, and in the order of
    an interaction's variables.
    """
    texts = [text.replace("^", "**").replace("(Intercept)", "Intercept")]
    with suppress(ValueError):
        texts.append(deparse(term := parse_term(text)))
        if isinstance(term, Chain) and term.symbols[0] == ":" and len(term.operands) < 5:
            texts += map(":".join, permutations(map(label, term.operands)))
    return [text.replace(" ", "") for text in texts]


def _spellings(observations: Observations) -> Iterable[list[str]]:
    """Yield lists with one name for each column of the design, from the most exact to the loosest.

    They are the column's own name, its term's, its name without the level in square brackets, and
    the last two without a surrounding ``C()`` or ``factor()``.
    """
    own = [name.replace(" ", "") for name in observations.column_names]
    yield own
    owner = {j: term for term, columns in observations.term_columns.items() for j in columns}
    whole = [owner[j].replace(" ", "") for j in range(len(own))]
    stems = [re.sub(r"\[[^\]]*\]", "", name) for name in own]  # `income` for `income[2020]`.
    yield from (whole, stems)
    for calls in whole, stems:
        yield [re.sub(r"^(?:C|(?:as\.)?factor)\((.*)\)$", r"\1", call) for call in calls]
