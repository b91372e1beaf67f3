"""No-data codes, and weights or responses that a model would misread."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, scattered, words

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
from gwselect._data.no_data import suspect_values

N = 200
DATA, FORMULA, _ = scattered(N, p=2)
rng = np.random.default_rng(1)
DATA = DATA.set_axis(DATA.index + 1000).assign(
    null=rng.normal(size=N),
    exposure=rng.uniform(2e3, 2e4, N),
    survey=rng.lognormal(7, 0.3, N),
    yes=lambda d: rng.binomial(1, 1 / (1 + np.exp(-1.5 * d["x2"]))),
    wins=lambda d: rng.binomial(20, 1 / (1 + np.exp(-d["x2"]))),
    count=lambda d: rng.poisson(d["exposure"] * 1e-3 * np.exp(0.5 * d["x2"])),
    rate=lambda d: d["count"] / d["exposure"],
)
fit = partial(gwr, coords=XY, bw=150)


def spoilt(column, value, rows=1):
    data = DATA.copy()
    data.loc[1007 : 1006 + rows, column] = value
    return data


def notes(result):
    return " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("rows", [1, 120])
@pytest.mark.parametrize(
    "code", [-9999, -999, -99.99, 9999, 99999, -32768, 65535, -3.4e38, 9.97e36, -1.797e308, 123456]
)
@pytest.mark.parametrize("column", ["y", "x1", "a", "null", "v"])
def test_a_code_is_named_before_anything_fails(column, code, rows):
    # Our warnings are errors here, so this is the first thing that is said.
    with pytest.raises(GWSelectWarning, match=f"row 1007 .{rows} of 200 rows.*NaN") as caught:
        fit("y ~ I(x1/1000)", spoilt(column, code, rows), weights="a", offset="null", longlat=True)
    assert f"{column} has {code:.10g} " in str(caught.value).replace("'", "")


@pytest.mark.parametrize("model", [gw_ridge, gw_lasso, multiscale_gwr, svcp])
def test_every_model_looks_for_codes(model):
    with pytest.raises(GWSelectWarning, match="'x1' has -9999"):
        model(FORMULA, spoilt("x1", -9999), XY)


def test_one_warning_and_a_note_that_is_saved(tmp_path):
    with pytest.warns(GWSelectWarning, match="'y' has -999 .*'x1' has 9999 ") as caught:
        result = fit(FORMULA, spoilt("y", -999).assign(x1=spoilt("x1", 9999)["x1"]))
    assert len(caught) == 1
    result.save(tmp_path / "fit.gws")
    assert "'y' has -999 in row 1007" in notes(load(tmp_path / "fit.gws"))


@pytest.mark.parametrize("column", ["y", "x1", "u"])
def test_a_value_whose_square_overflows_is_refused(column):
    message = rf"{column}'? is too large.*row 1007 has -1.797e\+308"
    with pytest.warns(GWSelectWarning), pytest.raises(ValueError, match=message):
        fit(FORMULA, spoilt(column, -1.797e308))


def test_a_code_in_a_new_row():
    with pytest.warns(GWSelectWarning, match="'x2' has -9999 in row 1007 .1 of 1 rows"):
        fit(FORMULA, DATA).predict(spoilt("x2", -9999).loc[[1007]])


def test_codes_that_were_dealt_with_are_quiet():
    data = spoilt("x1", -9999).assign(k=[1, 2, 3, -9999] * 50)
    assert fit("y ~ ifelse(x1 == -9999, 0, x1) + factor(k)", data).nobs == N
    with pytest.warns(MissingDataWarning):
        assert fit(FORMULA, data, weights=data["x1"] > -9999).nobs == N - 1


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (rng.lognormal(11, 0.4, N), [-9999, -999]),
        (rng.uniform(-30, 4000, N), [-9999]),
        (rng.integers(18, 90, N), [998, 999]),
        (rng.integers(0, 2, N), [-9999, 9999]),
        (rng.integers(0, 2, N), [-3.4e38]),
        (rng.normal(size=N), [float(np.float32(-999.9)), 1e20]),
    ],
)
def test_codes_among_other_kinds_of_values(values, codes):
    assert sorted(suspect_values(np.append(values, codes).astype(float))) == codes


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(0, 2.5, N),
        lambda rng: np.floor(rng.pareto(1.1, N)),
        lambda rng: rng.lognormal(8, 1, N) * (rng.random(N) < 0.03),
        lambda rng: np.arange(N) == 3,
        lambda rng: np.append(rng.uniform(2e4, 6e4, N), 99999),
        lambda rng: np.append(rng.uniform(2e5, 3e5, N), 99999),
        lambda rng: np.append(rng.integers(18, 90, N), [99] * 5),
        lambda rng: np.append(rng.normal(0, 500, N), -999),
    ],
)
def test_ordinary_skewed_data_is_quiet(draw):
    for seed in range(30):
        assert not suspect_values(draw(np.random.default_rng(seed)).astype(float)).size


@pytest.mark.parametrize(
    ("response", "family", "reading"),
    [
        ("yes", "binomial", "trials"),
        ("count", "poisson", "repeats"),
        ("count", "negbin", "repeats"),
    ],
)
@pytest.mark.parametrize("weights", [np.full(N, 1000), DATA["survey"], np.full(N, 1 / N)])
@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
def test_survey_weights_and_their_remedies(response, family, reading, weights):
    offset = np.log(DATA["exposure"]) if response == "count" else None
    model = partial(fit, f"{response} ~ x2 + null", DATA, family=family, offset=offset)
    with pytest.warns(GWSelectWarning, match=f"read as numbers of {reading}.*quasi=True"):
        assert "survey or importance" in notes(model(weights=weights))
    for mended in model(weights=weights / weights.mean()), model(weights=weights, quasi=True):
        assert mended.selected["x2"].all() and mended.significant()["null"].mean() < 0.05
        assert "survey or importance" not in notes(mended)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_rates_and_their_remedies(family):
    model = partial(fit, data=DATA, family=family)
    with pytest.warns(GWSelectWarning, match=r"rate is not whole.*offset\(log"):
        assert "read as counts" in notes(model("rate ~ x2"))
    for mended in model("count ~ x2 + offset(log(exposure))"), model("rate ~ x2", quasi=True):
        assert_allclose(mended.params["x2"], 0.5, atol=0.12)


def test_trials_and_exposures_are_quiet():
    counts = fit("count ~ x2 + offset(log(exposure))", DATA, family="poisson", penalty="none")
    for rate in "rate", "round(rate, 5)":
        rates = fit(f"{rate} ~ x2", DATA, family="poisson", weights="exposure", penalty="none")
        assert_allclose(rates.params, counts.params, atol=5e-3)
    shares = fit("I(wins/20) ~ x2", DATA, family="binomial", weights=np.full(N, 20))
    assert_allclose(
        shares.params, fit("cbind(wins, 20 - wins) ~ x2", DATA, family="binomial").params
    )
    assert fit("cbind(5*yes, 5 - 5*yes) ~ x2", DATA, family="binomial").nobs == N


@pytest.mark.parametrize("model", [fit, partial(multiscale_gwr, coords=XY)])
@pytest.mark.parametrize(
    "levels",
    [
        ("Present", "absent"),
        ("Yes", "no"),
        ("case", "control"),
        ("treated", "untreated"),
        ("infected", "not infected"),
        ("Ja", "Nein"),
    ],
)
def test_an_event_that_is_plainly_the_negative_level(model, levels):
    data = DATA.assign(seen=np.where(DATA["yes"], *levels))
    with pytest.warns(GWSelectWarning, match=f"probability of '{levels[1]}'"):
        found = model("seen ~ x2", data, family="binomial")
    chosen = model(f"I(seen == '{levels[0]}') ~ x2", data, family="binomial")
    assert_allclose(found.params, -chosen.params, atol=1e-5)
    assert (chosen.params["x2"] > 0).all()


@pytest.mark.parametrize("levels", [("present", "absent"), ("dead", "alive"), ("oak", "beech")])
def test_the_summary_names_the_event(levels, tmp_path):
    data = DATA.assign(seen=np.where(DATA["yes"], *levels))
    fit("seen ~ x2", data, family="binomial").save(tmp_path / "fit.gws")
    assert f"'{levels[0]}', against '{levels[1]}'" in words(load(tmp_path / "fit.gws"))


@pytest.mark.filterwarnings("ignore::gwselect.ConvergenceWarning")
@pytest.mark.parametrize("family", ["poisson", "negbin", "tweedie"])
@pytest.mark.parametrize("largest", [4, 60])
def test_an_offset_that_was_not_logged(family, largest):
    e = np.random.default_rng(0).uniform(largest / 60, largest, N)
    counts = np.random.default_rng(1).poisson(e * np.exp(1 + 0.4 * DATA["x2"]))
    data, options = DATA.assign(e=e, y=counts, given=np.log(60 * e)), {"family": family}
    for name, formula, offset in [
        ("offset column 'e'", "y ~ x2", "e"),
        (r"offset\(e\)", "y ~ x2 + offset(e) + offset(log(exposure) / 99)", None),
        ("offset", "y ~ x2", e),
    ]:
        with pytest.warns(GWSelectWarning) as caught:
            fit(formula, data, offset=offset, **options)
        assert any(re.match(f"The {name} looks like an exposure", str(w.message)) for w in caught)
    assert_allclose(fit("y ~ x2", data, offset="given", **options).params["x2"], 0.4, atol=0.12)
