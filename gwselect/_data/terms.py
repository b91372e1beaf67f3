"""Finds the columns of the design that a user means by a name."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from gwselect._arrays import Mask
from gwselect._data.observations import Observations
from gwselect._data.tables import match_name
from gwselect._errors import suggestion


def pick_terms(argument: str, names: Any, observations: Observations) -> Mask:
    """Mark the named terms; the name of a factor or a basis stands for all its columns."""
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a term's name, or a list of names; got {names!r}.")
    terms, picked = observations.terms, np.zeros(len(observations.terms), bool)
    for name in names:
        plain = str(name).replace(" ", "").replace("^", "**").replace("(Intercept)", "Intercept")
        for spellings in _spellings(observations):
            if (found := match_name(plain, dict.fromkeys(spellings))) is not None:
                picked |= np.array(spellings) == found
                break
        else:
            raise ValueError(f"{argument}: there is no term {name!r}. {suggestion(name, terms)}")
    return picked


def _spellings(observations: Observations) -> Iterable[list[str]]:
    """Yield each way to call the columns, the most exact first."""
    own = [term.replace(" ", "") for term in observations.terms]
    yield own
    owner = {j: term for term, columns in observations.term_columns.items() for j in columns}
    whole = [owner[j].replace(" ", "") for j in range(len(own))]
    stems = [re.sub(r"\[[^\]]*\]", "", term) for term in own]  # `income` for `income[2020]`.
    yield from (whole, stems)
    for calls in whole, stems:
        yield [re.sub(r"^(?:C|(?:as\.)?factor)\((.*)\)$", r"\1", call) for call in calls]
