"""Intervals for predictions: against statsmodels, plain versions, and their own promise."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference.panels import FORMULA as PANEL_FORMULA
from reference.panels import design, panel
from reference.plain import XY, hat_matrix, kernel_weights, outside_file, projector, scattered
from scipy import stats
from scipy.spatial.distance import cdist

from gwselect import (
    GWSelectWarning,
    MissingDataWarning,
    gw_lasso,
    gw_ridge,
    gwr,
    load,
    multiscale_gwr,
    svcp,
)
from gwselect._families import family_of
from gwselect._inference.outcomes import DiscretisedBeta, Predicted

DATA, FORMULA, X = scattered(300)
NEW, _, NEW_X = scattered(40, seed=1)
FLAT = {"penalty": "none", "bw": 10, "bw_type": "distance", "kernel": "boxcar"}
ALL_CONSTANT = {"penalty": "none", "constant": ["Intercept", "x1", "x2", "x3", "x4"]}
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "negbin": sm.families.NegativeBinomial(alpha=0.5),
}


def with_response(data, family, seed=0):
    rng, mean = np.random.default_rng(seed), np.exp(data["eta"])
    draws = {
        "gaussian": data["y"],
        "poisson": rng.poisson(mean),
        "binomial": 1 * (rng.random(len(data)) < mean / (1 + mean)),
        "negbin": rng.negative_binomial(2, 2 / (2 + mean)),
    }
    return data.assign(y=draws[family])


def uneven(n, seed):
    """The noise is six times larger in the north than in the south."""
    data = scattered(n, seed=seed)[0]
    sizes = np.where(data["v"] > 0.5, 1.2, 0.2)
    return data.assign(y=data["eta"] + sizes * np.random.default_rng([seed, 1]).normal(size=n))


def covered(table, y):
    return (table["lower"] <= y) & (y <= table["upper"])


def widths(table):
    return table["upper"] - table["lower"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("model", "options"), [(gwr, FLAT), (multiscale_gwr, ALL_CONSTANT)])
def test_a_flat_model_has_statsmodels_numbers(model, options, family):
    data, gaussian = with_response(DATA, family), family == "gaussian"
    fit = model(
        FORMULA,
        data,
        XY,
        family=FAMILIES[family],
        weights=DATA["a"] if gaussian else None,
        **options,
    )
    peer = sm.WLS(data["y"], X, DATA["a"]) if gaussian else sm.GLM(data["y"], X, FAMILIES[family])
    peer = peer.fit(tol=1e-12)
    expected = peer.get_prediction(NEW_X).summary_frame(0.1)[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    assert_allclose(fit.predict(NEW, interval="confidence", alpha=0.1), expected, 1e-5)
    assert_allclose(fit.predict(), peer.fittedvalues, 1e-5)
    assert_allclose(fit.global_bse, peer.bse, 1e-6)
    criteria = peer.llf, peer.aic, peer.bic if gaussian else peer.bic_llf
    assert_allclose([fit.llf, fit.aic, fit.bic], criteria, 1e-8)


def test_likelihoods_count_trials_exposure_and_theta():
    rng = np.random.default_rng(0)
    trials = rng.integers(1, 400, len(DATA))
    yes = rng.binomial(trials, 1 / (1 + np.exp(-DATA["eta"])))
    data = DATA.assign(yes=yes, no=trials - yes, y=with_response(DATA, "negbin")["y"])
    fit = gwr("cbind(yes, no) ~ x1 + x2 + x3 + x4", data, XY, family="binomial", **FLAT)
    assert fit.llf == pytest.approx(sm.GLM(data[["yes", "no"]], X, FAMILIES["binomial"]).fit().llf)
    fit = gwr(FORMULA, data, XY, family="poisson", weights="a", offset="u", **FLAT)
    peer = sm.GLM(data["y"], X, FAMILIES["poisson"], offset=data["u"], var_weights=data["a"])
    assert fit.aic == pytest.approx(peer.fit().aic)
    fit = gwr(FORMULA, data, XY, family="negbin", bw=150)
    llf = stats.nbinom.logpmf(
        data["y"], fit.theta, fit.theta / (fit.theta + fit.fittedvalues)
    ).sum()
    assert fit.aic == pytest.approx(-2 * llf + 2 * (fit.trace_s + 1))


@pytest.mark.parametrize("options", [{}, {"constant": "x2"}])
def test_clustered_intervals_are_statsmodels_at_a_flat_kernel(options):
    data = panel(sites=40, visits=4)
    fit = gwr(PANEL_FORMULA, data, XY, groups="site", **FLAT, **options)
    peer = sm.OLS(data["y"], design(data)).fit(
        cov_type="cluster", cov_kwds={"groups": data["site"]}, use_t=True
    )
    errors = peer.get_prediction(design(data)).se_mean
    assert_allclose(
        widths(fit.predict(data, interval="confidence")), 2 * stats.t.ppf(0.975, 39) * errors, 1e-6
    )
    assert_allclose(fit.global_bse, peer.bse)


def test_a_local_confidence_interval_is_the_plain_one():
    data, at = uneven(300, 0), NEW[list(XY)]
    fit, y = gwr(FORMULA, data, XY, penalty="none", bw=90), data["y"].to_numpy()
    hat = hat_matrix(X, kernel_weights(data, 90))
    residuals, dof = y - hat @ y, 300 - 2 * np.trace(hat) + np.sum(hat**2)
    rows = np.array(
        [x @ projector(X, w) for x, w in zip(NEW_X, kernel_weights(data, 90, at=at), strict=True)]
    )
    dispersion, near = residuals @ residuals / dof, kernel_weights(data, 60, at=at)
    variance = dispersion * (rows**2).sum(axis=1) + (2 * rows @ residuals) ** 2
    shared = dispersion * np.einsum("ij,jk,ik->i", NEW_X, np.linalg.inv(X.T @ X), NEW_X)
    noise = (near @ residuals**2 / np.mean(residuals**2) + 2) / (near.sum(axis=1) + 2)
    margin = stats.t.ppf(0.975, dof) * np.sqrt(shared + (variance - shared) * noise)
    expected = np.column_stack([rows @ y, rows @ y - margin, rows @ y + margin])
    outer = fit.predict(NEW, interval="prediction")
    inside = covered(outer, expected[:, 1]) & covered(outer, expected[:, 2])
    assert inside.mean() > 0.8
    assert_allclose(fit.predict(NEW, interval="confidence")[inside], expected[inside], 1e-7)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, {}),
        (gwr, {"constant": "x2", "degree": 1, "bw": 400}),
        (gw_ridge, {"bw": 250}),
        (gw_lasso, {"shrinkage": "global", "bw": 250}),
        (multiscale_gwr, {}),
    ],
)
def test_the_width_follows_the_noise(model, options):
    fit, new = model(FORMULA, uneven(900, 2), XY, **options), uneven(4000, 3)
    table, north = fit.predict(new, interval="prediction", alpha=0.1), new["v"] > 0.5
    assert_allclose(table["predicted"], fit.predict(new))
    assert 0.87 < covered(table, new["y"]).mean() < 0.93
    assert covered(table, new["y"]).groupby(north).mean().between(0.84, 0.97).all()
    south, north = widths(table).groupby(north).median()
    assert north > 3 * south
    inner = fit.predict(new, interval="confidence", alpha=0.1)
    assert (inner["lower"] >= table["lower"] - 1e-12).all()
    assert (inner["upper"] <= table["upper"] + 1e-12).all()
    assert (widths(inner) / widths(table)).median() < 0.6 and covered(
        inner, new["eta"]
    ).mean() > 0.8


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_an_unsampled_region_gets_wider_intervals(model):
    """A hidden cause can be followed among the data, but not beyond."""
    data = scattered(1200, seed=6, noise=0.2)[0].eval("y = y + sin(14 * u) * cos(11 * v)")
    shares = []
    for side in "u > 0.7", "u < 0.3", "v > 0.7", "v < 0.3":
        out = data.eval(side)
        fit = model("y ~ x2", data[~out].eval("y = y - eta"), XY, penalty="none")
        table = fit.predict(data[out], interval="prediction", alpha=0.1)
        shares.append(covered(table, data[out].eval("y - eta")).mean())
        among = fit.predict(interval="prediction", alpha=0.1)
        assert widths(table).median() > 2 * widths(among).median()
    assert np.mean(shares) > 0.8


def test_even_noise_gets_the_textbook_interval():
    data, formula, x = scattered(3000, seed=4)
    y = x @ np.ones(5) + np.random.default_rng(0).normal(size=3000)
    table = gwr(formula, data.assign(y=y), XY, **FLAT).predict(
        NEW, interval="prediction", alpha=0.1
    )
    expected = sm.OLS(y, x).fit().get_prediction(NEW_X).conf_int(obs=True, alpha=0.1)
    assert_allclose(table[["lower", "upper"]], expected, atol=0.12)


def test_skewed_errors_get_equal_tails():
    rng = np.random.default_rng(0)
    data, new = (scattered(n, seed=n)[0] for n in (1500, 4000))
    data, new = (each.assign(y=each["eta"] + rng.exponential(1, len(each))) for each in (data, new))
    table = gwr(FORMULA, data, XY, bw=600).predict(new, interval="prediction", alpha=0.2)
    assert_allclose(
        [(new["y"] < table["lower"]).mean(), (new["y"] > table["upper"]).mean()], 0.1, atol=0.025
    )


@pytest.mark.parametrize(
    ("drawn", "family"), [("poisson", "poisson"), ("negbin", "negbin"), ("negbin", "poisson")]
)
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_counts_are_covered_by_whole_numbers_even_under_the_wrong_family(model, drawn, family):
    data, new = (scattered(n, seed=n)[0].eval("eta = eta + 2.5") for n in (500, 2000))
    data, new = with_response(data, drawn), with_response(new, drawn, 1)
    fit = model("y ~ x1 + x2", data, XY, family=family, bw=200 if model is gwr else [200] * 3)
    table = fit.predict(new, interval="prediction", alpha=0.1)
    assert (table[["lower", "upper"]] % 1 == 0).all(axis=None) and table["lower"].min() >= 0
    assert covered(table, new["y"]).groupby(new["eta"] > 2.8).mean().between(0.86, 0.96).all()


def test_proportions_take_their_trials_from_the_new_rows(tmp_path):
    def drawn(n):
        data, rng = scattered(n, seed=n)[0], np.random.default_rng(n)
        trials = rng.choice([10, 300], n)
        yes = rng.binomial(trials, 1 / (1 + np.exp(-data["eta"] - 0.3 * rng.normal(size=n))))
        return data.assign(yes=yes, no=trials - yes, trials=trials, share=yes / trials)

    data, new, options = drawn(600), drawn(2000), {"family": "binomial", "bw": 250}
    fit = gwr("cbind(yes, no) ~ x1 + x2", data, XY, **options)
    table = fit.predict(new, interval="prediction", alpha=0.1)
    assert covered(table, new["share"]).groupby(new["trials"]).mean().between(0.87, 0.97).all()
    assert_allclose((ends := table["upper"] * new["trials"]), ends.round(), atol=1e-9)
    gwr("share ~ x1 + x2", data, XY, weights="trials", **options).save(tmp_path / "fit.gws")
    assert_frame_equal(
        load(tmp_path / "fit.gws").predict(new, interval="prediction", alpha=0.1), table
    )
    bare = new[["u", "v", "x1", "x2"]]
    assert_frame_equal(
        fit.predict(bare, interval="prediction", alpha=0.1, weights=new["trials"]), table
    )
    with pytest.warns(MissingDataWarning, match="pass weights="):
        fit.predict(bare, interval="prediction")


def test_the_stepped_beta_is_close_to_the_beta_binomial():
    eta, trials = np.array([[-1.0, 0.5, -3.0], [20.0, 200.0, 3000.0]])
    rows = Predicted(eta, np.zeros(3), trials, np.zeros(3))
    chance = 1 / (1 + np.exp(-rows.eta))
    size = 1 / (chance * (1 - chance) * 0.3**2) - 1
    exact = stats.betabinom(rows.weights.astype(int), chance * size, (1 - chance) * size)
    found = DiscretisedBeta(family_of("binomial")).bounds(rows, np.log(np.full(3, 0.3)), 0.05, 0.05)
    assert_allclose(found * rows.weights, [exact.ppf(0.05), exact.ppf(0.95)], atol=1.01)


def test_weights_widen_an_interval_and_their_scale_does_not():
    data = DATA.assign(y=DATA["eta"] + (DATA["y"] - DATA["eta"]) / np.sqrt(DATA["a"]))
    fit, scaled = (
        gwr(FORMULA, data.assign(a=k * data["a"]), XY, bw=150, weights="a") for k in (1, 1e6)
    )
    light, heavy = (fit.predict(NEW, interval="prediction", weights=w) for w in (0.4, 2.8))
    assert 1.7 < (widths(light) / widths(heavy)).median() < 7**0.5 * 1.15
    assert_allclose(scaled.predict(NEW, interval="prediction", weights=4e5), light, 1e-4)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_with_groups_the_interval_is_for_a_new_site(model):
    fit = model(PANEL_FORMULA, panel(sites=200, visits=4), XY, groups="site")
    new = panel(seed=1, sites=1500, visits=2)
    assert (
        0.85 < covered(fit.predict(new, interval="prediction", alpha=0.1), new["y"]).mean() < 0.95
    )
    assert covered(fit.predict(new, interval="confidence"), new["eta"]).mean() > 0.85


@pytest.mark.filterwarnings("ignore::gwselect.SparseNeighborhoodWarning")
@pytest.mark.parametrize("past_only", [False, True])
def test_intervals_in_time(past_only):
    data = panel(sites=150, visits=8, lasting=0, change=0 if past_only else 1)
    later = data["t"] == 7 if past_only else data["site"] % 3 == 0
    fit = gwr(PANEL_FORMULA, data[~later], XY, time="t", past_only=past_only, bw=300, bw_time=2.5)
    table = fit.predict(data[later], interval="prediction", alpha=0.1)
    assert 0.83 < covered(table, data["y"][later]).mean() < 0.97
    assert fit.predict(data[later], interval="confidence").notna().all(axis=None)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_intervals_owe_nothing_to_units_order_threads_or_the_kind_of_distance(interval):
    data = uneven(400, 5)
    table = gwr(FORMULA, data, XY, bw=150).predict(NEW, interval=interval)
    other = data.assign(y=1e-6 * data["y"] + 1, x1=1e8 * data["x1"]).sample(frac=1, random_state=0)
    moved = gwr(FORMULA, other, XY, bw=150, n_jobs=3).predict(
        NEW.assign(x1=1e8 * NEW["x1"]), interval=interval
    )
    assert_allclose((moved - 1) * 1e6, table, atol=1e-4)
    points = data[list(XY)]
    routed = gwr(FORMULA, data, XY, bw=150, distances=cdist(points, points))
    assert_allclose(
        routed.predict(NEW, distances=cdist(NEW[list(XY)], points), interval=interval),
        table,
        atol=1e-6,
    )


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_own_rows_gaps_and_perfect_fits(model, interval):
    data = DATA[:120].set_axis(range(120, 0, -1))
    fit = model("y ~ x1 + x2", data, XY)
    assert_frame_equal(
        fit.predict(interval=interval), fit.predict(data, interval=interval), atol=1e-6
    )
    with pytest.warns(MissingDataWarning):
        table = fit.predict(NEW.assign(x1=NEW["x1"].mask(NEW.index == 3)), interval=interval)
    assert table.isna().sum(axis=1).tolist() == [3 * (row == 3) for row in range(40)]
    exact = model("y ~ x1", data.assign(y=2 + data["x1"]), XY).predict(NEW, interval=interval)
    assert_allclose(exact, np.tile(2 + NEW[["x1"]], 3), atol=1e-5)


def test_what_has_no_interval_says_why():
    binary = gwr(FORMULA, with_response(DATA, "binomial"), XY, family="binomial", bw=200)
    with pytest.raises(ValueError, match=r'binary response.*interval="confidence"'):
        binary.predict(NEW, interval="prediction")
    with pytest.raises(ValueError, match="no value on the link scale"):
        binary.predict(NEW, interval="prediction", type="link")
    for interval in "confidence", "prediction":
        with pytest.raises(ValueError, match="no valid prediction error"):
            gw_lasso(FORMULA, DATA, XY, bw=100).predict(interval=interval)
    bad = {
        "interval must be": {"interval": "pred"},
        "alpha must": {"alpha": 95},
        "only to": {"weights": 1},
    }
    for message, options in bad.items():
        with pytest.raises(ValueError, match=message):
            binary.predict(NEW, **options)
    with pytest.raises(ValueError, match="newdata is needed"):
        binary.predict(coords=XY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_the_bayesian_variances_are_those_of_the_dense_process():
    data, new = DATA[:50], NEW[:6]
    fit = svcp("y ~ x1", data, XY, draws=1, warmup=100, chains=1, seed=0)
    draws, both = fit._model.draws, pd.concat([data, new])
    x, y = np.column_stack([np.ones(56), both["x1"]]), data["y"].to_numpy()
    prior = (
        x @ draws.T[0, 0] @ x.T * np.exp(-cdist(both[list(XY)], both[list(XY)]) / draws.phi[0, 0])
    )

    def kriged(known, wanted):
        gain = np.linalg.solve(
            prior[known][:, known] + draws.tau2[0, 0] * np.eye(len(known)), prior[known][:, wanted]
        ).T
        level = x @ draws.mean[0, 0]
        return level[wanted] + gain @ (y[known] - level[known]), np.diag(
            prior[wanted][:, wanted] - gain @ prior[known][:, wanted]
        )

    assert_allclose(
        fit.predict(new, interval="confidence")["predicted"],
        kriged(np.arange(50), np.arange(50, 56))[0],
    )
    layout, targets = fit._model.design.elsewhere(
        *fit._model.design.observations.new_rows(new, None, None)
    )
    errors = layout.by_place(fit._model.predict_with_errors(targets)[1].values[:, 0])
    assert_allclose(errors**2, kriged(np.arange(50), np.arange(50, 56))[1])
    left_out = fit._layout.by_place(np.column_stack(fit._model.held_out_with_leverage()))[7]
    assert_allclose(
        left_out * [1, draws.tau2[0, 0]], np.ravel(kriged(np.delete(np.arange(50), 7), [7]))
    )
    assert (
        0.75
        < covered(fit.predict(DATA[50:], interval="prediction", alpha=0.1), DATA["y"][50:]).mean()
        < 0.99
    )


@pytest.mark.slow
def test_house_prices_are_covered_in_every_quarter():
    data = pd.read_csv(outside_file("benchmark/ames.csv"))
    out = data["fold"] < 2
    fit = gwr("log(SalePrice) ~ log(Gr_Liv_Area) + Overall_Qual", data[~out], ("x", "y"))
    inside = covered(
        fit.predict(data[out], interval="prediction", alpha=0.1), np.log(data["SalePrice"][out])
    )
    assert 0.87 < inside.mean() < 0.93
    assert inside.groupby([data[axis] > data[axis].median() for axis in "xy"]).mean().min() > 0.8


def test_weighted_trials_have_statsmodels_likelihood():
    data = DATA.assign(yes=with_response(DATA, "poisson")["y"], no=3, w=np.arange(300) % 3 + 1)
    fit = gwr(
        "cbind(yes, no) ~ x1 + x2 + x3 + x4", data, XY, family="binomial", weights="w", **FLAT
    )
    peer = sm.GLM(data[["yes", "no"]], X, FAMILIES["binomial"], freq_weights=data["w"]).fit()
    assert fit.llf == pytest.approx(peer.llf)


def test_weighted_counts_stay_whole_and_rates_are_counts_over_their_weights():
    data = with_response(DATA, "poisson").assign(w=np.arange(300) % 3 + 1)
    options = {"family": "poisson", "weights": "w", "bw": 200}
    assert (
        gwr(FORMULA, data, XY, **options).predict(interval="prediction")["upper"] % 1 == 0
    ).all()
    data["y"] = np.random.default_rng(0).poisson(data["w"] * np.exp(data["eta"])) / data["w"]
    upper = gwr(FORMULA, data, XY, **options).predict(interval="prediction")["upper"]
    assert (upper % 1).any() and np.allclose(upper * data["w"], (upper * data["w"]).round())


def test_slips_in_new_rows_are_named():
    data = with_response(DATA, "poisson").assign(exposure=100 + 20 * DATA["u"])
    fit = gwr(FORMULA, data, XY, family="poisson", offset=np.log(data["exposure"]), bw=200)
    with pytest.warns(GWSelectWarning, match="far outside the values.*the offset has"):
        fit.predict(data, offset="exposure")
    assert fit.predict(data, offset=np.zeros(300)).max() < 1
    with pytest.raises(ValueError, match="fitted without them"):
        fit.predict(NEW, offset=np.zeros(40), interval="prediction", weights="a")


AWKWARD = {
    "a rare dummy": (lambda d: d.assign(x2=1.0 * (d["u"] > 0.95)), {}),
    "an aliased term": (lambda d: d.assign(x2=2 * d["x1"]), {}),
    "repeated places": (lambda d: d.assign(u=d["u"].round(1), v=d["v"] > 0.5), {}),
    "twenty rows": (lambda d: d[:20], {}),
    "constant in a region": (lambda d: d.assign(y=d["y"].where(d["u"] > 0.5, 0)), {}),
    "a huge level": (lambda d: d.assign(y=d["y"] + 1e9, u=d["u"] + 4e6), {}),
    "the date line": (lambda d: d.assign(u=(355 + 10 * d["u"]) % 360 - 180), {"longlat": True}),
    "mostly zeros": (lambda d: d.assign(y=np.floor(np.exp(d["y"]) / 6)), {"family": "poisson"}),
    "huge counts": (lambda d: d.assign(y=np.round(1e9 * np.exp(d["y"]))), {"family": "negbin"}),
    "amounts": (lambda d: d.assign(y=np.exp(d["y"])), {"family": "quasipoisson"}),
}


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_awkward_data_gets_finite_intervals_that_cover(model, case):
    change, options = AWKWARD[case]
    data, new = change(DATA[:200]), change(scattered(600, seed=9)[0])
    fit = model("y ~ x1 + x2", data, XY, **options)
    inner, outer = (fit.predict(new, interval=kind) for kind in ("confidence", "prediction"))
    assert np.isfinite([inner, outer]).all() and covered(inner, inner["predicted"]).all()
    assert covered(outer, new["y"]).mean() >= 0.85


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_intervals_follow_noise_that_falls_over_time(model):
    data = panel(sites=400, visits=10, lasting=0, noise=0)
    data["sd"] = 3 * 0.8 ** data["t"]
    data["y"] += np.random.default_rng(1).normal(0, data["sd"])
    old, new = data[data["site"] < 150], data[data["site"] >= 150]
    fit = model(PANEL_FORMULA, old, XY, groups="site", time="t")
    table = fit.predict(new, interval="prediction", alpha=0.1)
    covered = new["y"].between(table["lower"], table["upper"]).groupby(new["t"] // 2).mean()
    assert_allclose(covered, 0.9, atol=0.05)
    with pytest.warns(GWSelectWarning, match="time"):
        later = fit.predict(new[new["t"] == 9], time=50, interval="prediction", alpha=0.1)
    widths = [(each["upper"] - each["lower"])[later.index].median() for each in (later, table)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)  # The trend is not carried on.
