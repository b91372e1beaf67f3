"""What users of R and statsmodels reach for is there, or a message names our way."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, scattered

from gwselect import (
    GWSelectWarning,
    SparseNeighborhoodWarning,
    datasets,
    gw_ridge,
    gwr,
    multiscale_gwr,
    plot_comparison,
    svcp,
)

DATA, FORMULA, _ = scattered()


@pytest.fixture(scope="module")
def fit():
    return gwr(FORMULA, DATA, XY, bw=80)


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_standardized_coefficients_are_those_of_standardized_predictors(model):
    data = DATA.assign(x1=1000 + 50 * DATA["x1"], x2=-3 + 0.01 * DATA["x2"])
    options = {"bw": 70 if model is gwr else [70] * 3}
    raw, scaled = (
        model(f, data, XY, **options) for f in ("y ~ x1 + x2", "y ~ scale(x1) + scale(x2)")
    )
    assert_allclose(raw.params_standardized, scaled.params, atol=1e-7)
    assert_allclose(
        raw.at([(0.3, 0.4)]).params_standardized, scaled.at([(0.3, 0.4)]).params, atol=1e-7
    )


def test_the_summary_s_tables_are_numbers(fit):
    table = fit.summary().to_frame()
    assert_allclose(table.iloc[:, :5], fit.params.quantile(np.linspace(0, 1, 5)).T, 1e-12)
    assert_allclose(
        table[["Global", "Selected"]].T, [fit.global_params, fit.selected.mean()], 1e-12
    )
    assert fit.summary().to_frame("Fit").loc["AICc", "Local"] == fit.aicc
    scales = (other := multiscale_gwr(FORMULA, DATA, XY)).summary().tables["Scales"]
    assert_allclose(scales["Parameters"], other.scales["enp"])
    assert scales["Verdict"].equals(other.scales["verdict"]) and scales["Bandwidth"].dtype == float
    assert pickle.loads(pickle.dumps(fit)).summary().to_frame().equals(table)
    with pytest.raises(ValueError, match="'Local coefficients', 'Fit'"):
        fit.summary().to_frame("fit")


@pytest.mark.parametrize("model", [gwr, multiscale_gwr, gw_ridge, svcp])
@pytest.mark.parametrize(
    ("keyword", "way"),
    [
        ("subset", "data.query"),
        ("cov_type", "groups="),
        ("na.action", "dropped"),
        ("select", "selected by default"),
        ("method", "uses REML"),
        ("longlt", "'longlat'"),
    ],
)
def test_a_foreign_keyword_gets_our_way(model, keyword, way):
    with pytest.raises(
        ValueError, match=f"{model.__name__}.. has no keyword '{keyword}'.*{way}"
    ) as caught:
        model(FORMULA, DATA, XY, **{keyword: 1})
    assert isinstance(caught.value, TypeError)


def test_plot_effect_and_family_name_what_there_is(fit):
    with pytest.raises(ValueError, match=r"no keyword 'exp'.*effect\(\)"):
        fit.plot_effect("x1", exp=True)
    with pytest.raises(ValueError, match=r"'negbin'.*'quasipoisson'; got 'nb'"):
        gwr(FORMULA, DATA, XY, family="nb")


def test_so_do_the_habits_of_a_fit(fit):
    calls = {
        r'plot\("x1"\)': lambda: fit.plot(column="x1"),
        "limits=": lambda: plot_comparison({"a": fit}, "x1", vmin=0),
        "1 - level": lambda: fit.predict(DATA, level=0.9),
        "robust": lambda: fit.conf_int(cov_type="HC3"),
    }
    for way, call in calls.items():
        with pytest.raises(ValueError, match=way):
            call()
    for name, way in {
        "get_prediction": "interval=",
        "coef_": "params",
        "parms": "'params'",
    }.items():
        with pytest.raises(AttributeError, match=way):
            getattr(fit, name)


@pytest.mark.filterwarnings("ignore:The chains")
def test_a_model_without_a_likelihood_says_why():
    counts = DATA.assign(y=np.exp(DATA["y"]).round())
    with pytest.warns(GWSelectWarning, match="no likelihood"):
        assert np.isnan(gwr(FORMULA, counts, XY, family="quasipoisson", bw=100).aic)
    posterior = svcp("y ~ 1", DATA[:30], XY, draws=10, warmup=10, seed=0)
    with pytest.raises(AttributeError, match=r"Use compare\(\)"):
        _ = posterior.aic
    assert posterior.summary().to_frame().loc["Intercept", "Max."] == posterior.params.max().item()


def test_one_new_row_may_be_a_series_or_a_dict_of_values():
    data = datasets.load_georgia().assign(kind=lambda d: np.where(d["PctRural"] > 70, "a", "b"))
    fit = gwr("PctPov ~ PctBlack + kind", data, ("X", "Y"), bw=100)
    assert fit.predict(data.iloc[7]).to_dict() == pytest.approx({7: fit.fittedvalues[7]})
    assert fit.predict(data.iloc[7].to_dict()).tolist() == pytest.approx([fit.fittedvalues[7]])


def test_other_names_for_longitude_and_latitude_are_suggested():
    data = datasets.load_georgia()
    fit = gwr("PctPov ~ PctBlack", data, ("Longitud", "Latitude"), bw=100)
    with pytest.raises(ValueError, match=r"Did you mean coords=\('lon', 'lat'\)"):
        fit.predict(data.rename(columns={"Longitud": "lon", "Latitude": "lat"}))


def test_another_city_is_outside_the_data():
    data = datasets.load_georgia()
    fit = gwr("PctPov ~ PctBlack", data, ("Longitud", "Latitude"), bw=100)
    with pytest.warns(SparseNeighborhoodWarning, match="far outside the data"):
        fit.predict({"PctBlack": 30, "Longitud": -90.1, "Latitude": 30.0})  # New Orleans.
