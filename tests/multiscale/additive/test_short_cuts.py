"""What makes the pooled model quick gives about what the slow way gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.panels import panel
from reference.plain import XY, scattered

from gwselect import multiscale_gwr
from gwselect._multiscale import control, cross_validation
from gwselect._multiscale.additive.system import MixedModel

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")


def count_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def cases():
    data, formula, _ = scattered(200, 10, seed=5)
    rng = np.random.default_rng(6)
    yield formula, data, {}
    yield formula, data.assign(y=rng.normal(size=200)), {"curves": ["x1", "x2"]}
    yield (
        "y ~ x1 + x2 + x3",
        data.assign(y=rng.poisson(np.exp(1 + data["eta"] / 2))),
        {"family": "poisson"},
    )
    yield "y ~ x1 + x2 + x3", panel(1, sites=60, visits=4, change=1), {"time": "t", "tuning": "bic"}


@pytest.mark.parametrize(("formula", "data", "options"), list(cases()), ids=range(4))
def test_one_step_folds_are_within_3_percent_of_new_searches(formula, data, options, monkeypatch):
    searches = count_calls(monkeypatch, cross_validation, "searched_without")
    quick = multiscale_gwr(formula, data, XY, **options).cv_rmse
    assert not searches
    monkeypatch.setattr(control, "ONE_STEP_ROWS", np.inf)
    assert quick == pytest.approx(multiscale_gwr(formula, data, XY, **options).cv_rmse, rel=0.03)
    assert len(searches) == 10


def test_a_fold_does_not_inherit_a_term_that_only_its_own_rows_support():
    data, formula, _ = scattered(300, 3, seed=7)
    fit = multiscale_gwr(formula, data, XY)
    own = (
        fit._layout.by_place(1.0 * cross_validation.folds_of(fit._model.fit_state.smoothing.domain))
        == 0
    )
    changed = multiscale_gwr(formula, data.assign(y=data["y"] + 3 * own * data["x3"]), XY)
    assert not fit.selected["x3"].any() and changed.selected["x3"].all()

    def slope_of_change(before, after):
        return np.polyfit(data["x3"][own], fit._layout.by_place(after - before)[own], 1)[0]

    before, after = fit._model, changed._model
    assert abs(slope_of_change(before.held_out, after.held_out)) < 0.04
    assert slope_of_change(before.eta, after.eta) > 0.2


def test_a_fold_with_a_row_of_extreme_leverage_is_searched_in_full(monkeypatch):
    data, formula, _ = scattered(250, 2)
    data.loc[0, "x2"] = 30
    searches = count_calls(monkeypatch, cross_validation, "searched_without")
    assert np.isfinite(multiscale_gwr(formula, data, XY).cv_rmse) and len(searches) == 1


@pytest.mark.parametrize("options", [{}, {"family": "poisson", "bw_type": "distance"}], ids=str)
def test_a_start_from_a_subsample_leads_to_the_same_fit(options, monkeypatch):
    data, _, _ = scattered(5000, 2)
    rng, formula = np.random.default_rng(8), "y ~ x1 + s(x2) + (1|g)"
    data["g"] = rng.integers(40, size=5000)
    eta = data["eta"] + np.sin(9 * data["u"]) * np.cos(9 * data["v"]) + 0.2 * np.sin(data["g"])
    data["y"] = rng.poisson(np.exp(eta)) if options else eta + rng.normal(0, 0.5, 5000)
    usual = multiscale_gwr(formula, data, XY, **options)
    monkeypatch.setattr(control, "LARGE_DATA", 5000)
    quick = multiscale_gwr(formula, data, XY, **options)
    link = np.log if options else np.asarray
    gap = np.std(link(usual.fittedvalues) - link(quick.fittedvalues))
    assert 0 < gap < 0.1 * np.std(link(usual.fittedvalues) - eta)
    again = multiscale_gwr(formula, data.sample(frac=1, random_state=0), XY, bw=quick.bw, **options)
    assert_allclose(again.params.sort_index(), quick.params, atol=1e-6)


def test_groups_that_are_places_do_not_slow_conjugate_gradients(monkeypatch):
    data, rng = scattered(200, 2)[0].assign(site=range(200)), np.random.default_rng(9)
    data["eta"] += 0.5 * rng.normal(size=200) + np.sin(30 * data["u"]) * np.cos(30 * data["v"])
    data = pd.concat([data] * 5, ignore_index=True)
    data["y"] = data["eta"] + 0.1 * rng.normal(size=1000)
    solves = count_calls(monkeypatch, MixedModel, "whitened_fit")
    steps = count_calls(monkeypatch, MixedModel, "_precondition")
    multiscale_gwr("y ~ x1 + (1|site)", data, XY, bw=[2, 100])
    assert len(steps) < 15 * len(solves), len(steps) / len(solves)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_a_second_interval_solves_nothing_and_is_the_same(interval, monkeypatch):
    data = panel(1, sites=40, visits=5, change=1)
    new = data[:2].assign(t=data["t"].max() + 1)
    fit, fresh = (
        multiscale_gwr("y ~ x1", data, XY, time="t", groups="site", past_only=True) for _ in "12"
    )
    fit.predict(new[:1], interval=interval)
    expected = fresh.predict(new[1:], interval=interval)
    solves = count_calls(monkeypatch, MixedModel, "whitened_fit")
    assert_allclose(fit.predict(new[1:], interval=interval), expected, rtol=1e-12)
    assert not solves
