"""`compare` of fits that differ in their family, or in a transform of the response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, scattered, wls

from gwselect import compare, gwr

DATA, _, X = scattered(400, 2)
DATA["y"] = np.exp(1 + DATA["x2"] / 2 + 0.7 * np.random.default_rng(0).normal(size=400))
FOLDS = np.arange(400) % 4
INVERSES = {
    "log(y)": (np.log, np.exp),
    "sqrt(y)": (np.sqrt, lambda z: np.maximum(z, 0) ** 2),
    "np.log10(2 * y + 3)": (lambda y: np.log10(2 * y + 3), lambda z: (10**z - 3) / 2),
    "I(5 - log(y, 2) / 4)": (lambda y: 5 - np.log2(y) / 4, lambda z: 2 ** (4 * (5 - z))),
    "I(y^0.25)": (lambda y: y**0.25, lambda z: np.maximum(z, 0) ** 4),
    "log1p(y)": (np.log1p, np.expm1),
}


def flat(left, **options):
    kernel = {"bw": 9.0, "bw_type": "distance", "kernel": "boxcar", "penalty": "none"}
    return gwr(f"{left} ~ x1 + x2", DATA, XY, **kernel | options)


def smeared_rmse(transform, inverse):
    z, predicted, means = transform(DATA["y"].to_numpy()), np.empty(400), np.empty(400)
    for test in (fold == FOLDS for fold in range(4)):
        predicted[test] = X[test] @ wls(X, z, 1.0 * ~test)
    for test in (fold == FOLDS for fold in range(4)):
        means[test] = inverse(predicted[test, None] + (z - predicted)[~test]).mean(axis=1)
    return np.sqrt(np.mean((DATA["y"] - means) ** 2))


def test_transforms_are_scored_on_y_by_their_smeared_means():
    table = compare({left: flat(left) for left in [*INVERSES, "y"]}, FOLDS)
    expected = [smeared_rmse(*pair) for pair in INVERSES.values()]
    assert_allclose(table["cv_rmse"][list(INVERSES)], expected)
    assert table["cv_rmse"]["global"] == pytest.approx(expected[0])
    assert table["cv_rmse"]["y"] == pytest.approx(compare({"y": flat("y")}, FOLDS)["cv_rmse"]["y"])


def test_fits_of_one_transform_are_scored_on_its_own_scale():
    table = compare({"a": flat("log(y)"), "b": flat("I(10 * log(y))")}, FOLDS)
    assert_allclose(table["cv_rmse"], table["cv_rmse"]["a"], 0.01)
    assert table["cv_rmse"]["a"] == pytest.approx(0.7, abs=0.05)


def test_among_families_the_order_does_not_choose_the_score():
    fits = {name: flat("y", family=name) for name in ("gamma", "gaussian", "t")}
    forward, backward = (compare(dict(list(fits.items())[::step]), FOLDS) for step in (1, -1))
    assert "cv_deviance" not in forward
    assert_allclose(forward["cv_rmse"][list(fits)], backward["cv_rmse"][list(fits)])
    assert "cv_deviance" in compare({"gamma": fits["gamma"]}, FOLDS)


def test_a_transform_without_an_inverse_is_refused():
    with pytest.raises(ValueError, match=r"differ in their response.*as log\(y\)"):
        compare({"y": flat("y"), "capped": flat("pmin(y, 4)")})
