"""Draws from the posterior, against dense algebra, and against the fit's own intervals."""

from warnings import catch_warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import dense_multiscale as dense
from reference.panels import panel
from reference.plain import XY, scattered
from scipy import integrate, stats
from scipy.spatial.distance import cdist

from gwselect import GWSelectWarning, gwr, load, multiscale_gwr, simulate, svcp
from gwselect._families.beta import Beta
from gwselect._families.binomial import Binomial
from gwselect._families.counts import NegativeBinomial, Poisson
from gwselect._families.gamma import Gamma
from gwselect._families.gaussian import Gaussian
from gwselect._families.student import StudentT
from gwselect._families.tweedie import Tweedie
from gwselect._multiscale.additive.hyperposterior import ScaleLikelihood

DATA, FORMULA, X = scattered(120, 3)
STEP = simulate("step", size=15, seed=1, sigma2=0.1)


@pytest.fixture(scope="module")
def fit():
    return multiscale_gwr("y ~ x1 + x2", STEP, XY, tuning="bic")


def test_at_given_bandwidths_the_draws_have_the_dense_mean_and_covariance():
    bw, ones = [40, 25, 80, 120], np.ones(120)
    given = multiscale_gwr(FORMULA, DATA, XY, bw=bw, penalty="none")
    smoothness = given._model.fit_state.smoothing.others["smoothness"]
    expected = dense.pooled(DATA, X, bw, smoothness, ones)
    mean = DATA["y"] - expected.projection @ DATA["y"]
    dof = 120 - given.enp
    covariance = given.dispersion * (np.eye(120) - expected.projection) * dof / (dof - 2)

    drawn, sd = given.sample(n=8000, seed=1), np.sqrt(np.diag(covariance))
    assert np.abs((drawn.mean(axis=1) - mean) / sd).max() < 4.5 / np.sqrt(8000)
    errors = (np.cov(drawn) - covariance) / np.outer(sd, sd)
    assert np.abs(errors).max() < 0.07 and abs(np.diag(errors).mean()) < 0.02
    slopes = given.sample(n=4000, term="x1", seed=2).var(axis=1)
    assert_allclose(slopes, given.dispersion * expected.variances[:, 1], 0.13)


def test_the_scales_posterior_equals_quadrature():
    likelihood = ScaleLikelihood(contrasts=7.0, ratio=2.5, signal=0.8)

    def density(t):  # The prior Beta(¼, 1), times the likelihood over that at t = 1.
        return stats.beta.pdf(t, 0.25, 1) * t**3.5 * np.exp(3.5 * 2.5 * (1 - t))

    factor = integrate.quad(density, 0, 1)[0]
    assert likelihood.presence(0.5) == pytest.approx(factor / (1 + factor))
    t = 1 / (1 + 0.8 * np.exp(likelihood.log_factors(np.array([0.3]), 1.0)[0]))
    assert integrate.quad(density, 0, t)[0] / factor == pytest.approx(0.3)
    # For that likelihood, the score's parts and the information give it back.
    share, observed = 0.8 / 1.8, 7 * 2.5 * 0.8 / 1.8**2
    assert_allclose(ScaleLikelihood.of(observed, 7 * share, observed * share / 2), likelihood)


def test_every_answer_on_significance_agrees(fit):
    assert fit.scales["verdict"].tolist()[1:] == ["zero in some regions", "absent"]
    bounds = fit.conf_int(0.1)
    assert_frame_equal(bounds, fit.conf_int(0.1, method="robust"))
    for term in "x1", "x2":
        clear = (bounds[term, "lower"] > 0) | (bounds[term, "upper"] < 0)
        assert clear.equals(fit.significant(0.1, "none")[term].rename(None))
        assert_allclose(
            fit.probability(above=0, term=term), stats.t.cdf(fit.tvalues[term], 225 - fit.enp)
        )
        drawn = fit.sample(n=2000, term=term, seed=3)
        assert (drawn.std(axis=1) / fit.bse[term]).between(0.8, 1.25).all()
        assert ((drawn.mean(axis=1) - fit.params[term]).abs() < 0.12 * fit.bse[term]).all()
    assert not fit.significant()["x1"][STEP["u"] < 0.3].any()
    row = fit.predict(STEP[:1], interval="confidence")
    assert fit.probability(STEP[:1], above=row["upper"].item()).item() == pytest.approx(0.025)
    assert_allclose(fit.aggregate(newdata=STEP[:1])[["lower", "upper"]], row[["lower", "upper"]])


def test_a_seed_draws_the_same_maps_at_any_rows_and_for_any_term(fit, tmp_path):
    new = STEP[::9].assign(u=np.linspace(-0.5, 1.5, 25))  # Some are far from the data.
    drawn = fit.sample(new, n=20, seed=5)
    parts = [fit.sample(new[list(XY)], n=20, term=term, seed=5) for term in fit.params]
    fit.save(tmp_path / "fit.gws")
    assert_allclose(load(tmp_path / "fit.gws").sample(new[::-2], n=20, seed=5), drawn[::-2], 1e-6)
    assert_allclose(
        drawn,
        parts[0] + parts[1].mul(new["x1"], axis=0) + parts[2].mul(new["x2"], axis=0),
        atol=1e-10,
    )
    assert_allclose(fit.sample(n=20, seed=5), fit.sample(STEP, n=20, seed=5), atol=1e-10)
    assert not np.allclose(fit.sample(n=2), fit.sample(n=2)) and fit.sample(n=1).shape == (225, 1)


def test_far_from_the_data_the_draws_have_the_standard_errors_and_are_smooth(fit):
    far = pd.DataFrame({"u": [1.6, 1.601, -0.8], "v": 0.5})
    drawn = fit.sample(far, n=2000, term="x1", seed=1)
    assert_allclose(drawn.std(axis=1), fit.at(far).bse["x1"], 0.15)
    assert drawn.T.corr().iloc[0, 1] > 0.99 > 0.8 > drawn.T.corr().iloc[0, 2]


def test_the_rows_of_a_new_group_share_its_effect():
    data = panel(1, sites=40, visits=3, lasting=1)
    fit = multiscale_gwr("y ~ x1 + (1|site)", data, XY, constant=["Intercept", "x1"])
    new = data.iloc[[0] * 4].assign(site=[100, 100, 101, 0]).reset_index()
    drawn = fit.sample(new, n=2000, seed=1).T
    assert drawn[0].equals(drawn[1]) and abs(drawn[0].corr(drawn[2])) < 0.15
    margins = fit.predict(new, interval="confidence").eval("upper - predicted")
    assert_allclose(drawn.quantile(0.975) - drawn.mean(), margins, 0.12)


@pytest.mark.parametrize(
    ("family", "weight", "dispersion", "variance"),
    [
        (Gaussian(), 2, 3, lambda m: 1.5),
        (StudentT(df=9, inflation=1.2), 2, 3, lambda m: 1.5 / 1.2 * 9 / 7),
        (Poisson(), 1, 1, lambda m: m),
        (Poisson(True), 2, 3, lambda m: 1.5 * m),
        (Poisson(True), 1, 0.5, lambda m: 0.5 * m),
        (NegativeBinomial(theta=2), 1, 1, lambda m: m + m**2 / 2),
        (Gamma(), 2, 0.6, lambda m: 0.3 * m**2),
        (Tweedie(power=1.3), 2, 3, lambda m: 1.5 * m**1.3),
        (Binomial(), 1, 1, lambda m: m * (1 - m)),
        (Binomial(True), 10, 3, lambda m: 0.3 * m * (1 - m)),
        (Binomial(True), 1, 0.1, lambda m: 0.1 * m * (1 - m)),
        (Beta(theta=4), 1, 1, lambda m: m * (1 - m) / 5),
    ],
)
def test_each_familys_outcomes_have_its_mean_and_variance(family, weight, dispersion, variance):
    y = family.outcomes(np.full(200_000, 0.7), weight, dispersion, np.random.default_rng(0))
    mean = family.mean(np.array(0.7))
    assert_allclose([y.mean(), y.var()], [mean, variance(mean)], 0.02)
    assert family.support[0] <= y.min() and y.max() <= family.support[1]


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_posterior_means_keep_the_total_that_the_estimates_lose(family):
    rng = np.random.default_rng(4)
    data = simulate(size=20, x_range=0.1, seed=4)
    rate = np.exp(1.3 * data["x1"]) * (rng.gamma(1, size=400) if family == "negbin" else 0.5)
    fit = multiscale_gwr("y ~ 1", data.assign(y=(y := rng.poisson(rate))), XY, family=family)
    means = fit.predict(type="mean")
    if family == "poisson":  # Without the shift from the mode, they would be 10% too high.
        assert means.sum() == pytest.approx(y.sum(), 0.015)
    else:
        assert fit.fittedvalues.sum() < 0.85 * y.sum() and means.sum() == pytest.approx(
            y.sum(), 0.1
        )
    assert fit.aggregate(how="sum")["estimate"].item() == pytest.approx(means.sum())
    assert fit.sample(n=1000, seed=1).sum().mean() == pytest.approx(means.sum(), 0.03)
    assert_allclose(fit.predict(data, type="mean", interval="confidence")["predicted"], means)
    assert (fit.probability(above=0) == 1).all()
    with pytest.warns(GWSelectWarning, match="outside the response's range"):
        assert (fit.probability(below=-1) == 0).all()
    simulated = (fit.sample(n=2000, what="outcome", seed=1) > 0).mean(axis=1)
    assert_allclose(fit.probability(above=0, what="outcome"), simulated, atol=0.07)


def test_a_mean_that_is_all_but_unknown_is_named():
    data = STEP.assign(y=np.random.default_rng(0).poisson(1, 225))
    fit = multiscale_gwr("y ~ x1", data, XY, family="poisson", constant=["Intercept", "x1"])
    new = data[:2].assign(x1=[0, 80 * np.sign(fit.params["x1"][0])])
    with pytest.warns(GWSelectWarning) as caught:
        ratios = fit.predict(new, type="mean") / fit.predict(new)
    assert any("extremely uncertain" in str(each.message) for each in caught)
    assert_allclose(ratios, [1, np.exp(2)], 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_svcp_draws_have_the_kriged_moments_and_correlations():
    fit = svcp("y ~ x1", DATA[:60], XY, seed=1, draws=400, warmup=300, chains=2)
    new = DATA[60:70].assign(u=np.linspace(0.4, 0.6, 10), v=0.5)
    drawn, kriged = fit.sample(new, n=800, term="x1", seed=1), fit.at(new[list(XY)])
    assert ((drawn.mean(axis=1) - kriged.params["x1"]).abs() < 0.25 * kriged.bse["x1"]).all()
    assert_allclose(drawn.std(axis=1), kriged.bse["x1"], 0.2)
    assert stats.spearmanr(drawn.T.corr().iloc[0], cdist(new[list(XY)], new[list(XY)])[0])[0] < -0.9
    assert_allclose(fit.sample(DATA[:60], n=5, seed=2), fit.sample(n=5, seed=2), atol=1e-5)

    stored = fit.to_arviz().posterior["beta"].sel(term="x1").to_numpy().reshape(800, 60)
    assert fit.aggregate(term="x1")["se"].item() == pytest.approx(stored.mean(axis=1).std())
    assert_allclose(fit.probability(above=1, term="x1"), (stored > 1).mean(axis=0))
    assert fit.aggregate(what="outcome")["se"].item() > fit.aggregate()["se"].item()


def test_models_without_a_posterior_name_one_that_has():
    counts = STEP.assign(y=np.random.default_rng(0).poisson(2, 225))
    for model, options in (gwr, {"bw": 100}), (multiscale_gwr, {"bw": [99, 99], "pooling": False}):
        fit = model("y ~ x1", counts, XY, family="poisson", **options)
        for ask in fit.sample, fit.aggregate, lambda f=fit: f.predict(type="mean"):
            with pytest.raises(ValueError, match="multiscale_gwr with pooling=True"):
                ask()
    with pytest.raises(ValueError, match="no test of variation"):
        fit.variation_test()
    plain = gwr("y ~ x1", STEP, XY, bw=100)
    assert plain.predict(type="mean").equals(plain.predict())


@pytest.mark.parametrize(
    ("method", "options", "said"),
    [
        ("sample", {"n": 0}, "n must"),
        ("sample", {"what": "response"}, "what must"),
        ("sample", {"term": "x9"}, "no term 'x9'"),
        ("sample", {"term": "x1", "what": "outcome"}, "not both"),
        ("sample", {"time": 3}, "newdata is needed"),
        ("sample", {"seed": -1}, "seed must"),
        ("probability", {}, "threshold"),
        ("probability", {"above": np.nan}, "one number"),
        ("probability", {"above": 2, "below": 1}, "Nothing lies"),
        ("aggregate", {"how": "total"}, "how must"),
        ("aggregate", {"by": "zone"}, "no column 'zone'"),
        ("aggregate", {"by": [1, 2]}, "each of the 225"),
        ("aggregate", {"weights": "x1"}, "must not be negative"),
        ("aggregate", {"weights": np.inf}, "finite"),
        ("aggregate", {"what": "outcome", "alpha": 1e-4}, "alpha"),
    ],
)
def test_bad_arguments_are_named(fit, method, options, said):
    with pytest.raises(ValueError, match=said):
        getattr(fit, method)(**options)


def test_a_few_huge_amounts_do_not_turn_a_tweedies_outcomes_to_zeros():
    rng = np.random.default_rng(0)
    y = rng.gamma(rng.poisson(1.3, 225)) * rng.lognormal(0, 1.3, 225)
    fit = multiscale_gwr("y ~ 1", STEP.assign(y=y), XY, family="tweedie", constant="Intercept")
    assert fit.probability(STEP[:1], above=0, what="outcome").item() == pytest.approx(
        np.mean(y > 0), abs=0.04
    )
    assert fit.sample(n=2000, what="outcome", seed=1).to_numpy().std() == pytest.approx(
        y.std(), 0.15
    )


def test_far_from_a_rough_surface_the_errors_are_of_the_maps_own_size():
    fit = multiscale_gwr("y ~ 1", STEP.eval("y = sin(9 * u) * cos(8 * v) + 0.02 * x2"), XY)
    with catch_warnings(action="ignore", category=GWSelectWarning):
        far = fit.at([(4, 4)]).bse["Intercept"].item()
    assert 1 < far / fit.params["Intercept"].std() < 2


@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
def test_one_huge_amount_does_not_inflate_the_total():
    rng = np.random.default_rng(1)
    y = rng.gamma(rng.poisson(1.3, 225)) * np.exp(STEP["u"])
    y[100] = 300
    fit = multiscale_gwr("y ~ x1", STEP.assign(y=y), XY, family="tweedie", power=1.8)
    assert fit.aggregate(how="sum")["estimate"].item() == pytest.approx(y.sum(), 0.1)
