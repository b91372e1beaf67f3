"""Formulas as R users type them give the design that R would."""

import numpy as np
import pandas as pd
import pytest
from plain import XY, kernel_weights, scattered

from gwselect import GWSelectWarning, MissingDataWarning, gwr

DATA = scattered(90)[0].drop(columns=["eta", "x3", "x4", "a"])
DATA = DATA.assign(k=np.arange(90) % 7, g=np.array(["a", "b", "c"])[np.arange(90) % 3])
DATA["Maj.Non"] = DATA["two words"] = np.exp(DATA["x2"])
X1, X2, K, G = (DATA[name] for name in ("x1", "x2", "k", "g"))


def fit(formula, data=DATA, **options):
    return gwr(formula, data, XY, penalty="none", bw=70, **options)


def by_hand(*columns):
    table = DATA[["y", *XY]].assign(**{f"c{i}": 1.0 * c for i, c in enumerate(columns)})
    return fit("y ~ " + " + ".join(table.columns[3:]), table).params


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("I(k^2)", [K**2]),
        ("I(k^30)", [K**30.0]),
        ("I(k %% 2)", [K % 2]),
        ("sqrt(k)", [np.sqrt(K)]),
        ("log(Maj.Non)", [X2]),
        ("log(`two words`, 2)", [X2 / np.log(2)]),
        ("X1", [X1]),
        ("(x1 + x2)^2", [X1, X2, X1 * X2]),
        ("x1 * x2", [X1, X2, X1 * X2]),
        ("poly(x1, 2, raw=TRUE)", [X1, X1**2]),
        ("scale(x1)", [(X1 - X1.mean()) / X1.std()]),
        ("ifelse(x1 > 0, 1, 0)", [X1 > 0]),
        ("g", [G.eq("b"), G.eq("c")]),
        ("relevel(g, 'c')", [G == "a", G == "b"]),
        ("factor(k)", [level == K for level in range(1, 7)]),
        ("as.factor(k)", [level == K for level in range(1, 7)]),
        (". - g - k - Maj.Non - `two words`", [X1, X2]),
    ],
)
def test_designs(right, columns):
    np.testing.assert_allclose(fit(f"y ~ {right}").params, by_hand(*columns), rtol=1e-8)


def test_terms_bear_the_user_s_names():
    names = list(fit("y ~ log(Maj.Non) + `two words` + factor(g)").params)
    assert names == ["Intercept", "log(Maj.Non)", "two words", "factor(g)[T.b]", "factor(g)[T.c]"]


def test_a_dot_leaves_out_what_has_another_role():
    data = DATA[["y", "x1", *XY]].rename(columns={"y": "my y"}).assign(w=1 + K, o=X2, e=1 + K)
    terms = fit("`my y` ~ . + offset(log(e))", data, weights="w", offset="o").params
    assert list(terms) == ["Intercept", "x1"]


def test_an_offset_is_taken_off_the_response():
    expected = fit("I(y - x2) ~ x1").params
    for model in fit("y ~ x1 + offset(log(Maj.Non))"), fit("y ~ x1", offset="x2"):
        np.testing.assert_allclose(model.params, expected)


def test_no_intercept_and_only_an_intercept():
    w, y = kernel_weights(DATA, 70), DATA["y"]
    np.testing.assert_allclose(fit("y ~ x1 - 1").params["x1"], w @ (X1 * y) / (w @ X1**2))
    np.testing.assert_allclose(gwr("y ~ 1", DATA, XY, bw=70).params["Intercept"], w @ y / w.sum(1))


def test_a_missing_value_under_scale_drops_its_row_alone():
    with pytest.warns(MissingDataWarning, match="1 of 90"):
        gapped = fit("y ~ scale(x1)", DATA.assign(x1=X1.mask(DATA.index == 4)))
    pd.testing.assert_frame_equal(gapped.params, fit("y ~ scale(x1)", DATA.drop(4)).params)


@pytest.mark.parametrize("dtype", [object, "string", "Float64"])
def test_numbers_stored_otherwise_are_numbers(dtype):
    stored = X1.map(repr).astype(dtype) if dtype == "string" else X1.astype(dtype)
    np.testing.assert_allclose(fit("y ~ x1", DATA.assign(x1=stored)).params, by_hand(X1))


@pytest.mark.parametrize(
    "stored",
    [
        G.astype("string"),
        pd.Categorical(G, ["a", "unused", "b", "c"]),
        G.map({"a": "01", "b": "02", "c": "10"}),
        G.map({"a": 1, "b": 2, "c": 10}).astype("category"),
    ],
)
def test_factors_stored_otherwise_are_factors(stored):
    np.testing.assert_allclose(
        fit("y ~ g", DATA.assign(g=stored)).params, by_hand(G == "b", G == "c")
    )


def test_the_caller_s_functions_and_constants():
    def bend(x):
        return np.tanh(x)

    power = 3  # noqa: F841
    ours = gwr("y ~ bend(x1) + I(x2^power)", DATA, XY, penalty="none", bw=70)
    np.testing.assert_allclose(ours.params, by_hand(bend(X1), X2**3))


def test_new_rows_are_transformed_as_the_fitted_ones_were():
    model = fit("y ~ scale(x1) + poly(x2, 2) + factor(k) + g")
    np.testing.assert_allclose(model.predict(DATA.iloc[[8]]), model.fittedvalues.iloc[[8]])


def test_a_term_that_depends_on_other_rows_cannot_predict():
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit("y ~ I(x1 - x1.mean())").predict(DATA.iloc[:3])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x11", "Did you mean 'x1'"),
        ("y ~ . - Maj.Nom", "Did you mean 'Maj.Non'"),
        ("y ~ lgo(x1)", "Did you mean 'log'"),
        ("y ~ log(k)", r"log\(k\).*row 0"),
        ("y ~ sqrt(x1)", r"sqrt\(x1\) is undefined"),
        ("y ~ (1 | g)", "stray"),
        ("x1 + x2", "y ~ x1"),
        ("y ~ x1 +", "formula"),
        ("y ~ 0", "no terms"),
        ("g ~ x1", "is a factor"),
        ("cbind(k, 7 - k) ~ x1", "binomial"),
        ("y ~ typo", "row 5 has '1.2.3'"),
        ("y ~ name", "90 levels.*ID"),
        ("y ~ factor(x1)", "90 levels"),
        ("y ~ poly(x1, 100000)", "limit of 500"),
        ("y ~ " + "*".join(f"I(x1^{n})" for n in range(1, 30)), "limit of 500"),
        ("y ~ poly(x1, 30):poly(x2, 30)", "limit is 500"),
    ],
)
def test_errors_name_the_cause(formula, message):
    typo = X1.astype(str).mask(DATA.index == 5, "1.2.3")
    with pytest.raises(ValueError, match=message) as caught:
        fit(formula, DATA.assign(typo=typo, name=[f"place {i}" for i in range(90)]))
    assert "\n" not in str(caught.value) and "_v0_" not in str(caught.value)


@pytest.mark.parametrize("variant", ["NORTH", "North.", "North ", "Ｎｏｒｔｈ"])
def test_a_level_spelt_in_two_ways_is_reported(variant):
    data = DATA.assign(side=np.resize(["North", "South", variant], len(DATA)))
    with pytest.warns(GWSelectWarning, match="spelt in several ways: 'North', "):
        assert gwr("y ~ side", data, XY, penalty="none", bw=70).params.shape[1] == 3
