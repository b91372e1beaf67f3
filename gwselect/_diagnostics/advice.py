"""Spells advice so that it can be typed in as it stands, for the model at hand."""

import keyword
import re

import numpy as np

from gwselect._models.kernel import KernelModel

_FEW_VALUES = 5  # With no more than these, a factor is the simplest curve.


def as_typed(model: KernelModel, term: str) -> str:
    """A term's name has lost the back-quotes that its column may need in a formula."""
    plain = re.fullmatch(r"[^\W\d][\w.]*", term) and not keyword.iskeyword(term)
    is_column = term in map(str, model.design.observations.variables.columns)
    return f"`{term}`" if is_column and not plain else term


def pooled_function(model: KernelModel) -> str:
    """Name multiscale_gwr with pooling, to the user of gwr or of classic MGWR."""
    return "multiscale_gwr" + " with pooling=True" * (model.kind == "multiscale")


def for_a_curve(model: KernelModel, term: str) -> str:
    typed, sample = as_typed(model, term), model.design.sample
    if model.posterior is not None:
        return f"Write s({typed}) in place of {typed}."
    x = sample.x[:, sample.terms[term][0]]
    if len(np.unique(x)) <= _FEW_VALUES:
        here = f"factor({typed})"
    else:  # Ties can put the knots of ns() on top of each other.
        distinct = np.diff(np.quantile(x, np.linspace(0, 1, 4))).all()
        here = f"ns({typed}, 3)" if distinct else f"poly({typed}, 3)"
    return f"Write {here} in place of {typed}; or better, s({typed}) in {pooled_function(model)}."
