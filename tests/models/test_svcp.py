"""`svcp` reads like the other results."""

import arviz
import numpy as np
import pandas as pd
import pytest
from reference.plain import XY, scattered

from gwselect import ConvergenceWarning, SparseNeighborhoodWarning, svcp

pytestmark = pytest.mark.slow

DATA = scattered(80, noise=0.3)[0].sample(frac=1, random_state=0)
DATA.iloc[:6, DATA.columns.get_indexer(XY)] = 0.5
FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="module")
def fit():
    return svcp(FORMULA, DATA, XY, seed=1)


def test_tables_summarise_the_draws_under_the_user_s_labels(fit):
    draws = fit.to_arviz().posterior["beta"]
    assert draws["location"].to_numpy().tolist() == DATA.index.tolist()
    over = ("chain", "draw")
    assert (np.abs(fit.params - draws.mean(over).to_numpy()) / fit.bse).max(axis=None) < 0.25
    np.testing.assert_allclose(fit.bse, draws.std(over), 0.15)
    lower = fit.conf_int(0.2).xs("lower", axis=1, level=1).to_numpy()
    np.testing.assert_allclose((draws.to_numpy() < lower).mean(axis=(0, 1)), 0.1, atol=0.05)


def test_the_surface_is_recovered_and_repeated_places_share_it(fit):
    truth = np.clip(3 * DATA["u"] - 1, 0, 1)
    assert np.corrcoef(fit.params["x1"], truth)[0, 1] > 0.85
    np.testing.assert_allclose(fit.params[:6].std(), 0, atol=1e-9)


def test_prediction_is_the_kriged_coefficients_times_the_predictors(fit):
    new = DATA[:7].assign(u=np.linspace(0, 1, 7))
    local = fit.at(new[list(XY)])
    design = new[["x1", "x2"]].assign(Intercept=1)
    np.testing.assert_allclose(fit.predict(new), (local.params * design).sum(axis=1))
    np.testing.assert_allclose(fit.predict(DATA), fit.fittedvalues)
    with pytest.warns(SparseNeighborhoodWarning, match="far outside"):
        assert (fit.at([(50, 50)]).bse.iloc[0] > fit.bse.median()).all()


def test_the_summary_gives_arviz_s_diagnostics(fit):
    phi = fit.to_arviz().posterior["phi"].to_numpy()
    row = fit.summary().tables["The process"].loc["phi", ["R-hat", "ESS"]]
    assert row.tolist() == pytest.approx([arviz.rhat(phi), arviz.ess(phi)], 1e-8)


def test_arviz_summarises_the_draws_by_term(fit):
    table = arviz.summary(fit.to_arviz(), var_names=["mean", "tau2"], kind="stats", round_to="none")
    assert list(table.index) == ["mean[Intercept]", "mean[x1]", "mean[x2]", "tau2"]
    ours = fit.hyperparameters.loc[["mean Intercept", "mean x1", "mean x2", "tau2"], "mean"]
    np.testing.assert_allclose(table["mean"], ours, rtol=1e-12)


def test_short_chains_get_a_warning_and_a_note():
    with pytest.warns(ConvergenceWarning, match="have not mixed"):
        short = svcp(FORMULA, DATA, XY, draws=20, warmup=10, seed=1)
    assert "have not mixed" in str(short.summary())


def test_too_many_rows_are_refused_with_a_pointer():
    with pytest.raises(ValueError, match=r"1,500.*gwr"):
        svcp(FORMULA, scattered(1501)[0], XY)


def test_a_chain_without_draws_is_refused():
    with pytest.raises(ValueError, match="draws must be"):
        svcp(FORMULA, DATA, XY, draws=0)


@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
def test_priors_that_name_their_terms_are_matched_by_name():
    def params(**priors):
        return svcp(FORMULA, DATA, XY, draws=20, warmup=10, seed=1, priors=priors).params

    terms, mean, sd = ["Intercept", "x1", "x2"], [0, 5, -5], [9, 0.1, 0.2]
    scale = np.array([[1, 0.1, 0], [0.1, 2, 0.3], [0, 0.3, 3]])
    named = {
        "mean": pd.Series(mean, terms)[::-1],
        "mean_sd": dict(zip(terms[::-1], sd[::-1], strict=True)),
        "T_scale": pd.DataFrame(scale, terms, terms).iloc[[1, 2, 0], [2, 0, 1]],
    }
    pd.testing.assert_frame_equal(params(**named), params(mean=mean, mean_sd=sd, T_scale=scale))
    with pytest.raises(ValueError, match=r"must name each once: Intercept, x1, x2. It has a, x1"):
        params(mean=pd.Series(mean, ["a", "x1", "x2"]))
