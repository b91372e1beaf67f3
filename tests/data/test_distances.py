"""Distances of the user's own: dense, labelled or sparse, and not always symmetric."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import FORMULA as PANEL_FORMULA
from reference.panels import panel
from reference.plain import KERNELS, XY, adaptive_lasso, scattered, wls
from scipy import sparse
from scipy.spatial.distance import cdist

from gwselect import GWSelectWarning, MissingDataWarning, SparseNeighborhoodWarning, gwr, load

DATA, FORMULA, X = scattered(150)
DATA["count"], Y = np.exp(DATA["y"] / 2).round(), DATA["y"].to_numpy()
NEW = scattered(12, seed=1)[0]


def between(first, second):
    return cdist(first[list(XY)], second[list(XY)])


STRAIGHT = between(DATA, DATA)
UPHILL = STRAIGHT * np.where(DATA["v"].to_numpy() > DATA[["v"]].to_numpy(), 2.0, 1.0)
OPTIONS = {
    "lasso": {},
    "plain": {"penalty": "none", "weights": "a"},
    "distance": {"bw_type": "distance", "bw_range": (0.3, 1), "kernel": "tricube"},
    "share": {"bw_type": "share", "bw": 0.2, "kernel": "gaussian", "weights": "a"},
    "linear": {"degree": 1, "penalty": "enet", "bw": 90},
    "mixed": {"constant": "x2"},
    "oracle": {"oracle": np.column_stack([DATA["u"] > 0.4, np.ones((150, 3), bool)]), "bw": 60},
    "poisson": {"family": "poisson", "bw": 100},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_straight_lines_give_the_fit_of_the_coordinates(options):
    formula = FORMULA.replace("y", "count") if "family" in options else FORMULA
    given, expected = (
        gwr(formula, DATA, XY, distances=each, **options) for each in (STRAIGHT, None)
    )
    assert_frame_equal(given.to_frame(), expected.to_frame(), rtol=1e-6, atol=1e-7)
    assert given.cv_rmse == pytest.approx(expected.cv_rmse, 1e-7)
    assert_allclose(
        given.predict(NEW, distances=between(NEW, DATA)), expected.predict(NEW), atol=1e-7
    )
    assert_allclose(given.at(NEW, distances=between(NEW, DATA)).bse, expected.at(NEW).bse, 1e-6)


def test_and_its_inference():
    given, expected = (gwr(FORMULA, DATA, XY, distances=each, bw=80) for each in (STRAIGHT, None))
    assert_allclose(given.conf_int(method="robust"), expected.conf_int(method="robust"), atol=1e-8)
    assert_frame_equal(given.variation_test(39, seed=1), expected.variation_test(39, seed=1))
    assert_allclose(given.moran(), expected.moran())
    assert_allclose(given.collinearity().vif, expected.collinearity().vif)
    frequencies = (fit.bootstrap(300, seed=1).selection_frequency for fit in (given, expected))
    assert_allclose(*frequencies, atol=0.2)


@pytest.mark.parametrize("past_only", [False, True])
def test_with_groups_and_time_and_a_table_of_sites(past_only):
    data = panel(1, sites=50, visits=5, change=1)
    sites = data.drop_duplicates("site")
    names = [f"site {number}" for number in sites["site"]]
    table = pd.DataFrame(between(sites, sites), names, names).iloc[::-1, np.roll(range(50), 7)]
    data.index = pd.Index([names[number] for number in data["site"]])
    options = {"groups": "site", "time": "t", "past_only": past_only}
    # Forecasts score the same at every time bandwidth from 1 to 2 steps, so a search in time
    # would leave rounding to settle the tie.
    options |= {"bw_time": 2.5} if past_only else {}
    given, expected = (
        gwr(PANEL_FORMULA, data, distances=table, **options),
        gwr(PANEL_FORMULA, data, XY, **options),
    )
    assert_frame_equal(given.to_frame(), expected.to_frame().drop(columns=list(XY)), rtol=1e-6)
    assert_allclose(given.predict(data[:12], distances=table), expected.fittedvalues[:12])


def test_a_row_holds_the_distances_from_its_location():
    fit = gwr(FORMULA, DATA, distances=UPHILL, bw=60)
    weights = KERNELS["bisquare"](UPHILL / np.sort(UPHILL, axis=1)[:, [59]])
    assert_allclose(fit.params, [adaptive_lasso(X, Y, w).unshrunk for w in weights], atol=1e-8)
    assert "on the given distances" in str(fit.summary())
    assert_allclose(fit.at(distances=UPHILL[:3]).params, fit.params[:3])


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.coo_matrix, sparse.lil_array, "infinite", "masked"]
)
def test_an_absent_entry_is_out_of_reach(form):
    near = UPHILL < 0.5
    forms = {"infinite": np.where(near, UPHILL, np.inf), "masked": np.ma.array(UPHILL, mask=~near)}
    given = forms[form] if form in forms else form(UPHILL * near)  # It has no diagonal.
    options = {"bw": 0.3, "bw_type": "distance", "kernel": "gaussian", "penalty": "none"}
    weights = KERNELS["gaussian"](UPHILL / 0.3) * near
    assert_allclose(
        gwr(FORMULA, DATA, distances=given, **options).params,
        [wls(X, Y, w) for w in weights],
        atol=1e-9,
    )
    counted = gwr(FORMULA, DATA, distances=given, bw=50, penalty="none")
    last = np.sort(UPHILL, axis=1)[range(150), np.minimum(near.sum(axis=1), 50) - 1]
    assert_allclose(counted.local["bandwidth"], last)


def test_a_place_out_of_everyone_s_reach():
    given = STRAIGHT.copy()
    given[3], given[:, 3] = np.inf, np.inf
    with pytest.warns(
        SparseNeighborhoodWarning, match="1 of 150 .* given distances list enough neighbours"
    ):
        fit = gwr(FORMULA, DATA, distances=given)
    assert np.flatnonzero(fit.params.isna().any(axis=1)).tolist() == [3]
    with pytest.warns(SparseNeighborhoodWarning, match="1 of 2"):
        assert fit.predict(DATA[2:4], distances=given[2:4]).isna().tolist() == [False, True]


def test_dropped_rows_may_be_in_the_table_or_not():
    data, holed = DATA.assign(y=DATA["y"].where(DATA.index != 4)), UPHILL.copy()
    holed[4], holed[:, 4] = np.nan, np.nan
    kept = np.delete(np.delete(UPHILL, 4, 0), 4, 1)
    expected = gwr(FORMULA, DATA.drop(4), distances=kept, bw=70)
    for given in holed, kept, pd.DataFrame(holed):
        with pytest.warns(MissingDataWarning):
            fit = gwr(FORMULA, data, distances=given, bw=70)
        assert_frame_equal(fit.params, expected.params)
    assert_allclose(fit.predict(DATA[:5], distances=UPHILL[:5])[:4], fit.fittedvalues[:4])


@pytest.mark.parametrize("coords", [XY, None])
def test_saved_and_pickled(coords, tmp_path):
    fit = gwr(FORMULA, DATA, coords, distances=sparse.csr_array(UPHILL * (UPHILL < 0.8)))
    fit.save(tmp_path / "fit.gws")
    for copy in load(tmp_path / "fit.gws"), pickle.loads(pickle.dumps(fit)):
        assert_frame_equal(copy.to_frame(), fit.to_frame(), check_exact=True)
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(
            copy.predict(DATA, distances=np.where(UPHILL < 0.8, UPHILL, np.inf)), fit.fittedvalues
        )


def changed(row, column, value):
    table = STRAIGHT.copy()
    table[row, column] = value
    return table


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (STRAIGHT[:, :-1], r"shaped \(150, 150\).*got \(150, 149\)"),
        (STRAIGHT[0], r"got \(150,\)"),
        (sparse.csr_array(STRAIGHT[:9]), r"got \(9, 150\)"),
        (changed(5, 7, -1), "not be negative: from row 5 to 7 it has -1"),
        (changed(5, 5, -1), "not be negative: from row 5 to 5"),
        (sparse.csr_array(changed(5, 7, -1)), "not be negative: from row 5 to 7"),
        (changed(8, 2, np.nan), "not be NaN.*from row 8 to 2"),
        (sparse.csr_array(changed(8, 2, np.nan)), "not be NaN.*from row 8 to 2"),
        (
            pd.DataFrame(STRAIGHT).drop(columns=7),
            "Each column of distances .* lacks 1 .* such as 7",
        ),
        (np.zeros((150, 150)), "an entry above 0"),
        (STRAIGHT < 0.3, "of numbers"),
        ("roads.csv", "of numbers"),
    ],
)
def test_bad_distances(given, message):
    with pytest.raises(ValueError, match=message):
        gwr(FORMULA, DATA, XY, distances=given)


def test_a_diagonal_is_replaced_with_a_warning():
    with pytest.warns(GWSelectWarning, match="150 of 150 rows at a distance from themselves"):
        fit = gwr(FORMULA, DATA, XY, distances=STRAIGHT + 0.01 * np.eye(150), bw=70)
    assert_allclose(fit.params, gwr(FORMULA, DATA, XY, bw=70).params, atol=1e-9)


def test_zeros_for_no_link_and_rows_out_of_order_are_pointed_out():
    for given in np.where(STRAIGHT < 0.5, STRAIGHT, 0), np.triu(STRAIGHT):
        with pytest.warns(GWSelectWarning, match="of distances are 0"):
            gwr(FORMULA, DATA, XY, distances=given, bw=150, penalty="none")
    for data, noted in (DATA, False), (DATA.sort_values("y"), True):
        summary = gwr(FORMULA, data, XY, distances=UPHILL, bw=70).summary()
        assert ("hardly nearer on the map" in " ".join(str(summary).split())) == noted


def test_what_needs_distances_or_coordinates_says_so():
    fit = gwr(FORMULA, DATA, distances=STRAIGHT, bw=70)
    for call, message in [
        (lambda: fit.predict(NEW), "distances is needed"),
        (lambda: fit.predict(NEW, distances=between(DATA, NEW)), r"shaped \(12, 150\)"),
        (lambda: gwr(FORMULA, DATA, XY, bw=70).predict(DATA, distances=STRAIGHT), "fitted without"),
        (lambda: gwr(FORMULA, DATA, distances=STRAIGHT, degree=1), "degree=1 needs coordinates"),
        *[(call, "needs coordinates") for call in (fit.plot, fit.grid, fit.to_geodataframe)],
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert fit.to_frame().columns[0] == "coef_Intercept"
