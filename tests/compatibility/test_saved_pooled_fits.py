"""Each format's pooled fits give what they gave."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pooled_fixtures import FOLDER, KINDS, LATER_KINDS, fitted, results

from gwselect import compare, load

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
FILES = sorted(FOLDER.glob("*/*.gws"))
# They took the scales and the verdicts as known. Their tests are in tests/posterior.
CORRECTED = ("bse", "bse elsewhere", "intervals")
every_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")


def test_every_kind_has_a_file():
    assert {path.stem for path in FILES} == set(KINDS | LATER_KINDS)


@every_file
def test_a_saved_pooled_fit_gives_what_it_gave(path, tmp_path):
    load(path).save(again := tmp_path / "again.gws")
    promises = json.loads(path.with_suffix(".json").read_bytes())
    promises.pop("compare", None)  # It fits anew, with today's corrections; see the next test.
    for file in path, again:
        today = results(load(file), pd.read_csv(path.with_name("new.csv")))
        for name, promised in promises.items():
            if name not in CORRECTED:
                assert_allclose(today[name], promised, 1e-6, atol=1e-8, err_msg=name)
    # It has all that the posterior needs, which is wider than the errors that it gave, if anything.
    assert 0.8 < np.nanmedian(load(again).bse[::10].to_numpy() / promises["bse"]) < 4


@every_file
def test_compare_refits_it_with_its_own_options(path):
    errors = compare({"saved": load(path), "fresh": fitted(path.stem)}, folds=2)["cv_rmse"]
    assert errors["saved"] == pytest.approx(errors["fresh"], 1e-6)
