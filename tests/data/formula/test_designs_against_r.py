"""Designs against those that R's model.matrix gives, as recorded in fixtures/r/."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import FIXTURES

from gwselect import GWSelectWarning, MissingDataWarning
from gwselect._data.observe import observe

FOLDER = FIXTURES / "r"
RECORD = json.loads((FOLDER / "designs.json").read_bytes())
DESIGNS = RECORD["designs"]
DATA = pd.DataFrame(RECORD["data"])
DATA["f"] = pd.Categorical(DATA["f"], ["low", "mid", "high"])
DATA = DATA.assign(o=DATA["f"].cat.as_ordered(), fk=DATA["k"].astype("category"))
DATA = DATA.assign(east=np.arange(28.0), north=np.arange(28.0) ** 2 % 11)
WARNINGS = {
    "x + y": "response y is also a term",
    "I(b == F)": "not the column 'f'",
    "as.numeric(fk)": "positions of the levels",
}


def observed(right, data=DATA):
    return observe(f"y ~ {right}", data, ("east", "north"), longlat=False)


def new_x(fit, rows):
    return fit.new_rows(rows, None, None)[2]


def order_of(ours, theirs):
    """Return where each of R's columns is among ours; R sorts an interaction's otherwise."""
    assert ours.shape == theirs.shape
    left, order = list(range(ours.shape[1])), []
    for column in theirs.T:
        order.append(min(left, key=lambda j: np.abs(ours[:, j] - column).max()))
        left.remove(order[-1])
    return order


def test_the_record_is_of_the_listed_formulas():
    lines = (FOLDER / "formulas.txt").read_text("utf-8").splitlines()
    assert [line for line in lines if line and line[0] != "#"] == list(DESIGNS)


@pytest.mark.parametrize("right", DESIGNS)
def test_the_design_is_r_s(right, recwarn):
    expected, fit = DESIGNS[right], observed(right)
    theirs = np.array(expected["columns"], float).T
    order = order_of(fit.x, theirs)
    assert_allclose(fit.x[:, order], theirs, rtol=1e-10, atol=1e-11)
    assert ":" in "".join(fit.column_names) or order == sorted(order)
    assert list(fit.places.index) == expected["rows"]
    assert_allclose(fit.offset, expected.get("offset", 0), atol=1e-11)

    said = [str(each.message) for each in recwarn if each.category is GWSelectWarning]
    assert len(said) == (right in WARNINGS) and WARNINGS.get(right, "") in "".join(said)
    assert any(each.category is MissingDataWarning for each in recwarn) == (len(theirs) < 28)

    # Three rows alone have other means, levels and ranges than the fit's.
    assert_allclose(new_x(fit, DATA.loc[expected["rows"][1:4]]), fit.x[1:4], atol=1e-12)
    if "beyond" in expected:
        outside = new_x(fit, DATA[:2].assign(x=[0.1, 11]))
        assert_allclose(outside[:, order], np.transpose(expected["beyond"]), rtol=1e-9, atol=1e-10)
