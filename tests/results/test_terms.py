"""The terms of a prediction are x times its coefficients, and add up to the linear predictor."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rioxarray
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference.plain import XY, scattered

from gwselect import (
    AliasedTermWarning,
    GWSelectWarning,
    MissingDataWarning,
    gw_lasso,
    gw_ridge,
    gwr,
    load,
    multiscale_gwr,
    simulate,
    svcp,
)
from gwselect._cli import main

DATA = scattered(150)[0]
DATA["g"] = np.resize(list("abc"), len(DATA))
DATA["count"] = np.random.default_rng(0).poisson(DATA["a"] * np.exp(DATA["eta"] / 2))
OLD, NEW = DATA.iloc[20:], DATA.iloc[:20]
FLAT = {"bw": 10.0, "bw_type": "distance", "kernel": "boxcar", "penalty": "none"}
quiet = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")


def adds_up(fit, *rows, **options):
    terms = fit.predict(*rows, type="terms", **options)
    link = fit.predict(*rows, type="link", **options)
    assert terms.index.equals(link.index)
    assert terms.isna().eq(link.isna(), axis=0).all(axis=None)
    assert_allclose(terms.sum(axis=1, skipna=False), link, atol=1e-10)
    return terms


def test_a_flat_kernel_gives_the_terms_of_statsmodels():
    fit = gwr("count ~ x1 * g + offset(log(a))", OLD, XY, family="poisson", **FLAT)
    poisson, offset = sm.families.Poisson(), np.log(OLD["a"])
    b = smf.glm("count ~ x1 * g", OLD, family=poisson, offset=offset).fit().params
    expected = {
        "Intercept": b["Intercept"],
        "x1": b["x1"] * NEW["x1"],
        "g": [b.get(f"g[T.{level}]", 0) for level in NEW["g"]],
        "x1:g": [b.get(f"x1:g[T.{level}]", 0) for level in NEW["g"]] * NEW["x1"],
        "offset": np.log(NEW["a"]),
    }
    pd.testing.assert_frame_equal(adds_up(fit, NEW), pd.DataFrame(expected), atol=1e-6)


@quiet
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, {"bw": 60}),
        (gwr, {"bw": 80, "degree": 1, "constant": "g"}),
        (gw_ridge, {"bw": 60}),
        (gw_lasso, {"bw": 60, "shrinkage": "global"}),
        (multiscale_gwr, {}),
        (multiscale_gwr, {"pooling": False, "bw": [60] * 4}),
        (svcp, {"draws": 10, "warmup": 10, "chains": 1, "seed": 1}),
    ],
)
def test_every_model_multiplies_its_own_coefficients(model, options):
    fit = model("y ~ x1 + g", OLD, XY, **options)
    assert_allclose(adds_up(fit)["x1"], fit.params["x1"] * OLD["x1"])
    assert_allclose(adds_up(fit, NEW)["x1"], fit.at(NEW).params["x1"] * NEW["x1"])


def test_the_local_lasso_has_terms_at_its_own_rows_alone():
    fit = gw_lasso("y ~ x1 + x2", OLD, XY, bw=60, shrinkage="local")
    adds_up(fit)
    with pytest.raises(ValueError, match='shrinkage="global", or gwr'):
        fit.predict(NEW, type="terms")


@quiet
@pytest.mark.parametrize("formula", ["y ~ x1 + zone", "y ~ x1 * zone + step", "y ~ x1 + zone - 1"])
@pytest.mark.parametrize(
    "options", [{}, {"penalty": "none"}, {"constant": "x1"}, {"pooling": False}]
)
def test_locally_aliased_and_borrowed_effects_add_up(formula, options):
    data = DATA.assign(zone=np.array(list("abc"))[(3 * DATA["u"]).astype(int)])
    data["step"] = np.where(DATA["v"] > 0.5, 2.0, 5.0)
    if "pooling" in options:
        bw = [30] * gwr(formula, data, XY, **FLAT).params.shape[1]
        fit = multiscale_gwr(formula, data, XY, bw=bw, **options)
    else:
        fit = gwr(formula, data, XY, bw=30, **options)
    assert fit.params.isna().any(axis=None)
    moved = data.assign(zone=data["zone"].to_numpy()[::-1], step=3.0)
    for terms in adds_up(fit), adds_up(fit, moved):
        known = fit.params["x1"].notna()
        assert_allclose(terms["x1"][known], (fit.params["x1"] * data["x1"])[known], atol=1e-8)


def test_a_borrowed_effect_is_the_global_one_and_is_warned_of_once():
    data = DATA.assign(east=(DATA["u"] > 0.8) * 1.0)
    with pytest.warns(AliasedTermWarning):
        fit = gwr("y ~ x1 + east", data, XY, bw=30, penalty="none")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GWSelectWarning)
        terms = fit.predict({"u": 0.1, "v": 0.5, "x1": 1, "east": 1}, type="terms")
    assert len(caught) == 1
    assert_allclose(terms["east"], smf.ols("y ~ x1 + east", data).fit().params["east"])


def test_a_term_that_is_aliased_everywhere_is_zero():
    with pytest.warns(AliasedTermWarning):
        fit = gwr("y ~ x1 + I(2 * x1) + x2", OLD, XY, bw=60)
    terms = adds_up(fit, NEW)
    assert (terms.pop("I(2 * x1)") == 0).all()
    assert_allclose(terms, gwr("y ~ x1 + x2", OLD, XY, bw=60).predict(NEW, type="terms"))


def test_rows_without_a_prediction_are_all_nan():
    fit = gwr("y ~ x1", OLD, XY, bw=0.4, bw_type="distance", offset="a")
    with pytest.warns(GWSelectWarning):
        rows = NEW.iloc[:3].assign(x1=[1, np.nan, 1], u=[0.5, 0.5, 9])
        assert adds_up(fit, rows)["offset"].isna().tolist() == [False, True, True]
    with pytest.warns(MissingDataWarning):
        assert list(adds_up(fit, NEW.assign(x1=np.nan))) == ["Intercept", "x1", "offset"]


def test_the_offset_has_a_column_whenever_there_is_one():
    data = OLD.assign(one=1.0, offset=OLD["x2"])
    assert "offset" in adds_up(gwr("y ~ x1", data, XY, bw=60), NEW, offset="a")
    assert "offset" in adds_up(gwr("y ~ offset(log(one))", data, XY, bw=60), NEW.assign(one=2))
    both = gwr("y ~ offset", data, XY, bw=60, offset="a")
    assert list(adds_up(both)) == ["Intercept", "offset", "offset_"]


def test_terms_have_no_intervals():
    with pytest.raises(ValueError, match=r"use effect\(\)"):
        gwr("y ~ x1", OLD, XY, bw=60).predict(type="terms", interval="confidence")


def test_rasters_and_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = simulate(size=12, seed=1).rename(columns={"y": "z", "u": "x", "v": "y"})
    raster = table.set_index(["y", "x"])[["z", "x1"]].to_xarray().rio.write_crs(32633)
    fit = gwr("z ~ x1 + x", table, ("x", "y"), bw=80, penalty="none")
    fit.save("fit.gws")
    expected = load("fit.gws").predict(table, type="terms")
    assert_allclose(expected, fit.predict(type="terms"), atol=1e-10)
    expected = expected.set_index([table["y"], table["x"]]).sort_index()

    found = fit.predict(raster, type="terms")
    assert list(found) == ["Intercept", "x1", "term_x"]
    assert_allclose(found.to_dataframe(["y", "x"])[list(found)], expected, atol=1e-10)
    own = gwr("z ~ x1", raster, bw=80)
    assert_allclose(own.predict(type="terms").to_array().sum("variable"), own.predict())

    table.to_csv("rows.csv", index=False)
    assert main(["predict", "fit.gws", "rows.csv", "--type", "terms", "--out", "out.csv"]) == 0
    written = pd.read_csv("out.csv").set_index(["y", "x"]).sort_index()
    assert_allclose(written[["term_Intercept", "term_x1", "term_x"]], expected, atol=1e-10)
    raster["x1"].rio.to_raster("x1.tif")
    assert main(["predict", "fit.gws", "x1.tif", "--type", "terms", "--out", "out.tif"]) == 0
    with rioxarray.open_rasterio("out.tif") as bands:
        assert bands.long_name == ("term_Intercept", "term_x1", "term_x")
        assert_allclose(bands.sortby("y").to_numpy().reshape(3, -1).T, expected, atol=1e-5)
