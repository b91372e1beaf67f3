"""The name of a factor or a basis stands for all its columns, whatever they are called."""

import numpy as np
import pandas as pd
import pytest
from reference.plain import XY, scattered

from gwselect import gwr, load

DATA = scattered(200)[0].assign(g=list("abcd") * 50, h=list("pq") * 50 + list("qp") * 50)
DATA["age"] = np.array(["(0, 10]", "(10, 20]", "over 20"])[np.arange(200) % 3]
DATA["band"] = pd.cut(DATA["x4"], [-9, -0.5, 0.5, 9])
DATA["pay[2020]"], DATA["pay[2021]"] = DATA["x3"], DATA["x4"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("g", "g"),
        ("factor(g)", "g"),
        ("poly(x3, 3)", "poly(x3,3)"),
        ("g:x3", "g:x3"),
        ("g:h", "g:h"),  # Without its main effects, some of its columns are named for h alone.
        ("age", "age"),
        ("as.factor(age)", "age"),
        ("band", "band"),
        ("`pay[2020]` + `pay[2021]`", "pay"),
    ],
)
def test_a_name_stands_for_every_column_of_its_term(term, name, tmp_path):
    formula = f"y ~ x1 + {term}"
    fit = gwr(formula, DATA, XY, bw=150, keep=name)
    columns = list(fit.params)[2:]
    assert len(columns) > 1 and fit.selected[columns].all(axis=None)
    assert not gwr(formula, DATA, XY, bw=150).selected[columns].all(axis=None)
    held = gwr(formula, DATA, XY, bw=150, constant=name).params.nunique()
    assert held.index[held == 1].tolist() == columns

    fit.save(tmp_path / "fit.gws")
    for each in fit, load(tmp_path / "fit.gws"):
        assert [axes.get_title() for axes in each.plot(name).axes] == columns


def test_a_saved_fit_whose_function_has_changed_still_knows_its_columns(tmp_path):
    def bend(x):
        return np.tanh(x)

    gwr("y ~ bend(x1) + g", DATA, XY, bw=150).save(tmp_path / "fit.gws")
    bend = None  # noqa: F811, F841  (`load` finds it here, and it can no longer be called)
    assert len(load(tmp_path / "fit.gws", trusted=True).plot("g").axes) == 3
