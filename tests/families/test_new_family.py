"""A toy family, defined here alone, works in both models from the fit to the saved file."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.plain import XY, kernel_weights, scattered, words
from scipy import stats

from gwselect import compare, gwr, load, multiscale_gwr
from gwselect._families import registry
from gwselect._families.base import Family
from gwselect._families.links import Identity, Log


class Gamma(Family):
    name, statsmodels_name, link, power, free_dispersion = "toy", "Gamma", Log(), 2, True

    def deviance(self, y, eta):
        return 2 * (y / self.mean(eta) - 1 - np.log(y) + eta)

    def log_likelihood(self, y, weights, eta, trials):
        shape = weights * len(y) / (weights @ self.deviance(y, eta))
        return stats.gamma.logpdf(y, shape, scale=self.mean(eta) / shape).sum()

    def invalid(self, y):
        return y <= 0, "must be positive"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(registry.FAMILIES, Gamma.name, Gamma)


DATA, FORMULA, X = scattered(400)
DATA["y"] = np.random.default_rng(0).gamma(6, np.exp(DATA["eta"]) / 6)
THEIRS = sm.families.Gamma(sm.families.links.Log())
FLAT = {
    "gwr": (gwr, {"bw": 10.0, "bw_type": "distance", "kernel": "boxcar"}),
    "multiscale": (multiscale_gwr, {"constant": ["Intercept", "x1", "x2", "x3", "x4"]}),
}


@pytest.mark.parametrize(("model", "options"), FLAT.values(), ids=FLAT)
def test_without_variation_it_is_statsmodels_glm(model, options):
    fit = model(FORMULA, DATA, XY, family=THEIRS, weights="a", penalty="none", **options)
    expected = sm.GLM(DATA["y"], X, THEIRS, var_weights=DATA["a"]).fit(tol=1e-13)
    assert_allclose(fit.params.iloc[0], expected.params, atol=1e-6)
    assert_allclose(fit.bse.iloc[0], expected.bse, 1e-5)
    assert_allclose(fit.global_bse, expected.bse, 1e-5)
    assert_allclose([fit.deviance, fit.dispersion], [expected.deviance, expected.scale], 1e-6)
    scale = expected.deviance / len(DATA)
    assert fit.llf == pytest.approx(expected.model.loglike(expected.params, scale))


def test_each_local_model_is_statsmodels_weighted_glm():
    fit = gwr(FORMULA, DATA, XY, family="toy", bw=120, penalty="none")
    for i, weights in list(enumerate(kernel_weights(DATA, 120)))[::50]:
        near = weights > 0
        expected = sm.GLM(DATA["y"][near], X[near], THEIRS, var_weights=weights[near]).fit(
            tol=1e-13
        )
        assert_allclose(fit.params.iloc[i], expected.params, atol=1e-6)


def test_the_shrunk_estimates_meet_the_lasso_s_conditions():
    """At a minimum, the deviance's gradient is λ/|γ| for a selected column, and less for others."""
    fit, y = gwr(FORMULA, DATA, XY, family="toy", bw=150), DATA["y"].to_numpy()
    pilots = gwr(FORMULA, DATA, XY, family="toy", bw=150, penalty="none").params.to_numpy()
    shrunk, strength = fit.params_shrunk.to_numpy(), fit.local["lambda"].to_numpy()[:, None]
    gradients = 2 * (kernel_weights(DATA, 150) * (y / np.exp(shrunk @ X.T) - 1)) @ X
    scaled, kept = (gradients * np.abs(pilots))[:, 1:], shrunk[:, 1:] != 0
    assert 0.3 < kept.mean() < 0.7
    assert_allclose(scaled[kept], (strength * np.sign(shrunk[:, 1:]))[kept], atol=1e-4)
    assert (np.abs(scaled) <= strength + 1e-4).all()


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_from_the_search_to_the_saved_file(model, tmp_path, monkeypatch):
    fit, path = model(FORMULA, DATA, XY, family="toy"), tmp_path / "fit.gws"
    assert np.corrcoef(fit.params["x1"], np.clip(3 * DATA["u"] - 1, 0, 1))[0, 1] > 0.95
    assert "Family: toy, log link, dispersion 0.1" in words(fit)
    bounds = fit.predict(DATA, interval="prediction", alpha=0.2)
    assert bounds["lower"].min() >= 0
    assert 0.75 < DATA["y"].between(bounds["lower"], bounds["upper"]).mean() < 0.92
    fit.save(path)
    copy = load(path)
    assert words(copy) == words(fit)
    assert_frame_equal(copy.predict(DATA, interval="prediction", alpha=0.2), bounds)
    assert_frame_equal(*(each.bootstrap(5, 1).conf_int() for each in (copy, fit)))
    assert compare({"saved": copy}, folds=2).loc["global", "verdict"] == "worse"
    monkeypatch.undo()
    with pytest.raises(ValueError, match=r"family must be one of .* got 'toy'"):
        load(path)


def test_it_checks_its_own_response():
    with pytest.raises(ValueError, match=r"must be positive.*row 7"):
        gwr(FORMULA, DATA.assign(y=DATA["y"].mask(DATA.index == 7, 0)), XY, family="toy")


@pytest.mark.parametrize("change", [{"link": Identity()}, {"power": 3}], ids=["link", "power"])
def test_a_family_that_the_solver_lacks_is_refused_and_not_fitted_as_another(change, monkeypatch):
    monkeypatch.setitem(registry.FAMILIES, "toy", type("Other", (Gamma,), change))
    with pytest.raises(ValueError, match="no solver for toy"):
        gwr(FORMULA, DATA, XY, family="toy")


@dataclass(frozen=True)
class Tweedie(Gamma):
    """Its estimate of the power is a stand-in: higher for a global fit, as a real one would be."""

    power: float = 1.5
    estimates_shape: bool = True
    shape = property(lambda self: {"power": self.power})

    def deviance(self, y, eta):
        return sm.families.Tweedie(var_power=self.power).resid_dev(y, self.mean(eta)) ** 2

    def with_shape(self, value, estimated=True):
        return replace(self, power=value, estimates_shape=estimated)

    def with_estimated_shape(self, y, weights, eta):
        return self.with_shape(1 + min(3 * np.var(np.log(y) - eta), 0.95))


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_an_estimated_shape_is_saved_and_does_not_sway_the_verdict(model, tmp_path, monkeypatch):
    monkeypatch.setitem(registry.FAMILIES, "toy", Tweedie)
    fit = model(FORMULA, DATA.assign(y=1000 * DATA["y"]), XY, family="toy")
    table = fit.summary().tables["Fit"]
    assert 1 < table.loc["Power", "Local"] < table.loc["Power", "Global"] - 0.1
    assert table.loc["Cross-validated mean deviance"].idxmin() == "Local"
    fit.save(tmp_path / "fit.gws")
    assert words(load(tmp_path / "fit.gws")) == words(fit)
    with pytest.raises(ValueError, match="no solver"):
        model(FORMULA, DATA, XY, family=Tweedie(power=2.5))
