"""A pooled fit is solved again to predict, so each release's files must give what they gave."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pooled_fixtures import FOLDER, KINDS, results

from gwselect import load

FILES = sorted(FOLDER.glob("*/*.gws"))


def test_every_kind_has_a_file():
    assert {path.stem for path in FILES} == set(KINDS)


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_pooled_fit_gives_what_it_gave(path):
    today = results(load(path), pd.read_csv(path.with_name("new.csv")))
    for name, promised in json.loads(path.with_suffix(".json").read_bytes()).items():
        # Estimates are solved to 1e-9 of their standard errors, but new variances only to 1e-4.
        rtol = 1e-4 if name in ("intervals", "bse elsewhere", "compare") else 1e-6
        assert_allclose(today[name], promised, rtol, atol=1e-8, err_msg=name)
