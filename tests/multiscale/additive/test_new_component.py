"""A toy component, defined here alone, is estimated, predicts, has intervals and is saved."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import FIXTURES
from reference.panels import panel
from reference.plain import XY, scattered
from scipy.optimize import minimize_scalar

from gwselect import compare, load, multiscale_gwr
from gwselect._files import archive
from gwselect._multiscale.additive import model
from gwselect._multiscale.additive.component import Basis, Hyperparameter, Iterated

FREQUENCIES = np.arange(1, 7)
OURS = model.COMPONENTS  # The iterated ones are the first three.


def fourier(x):
    angles = np.outer(x, FREQUENCIES) / 2
    return np.hstack([np.sin(angles), np.cos(angles)])


@dataclass(frozen=True, eq=False)
class Matrix(Basis):
    z: np.ndarray

    columns, shape = None, (2 * len(FREQUENCIES), 1)

    def terms(self, u):
        return {"x1": self.z @ u[:, 0]}

    def add_transposed(self, weights, y, u):
        u[:, 0] += (self.z.T * weights) @ y


class FourierSeries(Iterated):
    """A smooth function of the term x1, as sines and cosines with falling variances."""

    name, format_version = "series", archive.VERSION + 1

    @classmethod
    def hyperparameters(cls, domain):
        if "x1" not in domain.sample.terms:
            return {}
        return {"log_series": Hyperparameter(np.zeros(1), 10.0, (-20, 10), 2.0, is_scale=True)}

    @classmethod
    def is_needed(cls, domain, values):
        return "log_series" in values

    def variances(self):
        return np.exp(self.values["log_series"]) / np.tile(FREQUENCIES, 2)[:, None] ** 4

    def derivatives(self):
        return {"log_series": np.ones(self.sd.shape)}

    @classmethod
    def basis_at(cls, domain, structure, targets, x):
        return Matrix(fourier(targets.x[:, domain.sample.terms["x1"]]))

    def factorise(self, working, basis, information):
        scaled = working.global_fit(basis.z * self.sd.T)[1]  # The constants are absorbed.
        gram = (scaled.T * working.weights) @ scaled
        self.inverse = np.linalg.inv(gram + np.eye(len(gram)))
        self.edf = np.array([np.trace(self.inverse @ gram)])
        return information

    def precondition(self, residual, v, work, to_fixed):
        v[:, 0] = self.inverse @ residual[:, 0]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(model, "COMPONENTS", [*OURS[:3], FourierSeries, *OURS[3:]])
    monkeypatch.setattr(archive, "VERSION", FourierSeries.format_version)


def curved(n, seed):
    data = scattered(n, 2, seed)[0]
    data["eta"] = 2 * np.sin(1.5 * data["x1"]) + (0.2 + 1.5 * data["u"]) * data["x2"]
    return data.assign(y=data["eta"] + 0.3 * np.random.default_rng(seed).normal(size=n))


DATA, NEW = curved(400, 1), curved(200, 2).query("abs(x1) < 2")
FORMULA = "y ~ x2 + x1"


def rmse(fit):
    return np.sqrt(np.mean((fit.predict(NEW) - NEW["eta"]) ** 2))


def test_with_constant_coefficients_it_is_a_dense_mixed_model():
    fit = multiscale_gwr(FORMULA, DATA, XY, constant=["Intercept", "x1", "x2"], penalty="none")
    both, y = (DATA, NEW), DATA["y"].to_numpy()
    x, new_x = (np.column_stack([np.ones(len(d)), d["x2"], d["x1"]]) for d in both)
    z, new_z = (fourier(d["x1"]) / np.tile(FREQUENCIES, 2) ** 2 for d in both)
    design, new = np.hstack([x, z]), np.hstack([new_x, new_z])

    def equations(log_variance):
        return design.T @ design + np.diag([0] * 3 + [np.exp(-log_variance)] * 12)

    def restricted_deviance(log_variance):
        left = y @ y - y @ design @ np.linalg.solve(equations(log_variance), design.T @ y)
        return (
            np.linalg.slogdet(equations(log_variance))[1] + 12 * log_variance + 397 * np.log(left)
        )

    (found,) = fit._model.fit_state.smoothing.others["log_series"]
    assert restricted_deviance(found) < minimize_scalar(restricted_deviance, (0, 3)).fun + 0.5
    assert restricted_deviance(0) > restricted_deviance(found) + 10  # So it has left its start.
    inverse = np.linalg.inv(equations(found))
    assert_allclose(fit.params.iloc[0], (inverse @ design.T @ y)[:3], atol=1e-6)
    assert_allclose(fit.predict(NEW), new @ inverse @ design.T @ y, atol=1e-6)
    assert fit.enp == pytest.approx(np.trace(inverse @ design.T @ design), 1e-3)
    layout, targets = fit._model.design.elsewhere(
        *fit._model.design.observations.new_rows(NEW, None, None)
    )
    leverage = layout.by_place(fit._model.predict_with_leverage(targets).leverage)
    # The part that comes from the prior rests on 128 draws.
    assert_allclose(leverage, np.einsum("ij,jk,ik->i", new, inverse, new), 0.15)


@pytest.mark.filterwarnings("ignore:The effect of .* is curved")
def test_it_takes_up_a_curve_beside_a_varying_slope(monkeypatch):
    fit = multiscale_gwr(FORMULA, DATA, XY, keep="x1")
    assert np.corrcoef(fit.params["x2"], DATA["u"])[0, 1] > 0.95
    assert_allclose(fit.predict(DATA), fit.fittedvalues, atol=1e-7)
    bounds, error = fit.predict(NEW, interval="confidence"), rmse(fit)
    assert NEW["eta"].between(bounds["lower"], bounds["upper"]).mean() > 0.9
    assert fit.cv_rmse < 0.36 and compare({"fit": fit}, folds=2).loc["fit", "cv_rmse"] < 0.4
    assert fit.conf_int(method="robust").notna().all(axis=None)
    monkeypatch.undo()
    without = multiscale_gwr(FORMULA, DATA, XY)  # It takes the curve for a slope that varies.
    assert error < rmse(without) / 3 and fit.params["x1"].std() < without.params["x1"].std() / 3


@pytest.mark.filterwarnings("ignore:.*too few earlier rows")
@pytest.mark.parametrize(
    "options",
    [{"family": "poisson"}, {"groups": "site"}, {"time": "t", "past_only": True}],
    ids=str,
)
def test_it_joins_a_family_groups_and_time(options):
    data = panel(1, sites=60, visits=4, lasting=0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + np.cos(2 * data["x1"])))
    fit = multiscale_gwr(FORMULA, data, XY, **options)
    assert_allclose(fit.predict(data), fit.fittedvalues, 1e-5)
    assert fit.cv_rmse < 0.7 * data["y"].std()


@pytest.mark.usefixtures("two_folds")
def test_a_saved_fit_holds_it_and_is_refused_without_it(tmp_path, monkeypatch):
    fit, path = multiscale_gwr(FORMULA, DATA, XY), tmp_path / "fit.gws"
    fit.save(path)
    copy = load(path)
    assert str(copy.summary()) == str(fit.summary()) and copy.enp == fit.enp
    assert_frame_equal(*(each.predict(NEW, interval="confidence") for each in (copy, fit)))
    monkeypatch.setattr(model, "COMPONENTS", OURS)
    with pytest.raises(ValueError, match="no component 'series'"):
        load(path)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="from a newer gwselect"):
        load(path)


@pytest.mark.parametrize("released", [True, False])
@pytest.mark.filterwarnings("ignore:The effect of .* is curved")
def test_a_fit_that_was_saved_without_it_stays_without_it(released, tmp_path, monkeypatch):
    path = FIXTURES / "pooled" / "0.2.0" / "constant.gws" if released else tmp_path / "fit.gws"
    with monkeypatch.context() as before:
        before.setattr(model, "COMPONENTS", OURS)
        if not released:
            multiscale_gwr(FORMULA, DATA, XY).save(path)
        expected = load(path).predict(NEW.assign(x3=0.0)), load(path).cv_rmse
    assert_allclose(load(path).predict(NEW.assign(x3=0.0)), expected[0], 1e-12)
    assert load(path).cv_rmse == pytest.approx(expected[1])
