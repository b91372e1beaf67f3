"""The multiscale model's numbers, against mgwr, statsmodels and dense versions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import dense_multiscale as dense
from reference.plain import KERNELS, XY, scattered

from gwselect import ConvergenceWarning, datasets, multiscale_gwr, simulate
from gwselect._multiscale.backfitting import system as classic_system

DATA, FORMULA, X = scattered(200, 3)
NEW = np.random.default_rng(1).random((12, 2))
BEYOND = 1.4 * NEW - 0.2  # Some are in the data, and some where its detail has faded.
CLASSIC = {"penalty": "none", "pooling": False}
FIVE = "y ~ x1 + x2 + x3 + x4 + x5"
both = pytest.mark.parametrize("pooling", [True, False], ids=["pooled", "classic"])


def smoothness(fit):
    return fit._model.fit_state.smoothing.others["smoothness"]


def coefficients(expected, y):
    return (expected.operators @ np.asarray(y)).T


@pytest.mark.slow
@pytest.mark.parametrize("names", ["PctBach PctFB PctBlack PctRural", "PctPov PctEld PctBlack"])
def test_classic_equals_mgwr_on_georgia(names):
    from mgwr.gwr import MGWR
    from mgwr.sel_bw import Sel_BW

    data, (response, *terms) = datasets.load_georgia(), names.split()
    columns = data[names.split()]
    data[names.split()] = (columns - columns.mean()) / columns.std()
    arrays = data[["X", "Y"]].to_numpy(), data[[response]].to_numpy(), data[terms].to_numpy()
    search = Sel_BW(*arrays, multi=True, n_jobs=1)
    bw = search.search(tol_multi=1e-7)
    theirs = MGWR(*arrays, search, n_jobs=1).fit()
    model = f"{response} ~ {' + '.join(terms)}", data, ("X", "Y")
    fit = multiscale_gwr(*model, bw=bw, **CLASSIC)
    assert_allclose(fit.params, theirs.params, atol=2e-5)
    assert_allclose(fit.bse, theirs.bse, 1e-4)
    assert_allclose(fit.scales["enp"], theirs.ENP_j, 1e-4)
    assert_allclose([fit.enp, fit.aicc], [theirs.tr_S, theirs.aicc], 1e-5)
    assert multiscale_gwr(*model, **CLASSIC).aicc < theirs.aicc + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "kind"), [*((name, "neighbors") for name in KERNELS), ("bisquare", "distance")]
)
def test_classic_equals_the_dense_version(kernel, kind):
    bw = [150, 40, 200, 90] if kind == "neighbors" else [0.8, 0.3, 1.2, 0.5]
    options = {"bw": bw, "kernel": kernel, "bw_type": kind, "weights": "a"}
    fit = multiscale_gwr(FORMULA, DATA, XY, **options, **CLASSIC)
    for found, at in (fit, None), (fit.at(NEW), NEW):
        expected = dense.classic(DATA, X, bw, DATA["a"].to_numpy(), at, kernel=kernel, kind=kind)
        assert_allclose(found.params, coefficients(expected, DATA["y"]), atol=1e-7)
        assert_allclose(found.bse, np.sqrt(expected.variances * fit.dispersion), 1e-4)
    assert_allclose(fit.scales["enp"], expected.traces, 1e-4)
    assert fit.dispersion == pytest.approx(DATA["a"] @ fit.resid**2 / (200 - fit.enp))


@pytest.mark.slow
def test_classic_on_more_rows_is_exact_with_errors_close_to_the_dense_ones(monkeypatch):
    data, formula, x = scattered(1600, 2)
    bw = [1500, 60, 400]
    fit, expected = (
        multiscale_gwr(formula, data, XY, bw=bw, **CLASSIC),
        dense.classic(data, x, bw, np.ones(1600)),
    )
    assert_allclose(fit.params, coefficients(expected, data["y"]), atol=1e-7)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-7)
    misses = fit.bse / np.sqrt(expected.variances * fit.dispersion) - 1
    assert (np.sqrt((misses**2).mean()) < 0.05).all()
    assert_allclose(fit.scales["enp"], expected.traces, 0.05)


@pytest.mark.parametrize(
    ("n", "bw"), [(200, [90, 12, 200, 150]), (77, [77, 40, 60, 77]), (600, [300, 50, 600, 90])]
)
def test_pooled_equals_the_dense_version(n, bw):
    data, formula, x = scattered(n, 3)
    fit = multiscale_gwr(formula, data, XY, bw=bw, weights="a", penalty="none")
    for found, at in (fit, None), (fit.at(BEYOND), BEYOND):
        expected = dense.pooled(data, x, bw, smoothness(fit), data["a"].to_numpy(), at)
        assert_allclose(found.params, coefficients(expected, data["y"]), atol=1e-7)
        misses = found.bse / np.sqrt(expected.variances * fit.dispersion) - 1
        assert (np.sqrt((misses**2).mean()) < 0.06).all()  # They rest on 128 draws or fewer.
    assert_allclose(fit.scales["enp"], expected.traces, 1e-3 if n <= 512 else 0.05)
    rows = data[:12].assign(u=BEYOND[:, 0], v=BEYOND[:, 1])
    assert_allclose(
        fit.predict(rows), (x[:12] * coefficients(expected, data["y"])).sum(1), atol=1e-7
    )


@pytest.mark.slow
def test_the_pooled_search_nears_the_top_of_the_dense_likelihood():
    data, formula, x = scattered(400, 2, noise=0.25)
    fit = multiscale_gwr(formula, data, XY, penalty="none")

    def deviance(slope):
        bw = [fit.bw.iloc[0], slope, fit.bw.iloc[2]]
        return dense.pooled(data, x, bw, smoothness(fit), np.ones(400)).deviance

    scores = [deviance(slope) for slope in np.geomspace(4, 300, 9)]
    assert deviance(fit.bw["x1"]) < min(scores) + 3 < np.median(scores)


def responses(family, seed=0):
    rng, eta = np.random.default_rng(seed), DATA["eta"]
    draws = {
        "gaussian": DATA["y"] + DATA["x3"],
        "binomial": rng.binomial(5, 1 / (1 + np.exp(-eta - DATA["x3"]))) / 5,
        "poisson": rng.poisson(np.exp(eta + DATA["x3"])),
        "negbin": rng.negative_binomial(3, 3 / (3 + np.exp(eta + DATA["x3"]))),
    }
    return DATA.assign(y=draws[family], a=5.0 if family == "binomial" else DATA["a"])


FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "negbin": sm.families.NegativeBinomial(alpha=1 / 3),
}


@both
@pytest.mark.parametrize("name", FAMILIES)
def test_constant_terms_equal_statsmodels(name, pooling):
    data, options = responses(name), {"family": FAMILIES[name], "offset": "x3", "weights": "a"}
    constant = ["Intercept", "x1", "x2"]
    fit = multiscale_gwr("y ~ x1 + x2", data, XY, constant=constant, pooling=pooling, **options)
    theirs = sm.GLM(data["y"], X[:, :3], FAMILIES[name], data["x3"], var_weights=data["a"])
    theirs = theirs.fit(tol=1e-12)
    assert (fit.params.nunique() == 1).all() and fit.enp == 3
    assert_allclose(fit.params.iloc[0], theirs.params, 1e-6)
    assert_allclose(fit.bse.iloc[0], theirs.bse, 1e-5)
    assert_allclose(fit.predict(data), theirs.fittedvalues, 1e-6)


@pytest.mark.slow
@both
@pytest.mark.parametrize("name", ["binomial", "poisson", "negbin"])
def test_a_glm_is_the_dense_smoother_of_its_own_working_response(name, pooling):
    data, family, bw = responses(name), FAMILIES[name], [120, 60, 190]
    data["y"] = data["y"].round()
    options = {"family": family, "offset": "x3", "penalty": "none", "pooling": pooling}
    fit = multiscale_gwr("y ~ x1 + x2", data, XY, bw=bw, **options)
    mean, x = fit.fittedvalues.to_numpy(), X[:, :3]
    assert_allclose(family.link(mean), (x * fit.params).sum(axis=1) + data["x3"], atol=1e-9)
    working = family.link(mean) - data["x3"] + (data["y"] - mean) * family.link.deriv(mean)
    # The dense versions centre by the weights that they are given; the model by the prior weights.
    centred = dense.standardised(x, np.ones(200))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "standardised", lambda *_: centred)
        if pooling:
            overall = sm.GLM(data["y"], x, family, data["x3"]).fit().fittedvalues
            unit = family.weights(overall).mean()
            expected = dense.pooled(data, x, bw, smoothness(fit), family.weights(mean), unit=unit)
        else:
            expected = dense.classic(data, x, bw, family.weights(mean))
    assert_allclose(fit.params, coefficients(expected, working), atol=1e-5)


def four_kinds(seed, family="gaussian"):
    data = simulate("step", rho=0.3, seed=seed)
    truth = pd.DataFrame(
        {"x1": data["beta1"], "x2": 1 + data["v"], "x3": 0.5, "x4": 0.0, "x5": 0.0}
    )
    eta = np.sin(4 * data["v"]) + (truth * data[truth.columns]).sum(axis=1)
    rng = np.random.default_rng(seed)
    y = eta + rng.normal(0, 0.5, 900) if family == "gaussian" else rng.poisson(np.exp(eta / 2 + 2))
    return data.assign(y=y), truth


@pytest.mark.slow
@both
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_each_verdict_is_reached(family, pooling):
    data, truth = four_kinds(4, family)
    fit = multiscale_gwr(FIVE, data, XY, tuning="bic", pooling=pooling, family=family)
    verdicts = ["varying", "zero in some regions", "varying", "constant", "absent", "absent"]
    assert fit.scales["verdict"].tolist() == verdicts

    assert fit.selected["x1"][data["u"] < 0.3].mean() < 0.2
    assert fit.selected["x1"][data["u"] > 0.6].all()
    assert ((fit.params == 0) == ~fit.selected).all(axis=None)
    assert fit.bse.notna().equals(fit.selected | pooling)  # The posterior may doubt a 0.
    assert fit.bw[["x1", "x2"]].max() < fit.bw["x3"] == 900
    assert fit.bw["x1"] < fit.bw["x2"] or not pooling
    slopes = fit.params[truth.columns] * (1 if family == "gaussian" else 2)
    assert ((slopes - truth) ** 2).mean().sum() < (0.03 if pooling else 0.05)
    assert_allclose(fit.predict(data), fit.fittedvalues, 1e-6, 1e-7)
    assert_allclose(fit.at(data[list(XY)]).params, fit.params, atol=1e-6)
    assert fit.significant(all_terms=True)["x3"].all() and not fit.significant()["x4"].any()


@pytest.mark.slow
def test_keep_and_constant_and_a_partial_bw():
    data = four_kinds(3)[0]
    fit = multiscale_gwr(
        FIVE, data, XY, keep=["x1", "x4"], constant="x2", bw={"x3": 200}, tuning="bic"
    )
    assert fit.scales["verdict"].tolist()[1:] == [
        "varying",
        "constant",
        "varying",
        "constant",
        "absent",
    ]
    assert fit.bw["x3"] == 200 and fit.params["x2"].nunique() == 1
    assert multiscale_gwr(FIVE, data, XY, bw_range=(100, 300)).bw.between(100, 300).all()


@pytest.mark.slow
@both
@pytest.mark.parametrize("kind", ["neighbors", "distance", "share"])
def test_the_chosen_bandwidths_give_the_same_fit_again(kind, pooling):
    fit = multiscale_gwr(FORMULA, DATA, XY, bw_type=kind, pooling=pooling)
    assert fit.scales["verdict"]["x1"] != "constant"
    again = multiscale_gwr(FORMULA, DATA, XY, bw_type=kind, pooling=pooling, bw=fit.bw)
    assert_frame_equal(again.params, fit.params, check_exact=True)


@pytest.mark.slow
def test_a_pooled_bandwidth_spends_about_what_a_bisquare_kernel_would():
    data, bw = four_kinds(3)[0], [100, 40, 100]
    pooled, classic = (
        multiscale_gwr("y ~ x1 + x2", data, XY, bw=bw, penalty="none", pooling=pooling).scales
        for pooling in (True, False)
    )
    assert (pooled["enp"] / classic["enp"]).between(0.4, 1.1).all()
    distances = np.sort(dense.cdist(data[list(XY)], data[list(XY)]), axis=1)
    assert_allclose(pooled["radius"], np.median(distances[:, np.array(bw) - 1], axis=0), 0.03)


@pytest.mark.slow
def test_theta_is_recovered():
    data = simulate(lambda u, v: 0.8 * u, size=40, family="negbin", seed=2)
    assert multiscale_gwr("y ~ x1 + x2", data, XY, family="negbin").theta == pytest.approx(2, 0.2)


@pytest.mark.slow
@both
@pytest.mark.parametrize("n", [300, 2500])
def test_cv_rmse_is_within_3_percent_of_refitting_on_folds(n, pooling):
    data, formula, _ = scattered(n, 4, seed=2)
    folds = np.random.default_rng(0).permutation(n) % 10
    predicted = pd.concat(
        multiscale_gwr(formula, data[folds != fold], XY, pooling=pooling).predict(
            data[folds == fold]
        )
        for fold in range(10)
    )
    fit = multiscale_gwr(formula, data, XY, pooling=pooling)
    assert fit.cv_rmse == pytest.approx(np.sqrt(((data["y"] - predicted) ** 2).mean()), 0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rows repeat 60 places")
@both
def test_a_held_out_prediction_never_sees_its_own_place(pooling):
    data = pd.concat([DATA[:60]] * 2, ignore_index=True)
    changed = data.assign(y=data["y"] + 50 * (data.index % 60 == 7))
    before, after = (
        multiscale_gwr("y ~ x1", each, XY, pooling=pooling) for each in (data, changed)
    )
    before, after = (fit._layout.by_place(fit._model.held_out) for fit in (before, after))
    assert_allclose(after[[7, 67]], before[[7, 67]], atol=1e-9)
    assert not np.allclose(after, before, atol=0.1)


def test_collinear_and_uncentred_predictors_take_few_cycles(monkeypatch):
    data = DATA.assign(x1=DATA["x1"] + 2000, x2=DATA["x1"] + 0.03 * DATA["x2"] + 500)
    cycles, cycle = [], classic_system.ClassicSystem._cycle
    monkeypatch.setattr(
        classic_system.ClassicSystem, "_cycle", lambda *given: cycles.append(1) or cycle(*given)
    )
    fit = multiscale_gwr("y ~ x1 + x2", data, XY, bw=[100, 150, 120], **CLASSIC)
    x = np.column_stack([np.ones(200), data[["x1", "x2"]]])
    expected = coefficients(dense.classic(data, x, [100, 150, 120], np.ones(200)), data["y"])
    assert_allclose(fit.params[["x1", "x2"]], expected[:, 1:], atol=1e-5)
    assert len(cycles) < 150  # The plain cycle would take over 20,000.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "pooling", "said"),
    [
        ("backfitting.system._RESTART", False, "The fit did not converge"),
        ("additive.system._MOST_ITERATIONS", True, "The fit did not converge"),
        ("backfitting.search._MOST_CYCLES", False, "The search did not converge"),
        ("additive.model._MOST_STEPS", True, "The search did not converge"),
    ],
)
def test_what_does_not_converge_says_so(monkeypatch, limit, pooling, said):
    monkeypatch.setattr(f"gwselect._multiscale.{limit}", 1)
    monkeypatch.setattr(classic_system, "_MOST_RESTARTS", 1)
    with pytest.warns(ConvergenceWarning, match=said):
        fit = multiscale_gwr(FORMULA, DATA, XY, pooling=pooling)
    assert said in str(fit.summary())
    assert ("fit" in said) == (fit.local["status"] == "not_converged").all()


@pytest.mark.slow
@both
def test_robust_intervals_cover(pooling):
    covered = []
    for seed in range(
        10, 20 if pooling else 30
    ):  # A slope's errors go together, so a few sets mislead.
        data, truth = four_kinds(seed)
        bounds = multiscale_gwr(FIVE, data, XY, pooling=pooling).conf_int(method="robust")
        lower, upper = (
            bounds.xs(end, axis=1, level=1)[truth.columns] for end in ("lower", "upper")
        )
        covered.append(((lower <= truth) & (truth <= upper)).mean())
        assert (upper - lower).mean().max() < 0.7
    assert (pd.DataFrame(covered).mean() > 0.92).all()


@pytest.mark.slow
@both
def test_the_bootstrap_spreads_as_the_estimates_do(pooling):
    bw = [150, 60, 150, 150]
    fit = multiscale_gwr(FORMULA, DATA, XY, bw=bw, penalty="none", pooling=pooling)
    ones = np.ones(200)
    expected = (
        dense.pooled(DATA, X, bw, smoothness(fit), ones)
        if pooling
        else dense.classic(DATA, X, bw, ones)
    )
    errors = np.sqrt((expected.operators**2).sum(axis=2).T * fit.dispersion)
    bounds = fit.conf_int(method="bootstrap", n=2000, seed=1)
    lower, upper = (bounds.xs(end, axis=1, level=1) for end in ("lower", "upper"))
    assert_allclose(((upper - lower) / (2 * 1.96 * errors)).mean(), 1, atol=0.15)
    assert (((upper + lower) / 2 - fit.params).abs() / errors).mean().max() < 0.15
    assert_allclose(fit.at(DATA[list(XY)]).bootstrap(2000, 1).conf_int(), bounds, atol=0.02)


@pytest.mark.slow
def test_selection_frequencies_tell_the_terms_apart():
    data = four_kinds(2)[0]
    replicates = multiscale_gwr(FIVE, data, XY, tuning="bic").bootstrap(seed=1)
    frequency = replicates.selection_frequency
    assert (
        frequency["x1"][data["u"] < 0.3].mean()
        < 0.3
        < 0.99
        < frequency["x1"][data["u"] > 0.6].mean()
    )
    assert frequency["x3"].min() == 1 and frequency["x4"].max() < 0.3
    shrunk, unshrunk = (replicates.conf_int(shrunk=s)["x3", "upper"] for s in (True, False))
    assert (shrunk < unshrunk).all()


def faint_wave(seed, family="binomial", **options):
    """Fit yes-or-no outcomes whose slope varies by about as little as they can show."""

    def wave(u, v):
        return 0.6 + 0.5 * np.sin(5 * u) * np.cos(4 * v)

    data = simulate(wave, family="binomial", seed=seed)
    return multiscale_gwr("y ~ x1 + x2", data, ("u", "v"), family=family, **options), data["beta1"]


@pytest.mark.slow
def test_a_binary_fit_says_that_a_constant_term_may_vary():
    def said(**options):
        return " ".join(str(faint_wave(3, **options)[0].summary()).split())

    assert "may still vary: Intercept, x1." in said()
    assert "may still vary: Intercept." in said(constant=["x1"])
    assert "may still vary" not in said(family="poisson")


@pytest.mark.slow
def test_the_intervals_cover_a_binary_slope_that_is_often_called_constant():
    verdicts, covered = [], []
    for fit, truth in map(faint_wave, range(8)):
        bounds = fit.conf_int()["x1"]
        verdicts.append(fit.scales.loc["x1", "verdict"])
        covered.append(truth.between(bounds["lower"], bounds["upper"]))
    assert "constant" in verdicts and np.mean(covered) >= 0.92
