"""Codes factors and multiplies out terms. This is the only module that knows formulaic."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from gwselect._arrays import Floats

_END = "\0"  # After each variable's label, so that a column called "1" is not the intercept.
# What formulaic raises, or lets through, when it cannot code a term.
_ERRORS = (FormulaicError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def transform(name: str) -> Any:
    return TRANSFORMS[name]


def is_coded(value: Any) -> bool:
    """Whether a value is the result of ``C()``."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL


def spans_intercept(value: Any) -> bool:
    """Whether a transform's columns add up to 1, so that one may be left out."""
    return bool(getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False))


class TermColumns:
    """The columns of a design. The first call of `matrix` fixes the factors' levels and contrasts.

    A term is its variables' labels, and any numbers that scale it; the intercept is empty.
    """

    def __init__(self, terms: Sequence[Sequence[str | float]]) -> None:
        listed = [Term(map(_factor, term or [1])) for term in terms]
        formula = SimpleFormula(listed, _ordering="none")
        self._spec = ModelSpec(formula, output="numpy", na_action="ignore")

    def matrix(self, values: Mapping[str, Any], rows: int) -> Floats:
        context = {label + _END: value for label, value in values.items()}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                empty = pd.DataFrame(index=pd.RangeIndex(rows))
                matrix = self._spec.get_model_matrix(empty, context=context)
                x = np.array(matrix, dtype=float)
        except DataMismatchWarning as warning:
            levels = re.search(r"\{.*\}", str(warning))
            shown = re.sub(r"np\.\w+\((.*?)\)", r"\1", levels[0] if levels else str(warning))
            raise ValueError(f"A factor has levels that the fit never saw: {shown}.") from None
        except _ERRORS as error:
            reason = str(error).split("\n")[0].replace(_END, "")
            raise ValueError(f"The formula's terms cannot be coded: {reason:.300}") from error
        if self._spec.structure is None:
            self._spec = matrix.model_spec
        return x

    @property
    def names(self) -> list[str]:
        return [name.replace(_END, "") for name in self._spec.column_names]

    @property
    def positions(self) -> list[list[int]]:
        """Each term's columns."""
        return [list(columns) for columns in self._spec.term_indices.values()]


def _factor(part: str | float) -> Factor:
    if isinstance(part, str):
        return Factor(part + _END, eval_method="lookup")
    return Factor(repr(part), eval_method="literal")
