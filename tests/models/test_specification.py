"""A fit holds what was asked for, and each term's columns, as data: also once it is saved."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reference.panels import panel
from reference.plain import XY

from gwselect import compare, gwr, load, multiscale_gwr

pytestmark = pytest.mark.filterwarnings("ignore:.*Pass groups=")

DATA = panel(1, sites=50, visits=4, lasting=0).assign(g=list("abcd") * 50)
DATA["count"] = np.random.default_rng(0).negative_binomial(3, 3 / (3 + np.exp(DATA["eta"] / 2)))


def reopened(fit, folder, change=lambda document: None):
    fit.save(path := folder / "fit.gws")
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    document = json.loads(members["fit.json"], parse_constant=pytest.fail)  # It is strict JSON.
    change(document)
    with zipfile.ZipFile(path, "w") as file:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            file.writestr(name, content)
    return load(path)


def as_of_0_2(document):
    del document["specification"], document["family"]["estimated"]
    del document["term_columns"], document["note_kinds"]


FITS = {
    "theta estimated": lambda: gwr("count ~ x1", DATA, XY, family="negbin", bw_range=(60, 200)),
    "theta given": lambda: gwr("count ~ x1", DATA, XY, family="negbin", theta=2, bw=90),
    "by term": lambda: multiscale_gwr(
        "y ~ x1 + x2", DATA, XY, time="t", bw=pd.Series({"x1": 40}), bw_time=[np.inf, None, 2]
    ),
}


@pytest.mark.parametrize(
    "change", [lambda d: d.update(call="Anything."), as_of_0_2], ids=["new", "old"]
)
@pytest.mark.parametrize("make", FITS.values(), ids=FITS)
def test_a_loaded_fit_is_refitted_as_the_original_is(make, change, tmp_path):
    copy = reopened(fit := make(), tmp_path, change)
    assert copy.aic == fit.aic  # It counts an estimated theta.
    assert_frame_equal(*(compare({"fit": each}, folds=2) for each in (copy, fit)))


def test_an_option_too_long_for_the_call_is_saved(tmp_path):
    fit = gwr("y ~ x1 + x2 + x3", DATA, XY, keep=["x3"] * 30, bw=90)
    assert "keep=<list>" in str(fit.summary())
    assert_frame_equal(
        *(compare({"fit": each}, folds=2) for each in (reopened(fit, tmp_path), fit))
    )
    with pytest.raises(ValueError, match="does not record its keep"):
        compare({"fit": reopened(fit, tmp_path, as_of_0_2)})


def test_a_file_cannot_choose_the_workers_or_the_data(tmp_path):
    def change(document):
        document["specification"]["options"] |= {"n_jobs": "many", "weights": "a", "other": 1}

    copy = reopened(fit := gwr("y ~ x1", DATA, XY, bw=90), tmp_path, change)
    assert_frame_equal(*(compare({"fit": each}, folds=2) for each in (copy, fit)))


def terms(sample):
    return {name: columns.tolist() for name, columns in sample.terms.items()}


@pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")
@pytest.mark.parametrize("change", [lambda document: None, as_of_0_2], ids=["new", "old"])
def test_the_engine_knows_each_term_s_columns(change, tmp_path):
    fit = gwr("y ~ x1 + I(2 * x1) + g + poly(x2, 2)", DATA, XY, constant="g", bw=150)
    for model in fit._model, reopened(fit, tmp_path, change)._model:
        found = {"1": [0], "x1": [1], "g": [2, 3, 4], "poly(x2, 2)": [5, 6]}
        assert terms(model.design.sample) == found
        assert terms(model.local_smoother.sample) == {
            "1": [0],
            "x1": [1],
            "poly(x2, 2)": [2, 3],
        }


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document["term_columns"].update(x1=[7]),
        lambda document: document["family"].update(theta=-1),
        lambda document: document["specification"].update(options=[]),
    ],
)
def test_impossible_entries_are_refused(change, tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        reopened(FITS["theta given"](), tmp_path, change)
