"""A search's short cuts change how long it takes, and hardly what it finds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference.plain import XY, scattered
from scipy.special import expit

from gwselect import gwr
from gwselect._engine import Bandwidth, Detail, Smoother
from gwselect._engine.minimise import minimise
from gwselect._estimators.penalised import Penalised

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")


def drawn(family, n=2100, level=0.0):
    data, formula, _ = scattered(n, 3)
    rng = np.random.default_rng(1)
    data["o"] = rng.normal(0, 0.3, n)
    eta = (0.6 * data["eta"] + data["o"] + level).to_numpy()
    if family == "binomial":
        data["y"] = rng.binomial(1, expit(eta))
    elif family != "gaussian":
        data["y"] = rng.poisson(np.exp(eta) * (rng.gamma(2, 0.5, n) if family == "negbin" else 1))
    return formula + " + offset(o)", data, XY


def score_at(bw, arguments, **options):
    return gwr(*arguments, bw_range=(bw, bw), **options).bw_search["score"].item()


def both_scores(bw, arguments, **options):
    return [score_at(bw, arguments, search_sample=size, **options) for size in ("auto", None)]


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "poisson", "quasi": True, "weights": "a"},
        {"family": "poisson", "penalty": "none", "kernel": "gaussian"},
        {"family": "poisson", "penalty": "enet", "longlat": True},
        {"family": "binomial"},
        {"family": "binomial", "penalty": "none"},
        {"family": "binomial", "penalty": "none", "criterion": "cv", "kernel": "tricube"},
        {"family": "negbin", "theta": 2.0},
    ],
    ids=str,
)
def test_one_step_scores_a_wide_glm_as_exact_fits_do(options):
    approximate, exact = both_scores(900, drawn(options["family"]), **options)
    assert approximate != exact and approximate == pytest.approx(exact, rel=1e-3)


def test_rare_events_narrow_kernels_and_few_places_are_fitted_exactly():
    formula, data, _ = drawn("binomial")
    revisited = data.assign(u=data["u"].round(1), v=data["v"].round(1))
    for bw, table in (900, drawn("binomial", level=-4.5)[1]), (400, data), (900, revisited):
        approximate, exact = both_scores(bw, (formula, table, XY), family="binomial")
        assert approximate == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"family": "binomial"}, {"family": "negbin", "theta": 2.0, "kernel": "tricube"}],
    ids=str,
)
def test_many_rows_of_rare_events_share_selections_and_score_about_the_same(options):
    approximate, exact = both_scores(500, drawn(options["family"], 6000, -3.0), **options)
    assert approximate != exact and approximate == pytest.approx(exact, rel=0.01)


def test_a_shared_selection_never_sees_the_responses_at_its_places():
    formula, data, _ = drawn("binomial", 2600, -3.0)
    data = pd.concat([data, data.assign(x1=-data["x1"])], ignore_index=True)
    sample = gwr(formula, data, XY, family="binomial", bw=50, penalty="none")._model.design.sample

    def held_out(sample):
        smoother = Smoother(sample, Bandwidth(500, approximate=True))
        around = smoother.around(sample.targets().take(slice(256)), leave_out=True)
        return Penalised(free=(0,)).solve(around, Detail.ESTIMATES)

    before = held_out(sample)
    for row in 15, 16, 100:
        here = (sample.space.points == sample.space.points[row]).all(axis=1)
        columns = sample.columns.copy()
        columns[here, -1] = 1 - columns[here, -1]
        after = held_out(replace(sample, columns=columns))
        assert here.sum() == 2 and not np.allclose(after.eta_unshrunk, before.eta_unshrunk, 0, 0.05)
        assert_allclose(after.eta_unshrunk[here[:256]], before.eta_unshrunk[here[:256]], atol=2e-3)


def test_a_row_far_from_its_neighbours_predictors_is_scored_closely():
    formula, data, _ = drawn("poisson", level=3)
    data["x2"] = np.exp(data["x2"])
    approximate, exact = both_scores(520, (formula, data, XY), family="poisson")
    assert approximate != exact and approximate == pytest.approx(exact, rel=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("code", [9999, 99999, 1e7])
def test_a_mean_that_overflows_is_left_to_the_exact_fit(code):
    formula, data, _ = drawn("poisson")
    data.loc[7, "x2"] = code
    for bw in 600, 1500:
        approximate, exact = both_scores(bw, (formula, data, XY), family="poisson", penalty="none")
        assert approximate == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "binomial", "penalty": "none"},
        {"family": "gaussian", "kernel": "gaussian"},
        {"family": "gaussian", "kernel": "exponential", "penalty": "none"},
        {"family": "gaussian", "longlat": True},
    ],
    ids=str,
)
def test_the_choice_is_as_good_as_the_slow_searchs_and_the_last_fit_is_exact(options):
    arguments = drawn(options["family"])
    quick, slow = gwr(*arguments, **options), gwr(*arguments, search_sample=None, **options)
    reached = score_at(quick.bw, arguments, search_sample=None, **options)
    assert reached < 1.002 * slow.bw_search.set_index("bw")["score"][slow.bw]
    given = gwr(*arguments, bw=quick.bw, **options)
    assert_array_equal(quick.params, given.params)
    assert_allclose(quick.cv_rmse, given.cv_rmse, rtol=1e-12)


def scanned(score):
    return minimise(score, 10, 100_000, True, 100_000, 100_000, fine=False, downward=True)


@pytest.mark.parametrize("best", [12, 300, 5000, 100_000])
def test_a_downward_scan_finds_the_minimum_and_stops_below_it(best):
    candidates, scores = scanned(lambda bw: 1 + 0.05 * np.log(bw / best) ** 2)
    assert candidates[scores.argmin()] == pytest.approx(best, rel=0.07)
    assert candidates.min() > best / 20


def test_a_downward_scan_crosses_a_low_ridge_and_stops_where_nothing_is_feasible():
    def score(bw):
        dips = 0.02 * np.exp(-(np.log(bw / 40_000) ** 2)) + 0.05 * np.exp(-(np.log(bw / 200) ** 2))
        return 1 - dips if bw > 60 else np.inf

    candidates, scores = scanned(score)
    assert candidates[scores.argmin()] == pytest.approx(200, rel=0.07)
    assert np.isinf(scores).sum() == 1


def test_a_flat_minimum_is_refined_less_and_loses_next_to_nothing():
    (steep, _), (flat, scores) = (
        scanned(lambda bw, bend=bend: 1 + bend * np.log(bw / 5000) ** 2) for bend in (0.1, 0.001)
    )
    near = [np.sum(abs(np.log(candidates / 5000)) < 0.5) for candidates in (flat, steep)]
    assert near[0] < near[1] and scores.min() < 1.0001
