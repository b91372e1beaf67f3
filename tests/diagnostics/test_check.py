"""check() finds each look-alike, names it, and leaves sound models alone."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from reference.panels import panel
from reference.plain import XY, outside_file
from scipy.spatial.distance import cdist
from scipy.stats import norm, poisson

from gwselect import GWSelectWarning, gw_lasso, gw_ridge, gwr, load, multiscale_gwr

FORMULA, N = "y ~ a + b + c", 400
CURVED = "ignore:The effect of .* is curved"


def draw(seed=0, n=N):
    """a and c are partly smooth over the map; the slope of a truly rises eastward."""
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    fields = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.25)) @ rng.normal(size=(n, 2))
    a, c = (fields - fields.mean(axis=0) + 0.5 * rng.normal(size=(n, 2))).T
    data = pd.DataFrame(places, columns=list(XY)).assign(a=a, b=rng.normal(size=n), c=c)
    return data.assign(e=0.5 * rng.normal(size=n)).eval("y = (0.5 + u) * a + 0.5 * b + e")


DATA = draw()
RNG = np.random.default_rng(1)
MEAN = np.exp(1.6 + 0.3 * DATA["a"])
COUNTS, OVER = RNG.poisson(MEAN), RNG.negative_binomial(2, 2 / (2 + MEAN))
KEPT = RNG.random(N) > 0.2


def flagged(fit):
    table = fit.check().to_frame()
    return table[table["flagged"]]


@pytest.fixture(params=[gwr, multiscale_gwr], ids=lambda model: model.__name__)
def model(request):
    return request.param


@pytest.mark.filterwarnings(CURVED)
@pytest.mark.parametrize(
    ("change", "family", "kind", "term", "advice"),
    [
        ({"y": DATA.eval("2 * tanh(a) + e")}, "gaussian", "curve", "a", "s(a)"),
        ({"y": DATA.eval("b + 0.5 * b * c + e")}, "gaussian", "interaction", "b:c", "b:c"),
        ({"y": DATA["y"] + 5 * (DATA.index < 5)}, "gaussian", "outliers", "", 'family="t"'),
        ({"y": np.exp(DATA["y"] / 3 + DATA["e"])}, "gaussian", "skew", "", 'family="gamma"'),
        ({"y": DATA["y"] + np.exp(DATA["e"]) * 2 - 9}, "gaussian", "skew", "", "Transform"),
        ({"y": OVER}, "poisson", "dispersion", "", 'family="negbin"'),
        ({"y": np.where(DATA.index < 3, 70, COUNTS)}, "poisson", "outliers", "", "without them"),
        ({"y": COUNTS * KEPT}, "negbin", "zeros", "", 'family="tweedie"'),
        ({"c": DATA.eval("u * u + v")}, "gaussian", "confounding", "c", "association"),
        ({"c": DATA.eval("b + c / 20")}, "gaussian", "collinearity", "b|c", "collinearity()"),
    ],
)
def test_each_fault_is_the_first_finding(model, change, family, kind, term, advice):
    bw = {"bw": 150} if model is gwr and family != "gaussian" else {}
    fit = model(FORMULA, DATA.assign(**change), XY, family=family, **bw)
    first = flagged(fit).iloc[0]
    assert first["kind"] == kind and re.fullmatch(term, first["term"]) and advice in first["advice"]
    assert " ".join(repr(fit.check()).split()).count(f"1. {first['evidence']} -> ") == 1


def test_sound_models_with_true_variation_pass():
    tables = [gwr(FORMULA, draw(seed, 300), XY, bw=80).check().to_frame() for seed in range(30)]
    assert sum(table["flagged"].any() for table in tables) <= 3
    # The tests are not merely timid: their corrected p-values are small about as often as is due.
    least = [table.groupby("kind")["pvalue"].min()[["curve", "interaction"]] for table in tables]
    assert 0.15 < np.mean(np.array(least) < 0.4) < 0.5
    assert (tables[0].loc[~tables[0]["flagged"], "advice"] == "").all()


def test_the_advice_clears_the_finding():
    data = DATA.eval("y = 2 * tanh(a) + b + 0.5 * b * c + e")
    with pytest.warns(GWSelectWarning, match=r"a is curved.*slope of a.*Write s\(a\)") as caught:
        plain = multiscale_gwr(FORMULA, data, XY)
    assert len(caught) == 1 and plain.scales.loc["a", "verdict"] == "varying"
    assert set(flagged(plain)["term"]) == {"a", "b:c"}
    mended = multiscale_gwr("y ~ s(a) + b + c + b:c", data, XY)
    assert flagged(mended).empty and "no findings" in repr(mended.check())
    assert flagged(gwr("y ~ ns(a, 3) + b + c + b:c", data, XY)).empty


def test_gwr_warns_when_its_test_calls_a_curve_varying():
    fit = gwr("y ~ a", DATA.eval("y = a**2 + e"), XY)
    with pytest.warns(GWSelectWarning, match="The effect of a is curved"):
        assert fit.variation_test(39, seed=1).loc["a", "pvalue"] < 0.05


def test_a_curve_is_not_taken_for_the_product_of_correlated_predictors():
    data = DATA.eval("c = a + c / 3").eval("y = a**2 / 2 + e")
    found = flagged(gwr(FORMULA, data, XY))
    assert found["term"].iloc[0] == "a" and "interaction" not in set(found["kind"])


def test_a_slope_and_a_predictor_that_share_a_trend_are_no_interaction():
    pvalues = []
    for seed in range(12):
        data = draw(seed, 300).eval("c = 2 * u + c / 3").eval("y = 4 * u * b + e")
        table = gwr("y ~ b + c", data, XY, bw=60).check().to_frame()
        pvalues.append(table.set_index("kind").loc["interaction", "pvalue"])
    assert min(pvalues) > 0.02 and np.median(pvalues) > 0.25


def test_a_slope_that_differs_between_a_factors_levels():
    data = DATA.assign(g=np.array(list("pqr"))[np.arange(N) % 3])
    data["y"] += (data["g"] == "q") * data["b"]
    fit = gwr("y ~ a + b + g", data, XY, bw=150)
    assert flagged(fit)["evidence"].iloc[0].startswith("The slope of b differs by g")
    levels, slopes = fit.check().plot().axes[4].lines[1].get_data()
    assert levels.tolist() == [0, 1] and slopes == pytest.approx([0.5, 1.5], abs=0.15)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("soil depth", DATA["c"]),
        ("a-b", DATA["c"]),
        ("k", DATA.index % 3 - 1),
        ("mostly.zero", DATA["c"].clip(0.5) - 0.5),
    ],
)
def test_advice_can_be_typed_as_it_stands(name, values):
    data = DATA.assign(y=DATA["y"] + 2 * np.asarray(values) ** 2, **{name: values})
    advice = flagged(gwr(f"y ~ a + b + `{name}`", data, XY, bw=200))["advice"].iloc[0]
    here, pooled = re.fullmatch(
        r"Write (.*) in place .*better, (.*) in multiscale_gwr.", advice
    ).groups()
    for fit in (
        gwr(f"y ~ a + b + {here}", data, XY, bw=200),
        multiscale_gwr(f"y ~ a + b + {pooled}", data, XY),
    ):
        assert fit.resid.std() < 0.6 and not {"curve", "collinearity"} & set(flagged(fit)["kind"])


def test_the_summary_has_the_same_findings_worst_first():
    data = DATA.eval("y = b + 0.8 * b * c + e").assign(d=DATA.eval("u * u + v"))
    fit = gwr("y ~ d + b + c", data, XY)
    found = flagged(fit)
    assert found["kind"].iloc[[0, -1]].tolist() == ["interaction", "confounding"]
    notes = fit.summary()._notes
    assert notes[: len(found)] == (found["evidence"] + " " + found["advice"]).tolist()
    assert "optimistic" in notes[-1]
    assert "<li>The slope of b changes with c" in fit.check()._repr_html_()


def test_residual_correlation_is_morans():
    wave = 0.7 * np.sin(25 * DATA["u"]) * np.sin(25 * DATA["v"])
    fit = gwr(FORMULA, DATA.assign(y=DATA["y"] + wave), XY, bw=150)
    (row,) = flagged(fit).query("kind == 'autocorrelation'").itertuples()
    assert row.pvalue == pytest.approx(fit.moran()["pvalue"] / 2) and "multiscale_gwr" in row.advice


def test_the_expected_zeros_are_the_poissons():
    fit = gwr("y ~ a", DATA.assign(y=COUNTS // 3 * KEPT), XY, family="poisson", bw=200)
    means = np.sqrt(fit.fittedvalues * (fit.fittedvalues + fit.resid - fit.cv_resid))
    zero, observed = poisson.pmf(0, means), np.sum(COUNTS // 3 * KEPT == 0)
    row = fit.check().to_frame().set_index("kind").loc["zeros"]
    assert f"{observed} counts are 0, where the model expects {zero.sum():.0f}" in row["evidence"]
    z = (observed - zero.sum()) / np.sqrt(zero @ (1 - zero) + 1)
    assert row["pvalue"] == pytest.approx(norm.sf(z))


def test_a_pile_of_zeros_under_normal_errors():
    found = flagged(gwr(FORMULA, DATA.assign(y=DATA["y"].clip(0)), XY, bw=150)).set_index("kind")
    assert "tweedie" in found.loc["zeros", "advice"]


def test_repeated_sites_are_found_and_groups_mend_them():
    data = panel(sites=80, visits=5)
    with pytest.warns(GWSelectWarning, match="repeat"):
        assert flagged(gwr("y ~ x1 + x2 + x3", data, XY))["kind"].iloc[0] == "repeated_sites"
    assert flagged(gwr("y ~ x1 + x2 + x3", data, XY, groups="site")).empty


def test_a_slope_that_changes_over_time_is_no_finding_and_a_curve_still_is():
    data, options = panel(sites=60, visits=8, lasting=0, change=1), {"time": "t", "bw": 200}
    data["x3"] += data["t"] / 4
    assert flagged(gwr("y ~ x1 + x2 + x3", data, XY, bw_time=2, **options)).empty
    curved = gwr("y ~ x1 + x2 + x3", data.eval("y = y + x2**2 / 3"), XY, bw_time=2, **options)
    assert flagged(curved)["term"].iloc[0] == "x2"


def test_neither_units_nor_order_nor_a_turn_of_the_map_changes_a_test():
    data = DATA.eval("y = y + 0.1 * a**2 + 0.1 * b * c")
    turned = 4e6 + 1e3 * (data["u"] + 1j * data["v"]).to_numpy() * np.exp(0.7j)
    other = data.assign(u=turned.real, v=turned.imag, a=1e9 * data["a"], b=3 - data["b"])
    fits = (
        gwr(FORMULA, data, XY, bw=90),
        gwr("y ~ c + b + a", other.eval("y = 1e6 + 9 * y")[::-1], XY, bw=90),
    )
    one, two = (
        fit.check().to_frame().query("kind in ('curve', 'interaction')")["pvalue"] for fit in fits
    )
    assert one.min() < 0.5
    np.testing.assert_allclose(np.sort(one), np.sort(two), 1e-4)


@pytest.mark.filterwarnings(CURVED)
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (gwr, {"constant": "b", "degree": 1, "weights": 1 + DATA["u"]}),
        (gwr, {"coords": None, "distances": cdist(DATA[list(XY)], DATA[list(XY)])}),
        (gwr, {"longlat": True, "family": "t", "offset": "c"}),
        (gw_ridge, {}),
        (gw_lasso, {"shrinkage": "local"}),
        (multiscale_gwr, {"pooling": False, "penalty": "none", "bw": [200, 60, 400, 400]}),
    ],
)
def test_every_model_with_bandwidths_has_it(model, options, tmp_path):
    options = {"coords": XY, "bw": 100} | options
    fit = model(FORMULA, DATA.eval("y = y + 0.4 * a**2"), **options)
    assert flagged(fit)["term"].iloc[0] == "a"
    assert len(fit.check().plot().axes) == 5 + (options["coords"] is not None)
    fit.save(tmp_path / "fit.gws")
    for other in load(tmp_path / "fit.gws"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(other.check().to_frame(), fit.check().to_frame(), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ 1", DATA),
        ("y ~ a - 1", DATA),
        (FORMULA, DATA[:14]),
        (FORMULA, DATA.eval("y = 1 + 2 * a")),
        ("y ~ I(a > 0)", DATA),
    ],
    ids=["a mean", "no intercept", "few rows", "an exact fit", "a dummy"],
)
def test_awkward_fits_get_a_report_and_a_page(model, formula, data):
    found = model(formula, data[:150], XY).check()
    table = found.to_frame()
    assert table["flagged"].dtype == bool and table["pvalue"].dropna().between(0, 1).all()
    assert not table.query("kind in ('curve', 'interaction')")["flagged"].any()
    assert len(found.plot().axes) >= 4 and max(map(len, repr(found).splitlines())) <= 80


def test_one_finding_names_all_the_outliers():
    data = DATA.assign(y=DATA["y"] + 15 * (DATA.index < 2))
    (text,) = flagged(gwr(FORMULA, data, XY, bw=100)).query("kind == 'outliers'")["evidence"]
    assert "alone makes up" in text and "2 of 400 rows" in text


def test_the_page_marks_what_was_found():
    data = DATA.eval("y = y + 0.4 * a**2").set_axis([f"row{i}" for i in range(N)])
    data.loc["row7", "y"] += 6
    axes = gwr(FORMULA, data, XY, bw=100).check().plot().axes
    assert "row7" in axes[0].texts[0].get_text()
    red = [axis.get_title() for axis in axes if axis.title.get_color() == "#b2182b"]
    assert "A curve in a? p < 0.001" in red and not any("interaction" in each for each in red)
    # The line is the square, less its linear part.
    x, y = max(axes[3].lines, key=lambda line: len(line.get_xdata())).get_data()
    assert np.polyfit(x, y, 2)[0] == pytest.approx(0.4, abs=0.08)


def test_tree_heights_are_curved_in_their_girth():
    data = pd.read_csv(outside_file("varied/wef.csv"))
    with pytest.warns(GWSelectWarning, match=r"Write s\(dbh\)"):
        multiscale_gwr("height ~ dbh + elev", data, ("x", "y"))


def test_the_census_has_residual_correlation_under_one_bandwidth():
    data = pd.read_csv(outside_file("benchmark/census.csv"))
    formula = "logitpov ~ pag + pex + pman + pserve + pfire + potprof + pwh + pblk + phisp + metro"
    notes = " ".join(gwr(formula, data, ("x", "y"), longlat=False).summary()._notes)
    assert re.search(
        r"positively correlated \(Moran's I 0.1\d, z = [67].*Use multiscale_gwr", notes
    )
