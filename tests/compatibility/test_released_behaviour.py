"""A program written against a release keeps working, and keeps its numbers."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from released import MULTISCALE, RECORDS, ROWS, fitted, recorded_columns, results, surface

from gwselect._api import multiscale
from gwselect._multiscale.domain import Domain

RELEASES = {path.stem: json.loads(path.read_bytes()) for path in sorted(RECORDS.glob("*.json"))}
POOLED = [name for name in MULTISCALE if name.startswith("pooled")]
# Results that a release had wrong. The tests named here hold the right values.
CORRECTED = {
    "0.1.0": {
        # In every model, since Columbus is small: test_intervals_and_tests.py.
        "robust": None,
        # The constants had seen each row: test_model_comparison_scores.py.
        "cv_rmse": ("mixed", "negbin"),
        # These three depended on the local theta: test_model_comparison_scores.py.
        "aicc": ("negbin",),
        "aic_total": ("negbin",),
        "global_params": ("negbin",),
        # One replicate missed the best λ of its grid: test_local_glm.py.
        "bootstrap": ("negbin",),
    },
    # These came from a second fit, or had a factor on their bias: tests/posterior.
    "0.2.0": {"robust": MULTISCALE, "confidence": POOLED},
}
# It drops a term, and its standard errors now allow for that verdict: tests/posterior.
UNCERTAIN_SELECTION = "pooled binomial"


def on_the_axes_of_the_coordinates(design, template, given, *_):
    """Undo two corrections to the pooled model; see test_rotation_and_coding, test_new_places.

    Its knots followed the axes of the coordinates, and its surfaces had cliffs away from the data.
    """
    return Domain.of(design.sample, template, given.bw == np.inf)


def test_there_is_a_record():
    assert RELEASES


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.parametrize("release", RELEASES)
def test_every_name_argument_default_column_and_flag_is_still_there(release):
    promised, today = RELEASES[release]["surface"], surface()
    # An argument may gain a default, so long as it keeps its name and its position.
    given_a_default = {re.sub(r"(: \d+, ).*", r"\1required", line) for line in today}
    assert [line for line in promised if line not in {*today, *given_a_default}] == []
    # A call that worked must not come to need another argument.
    functions = {line.split(":")[0] for line in promised if line.endswith(": function")}
    needed = [line for line in today if line.endswith("required") and line not in promised]
    assert [line for line in needed if line.rsplit("(", 1)[0] in functions] == []


@pytest.mark.parametrize(
    ("release", "model"), [(r, model) for r in RELEASES for model in RELEASES[r]["results"]]
)
def test_the_numbers_at_a_given_bandwidth_stay(release, model, monkeypatch):
    # A seeded bootstrap draws rows by their position in the k-d tree, and NumPy's partition orders
    # them differently from one processor to another. The records' order was that of a full sort.
    monkeypatch.setattr(np, "argpartition", lambda a, _, axis: np.argsort(a, axis, "stable"))
    if model.startswith("pooled"):
        monkeypatch.setattr(multiscale, "pooled_domain", on_the_axes_of_the_coordinates)
    fitted.cache_clear()
    today, columns = results(model), recorded_columns(fitted(model)).columns
    fitted.cache_clear()
    # A local GLM stops within about 1e-8 of its optimum, and theta is found to 1e-5.
    rtol = {"negbin": 1e-5, "poisson": 1e-7, "binomial": 1e-7}.get(model, 1e-8)
    if model in MULTISCALE:  # Its smoothness and its errors come from iterative solves.
        rtol = 1e-5
    for name, promised in RELEASES[release]["results"][model].items():
        if model == UNCERTAIN_SELECTION and name in ("frame", "wls", "at"):
            kept = ~columns.str.match("(se|t|p)_")
            assert name != "frame" or np.allclose(
                np.array(today[name])[:, kept], np.array(promised)[:, kept], rtol
            )
            continue
        corrected_in = CORRECTED.get(release, {}).get(name, ())
        if corrected_in is not None and model not in corrected_in:
            assert_allclose(today[name], promised, rtol, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("model", POOLED)
def test_the_corrected_pooled_model_stays_within_its_standard_errors(model):
    today = recorded_columns(fitted(model)).iloc[ROWS]
    before = pd.DataFrame(RELEASES["0.2.0"]["results"][model]["frame"], today.index, today.columns)
    moved = (today - before).filter(regex="^coef_").abs() / before.filter(regex="^se_").to_numpy()
    assert np.nanmedian(moved) < 0.25 and np.nanmax(moved) < 1
