"""Finds what a formula takes from later rows, which `past_only` cannot undo.

A formula's columns are made once, from all rows. Each expression is therefore evaluated on the
earlier half of the rows alone too, and the two results are compared.
"""

from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Mask
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.spelling import label
from gwselect._data.formula.tree import Node
from gwselect._data.formula.values import is_factor, unwrapped
from gwselect._findings import Finding


def look_ahead_findings(
    parsed: ParsedFormula, variables: pd.DataFrame, times: Floats
) -> list[Finding]:
    early = times <= min(np.median(times), times[times < times.max()].max())
    learnt, late, found = {}, {}, []
    with catch_warnings(action="ignore"):  # Any were given for all the rows.
        for node in parsed.expressions:
            whole = unwrapped(parsed.evaluate(node, variables, {}))
            if _depends_on_others(parsed, node, whole, variables, early):
                learnt[label(node)] = 0
            elif node in parsed.factors and is_factor(whole) and whole.cat.codes[early].min() > 0:
                late[label(node)] = 0
    if learnt:
        text = (
            "Despite past_only, these terms compute a centre, knots or breaks from all rows, "
            "including later ones"
        )
        advice = "For a strict forecast, write those values in the formula as fixed numbers."
        found.append(Finding("time", text + ": {columns}.", advice, columns=learnt))
    if late:
        text = (
            "The reference level of {columns} occurs only in later rows, so despite past_only it "
        )
        text += "decides how the earlier ones are coded and selected."
        advice = "Choose an early level with relevel()."
        found.append(Finding("time", text, advice, columns=late))
    return found


def _depends_on_others(
    parsed: ParsedFormula, node: Node, whole: Any, variables: pd.DataFrame, early: Mask
) -> bool:
    try:
        alone = unwrapped(parsed.evaluate(node, variables[early].reset_index(drop=True), {}))
    except ValueError:  # These rows alone are too few for it, or lack a level that it names.
        return not is_factor(whole)
    whole, alone = (
        np.column_stack(v) if isinstance(v, tuple) else np.asarray(v) for v in (whole, alone)
    )
    whole = whole[early] if whole.ndim else whole
    if whole.dtype.kind != "f" or whole.shape != alone.shape:
        return not np.array_equal(whole.astype(str), alone.astype(str))
    return not np.allclose(whole, alone, 1e-9, 0, equal_nan=True)
