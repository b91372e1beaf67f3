"""A saved pooled fit holds what prediction needs, and impossible values are refused."""

import io
import json
import zipfile

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from reference import FIXTURES
from reference.panels import panel
from reference.plain import XY

from gwselect import load, multiscale_gwr
from gwselect._multiscale import control
from gwselect._multiscale.additive.system import MixedModel

DATA = panel(1, sites=60, visits=4, lasting=0.5, change=1).assign(f=list("abc") * 80)
NEW = DATA[::20].assign(u=np.linspace(-0.1, 1.1, 12), t=1.5)


@pytest.fixture(scope="module")
def fit():
    return multiscale_gwr("y ~ x1 + s(x2) + f + (1|site)", DATA, XY, time="t", penalty="none")


def changed(source, path, name, change):
    with zipfile.ZipFile(source) as file:
        members = {each: file.read(each) for each in file.namelist()}
    np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(members[f"{name}.npy"]))))
    with zipfile.ZipFile(path, "w") as file:
        for each, content in (members | {f"{name}.npy": buffer.getvalue()}).items():
            file.writestr(each, content)
    return path


def test_it_predicts_without_solving_and_whatever_the_priors_have_become(
    fit, tmp_path, monkeypatch
):
    fit.save(path := tmp_path / "fit.gws")
    expected = fit.predict(NEW, type="terms"), fit.at(NEW).params
    assert json.loads(zipfile.ZipFile(path).read("fit.json"))["version"] == 4
    monkeypatch.delattr(MixedModel, "whitened_fit")
    for name in "SIGNAL", "ROWS_PER_KNOT", "FAINT_LEVEL", "SPECTRAL_DECAY", "LEAST_KNOTS":
        monkeypatch.setattr(control, name, 3 * getattr(control, name))
    copy = load(path)
    assert_frame_equal(copy.predict(NEW, type="terms"), expected[0], rtol=1e-12)
    assert_frame_equal(copy.at(NEW).params, expected[1], rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("term_smoothness", np.negative),
        ("term_drift", lambda values: values + 100),
        ("hyperparameter_log_random", lambda values: values + 100),
        ("hyperparameter_log_curve", lambda values: values * np.nan),
        ("design_scale", np.zeros_like),
        ("design_mixed", lambda values: values + 50),
        ("spline_0_knots", np.flip),
        ("random_0_positions", np.zeros_like),
        ("z", lambda values: values + 0.5),
        ("space_columns", lambda values: values + 50),
        ("space_counts", lambda values: values + 1),
        ("space_values", lambda values: values[:-1]),
        ("space_variances", np.negative),
        ("time_nodes", np.flip),
        ("time_local", lambda values: values[:-1]),
        ("random_values", lambda values: values * np.inf),
    ],
)
def test_impossible_values_are_refused(fit, tmp_path, name, change):
    fit.save(path := tmp_path / "fit.gws")
    with pytest.raises(ValueError, match="damaged"):
        load(changed(path, path, name, change))


def test_so_they_are_in_a_file_of_an_earlier_format(tmp_path):
    source = FIXTURES / "pooled" / "0.2.0" / "selection.gws"
    with pytest.raises(ValueError, match="term_smoothness holds impossible values"):
        load(changed(source, tmp_path / "fit.gws", "term_smoothness", np.negative))
