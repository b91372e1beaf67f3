"""Formulas as R users type them give the design that R would."""

import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES
from reference.plain import XY, kernel_weights, scattered

from gwselect import GWSelectWarning, MissingDataWarning, gwr, load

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
        ("y ~ x1 + 1 | g", "stray"),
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


B = X1 > 0
RICH = DATA.assign(
    b=B, T=X2, o=pd.Categorical(G, ["c", "a", "b"], ordered=True), kf=K.astype("category")
)


@pytest.mark.parametrize(
    ("right", "names", "columns"),
    [
        ("np.log(Maj.Non)", ["np.log(Maj.Non)"], [X2]),
        ("I(x1**2)+{k+1}", ["I(x1 ** 2)", "k + 1"], [X1**2, K + 1]),
        ("I(3*k % 2)", ["I(3 * k % 2)"], [3 * K % 2]),
        ("I(3*k %% 2)", ["I(3 * (k % 2))"], [3 * (K % 2)]),
        ("I(k>1&k<4)", ["I((k > 1) & (k < 4))"], [K.isin([2, 3])]),
        ("I(~(k>1) | (x1>0))", ["I(~(k > 1) | (x1 > 0))"], [(K < 2) | B]),
        ('I(!g %in% c("a"))', ["I(!(g %in% c('a')))"], [G != "a"]),
        ("np.where(np.log(x1)>0,1,0)", ["np.where(np.log(x1) > 0, 1, 0)"], [X1 > 1]),
        ("x1.clip(lower=0)", ["x1.clip(lower=0)"], [X1 * B]),
        ('g.isin(["a"])', ["g.isin(['a'])"], [G == "a"]),
        ('I(k.astype("int") & 2)', ["I(k.astype('int') & 2)"], [K & 2]),
        ("k.map({0:0,1:1}).fillna(5)", ["k.map({0: 0, 1: 1}).fillna(5)"], [K.where(K < 2, 5)]),
        ("k.map(lambda k:1 if 1<k<3 else 0)", ["k.map(lambda k: 1 if 1 < k < 3 else 0)"], [K == 2]),
        ("np.array([k*k for k in k])", ["np.array([k * k for k in k])"], [K**2]),
        ("I(np.c_[x1,x2][:,1])", ["I(np.c_[x1, x2][:, 1])"], [X2]),
        ("C(k % 2, contr.treatment(1))", ["C(k % 2, contr.treatment(1))[T.0]"], [K % 2 == 0]),
        ("C(g, Treatment('c'))", [f"C(g, Treatment('c'))[T.{v}]" for v in "ab"],
         [G == "a", G == "b"]),
        ("cut(k, c(-Inf, 2.5, 1e4))", ["cut(k, c(-Inf, 2.5, 10000.0))[T.(2.5,1e+04]]"], [K > 2]),
        ("interaction(b, k > 2)",
         [f"interaction(b, k > 2)[T.{v}]" for v in ("1.FALSE", "0.TRUE", "1.TRUE")],
         [B & (K < 3), ~B & (K > 2), B & (K > 2)]),
    ],
)  # fmt: skip
def test_python_s_syntax_and_the_names_of_terms(right, names, columns):
    params = fit(f"y ~ {right}", RICH).params
    assert list(params) == ["Intercept", *names]
    np.testing.assert_allclose(params, by_hand(*columns), rtol=1e-8)


def test_columns_may_bear_the_names_of_keywords_and_numbers():
    data = DATA[["y", *XY]].assign(**{"lambda": X1, "not": X2, "1": K})
    np.testing.assert_allclose(fit("y ~ .", data).params, by_hand(X1, X2, K))
    np.testing.assert_allclose(fit("y ~ I(lambda - not)", data).params, by_hand(X1 - X2))


def test_a_term_can_be_named_as_it_was_typed():
    term = 'ifelse(k > 1 & g == "a", TRUE, FALSE)'
    assert gwr(f"y ~ {term}", DATA, XY, keep=term, bw=70).selected.all(axis=None)
    assert gwr("y ~ x1:k", DATA, XY, keep="k:x1", bw=70).selected.all(axis=None)


def test_an_exact_name_wins_and_the_caller_s_function_hides_a_later_builtin():
    def mean(x):
        return x**2

    t = 0.5  # noqa: F841
    ours = gwr("y ~ I(x1 > t) + mean(k)", RICH, XY, penalty="none", bw=70)
    np.testing.assert_allclose(ours.params, by_hand(X1 > 0.5, mean(K)))


@pytest.mark.parametrize(
    ("right", "message", "columns"),
    [
        ("b:x2", "in b:x2 it gives b a column for FALSE", [B * X2]),
        ("b/x2", "in b:x2 it gives b a column for FALSE", [B, B * X2]),
        ("I(k > 2):x2", r"write factor\(I\(k > 2\)\)", [(K > 2) * X2]),
        ("x1:x2 + x1:g", "smaller model, without x1", [X1 * X2, *(X1 * (v == G) for v in "abc")]),
        ("2:x1", "2 multiplies its term", [2 * X1]),
        ("C(k % 2 + 1, contr.treatment(2))", "counts the levels", [K % 2]),
        ("I(x1 - x1[1])", "counts from 0", [X1 - X1[1]]),
        (
            "x1 + relevel(kf, 2)",
            "level number 2, which is 1",
            [X1, *(v == K for v in (0, 2, 3, 4, 5, 6))],
        ),
    ],
)
def test_where_r_would_fit_another_model_a_warning_says_so(right, message, columns):
    with pytest.warns(GWSelectWarning, match=message) as said:
        model = fit(f"y ~ {right}", RICH)
    assert len(said) == 1
    np.testing.assert_allclose(model.params, by_hand(*columns), rtol=1e-8)


def test_a_truth_value_without_an_intercept_is_one_column():
    with pytest.warns(GWSelectWarning, match="R would fit another model"):
        assert list(fit("y ~ b + x2 - 1", RICH).params) == ["b", "x2"]


def test_the_summary_notes_what_r_does_otherwise_or_silently():
    model = fit("y ~ o + x1^2", RICH)
    np.testing.assert_allclose(model.params, by_hand(G == "a", G == "b", X1))
    text = " ".join(str(model.summary()).split())
    assert "C(o, contr.poly)" in text and "write I(x1^2)" in text


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 | g", "instruments are not supported"),
        ("y ~ s(x1)", r"gwr cannot fit the curve s\(x1\).*multiscale_gwr.*ns\("),
        ("y ~ ordered(k)", "contr.poly"),
        ("y ~ factor(k, ordered=TRUE)", "contr.poly"),
        ("y ~ factor(k, exclude=1)", r"factor\(\) does not support exclude="),
        ("y ~ factor(k, labels=c('a', 'b'))", "2 labels for 7 levels"),
        ("y ~ relevel(factor(k), ref='9')", "'9' is not among the levels"),
        ("y ~ I(mean(x1, trim=0.1) * x1)", "one column"),
        ("y ~ I(max(x1, x2))", "pmax"),
        ("y ~ sqrt(k, x1)", "too many"),
        ("y ~ poly(x1, x2, degree=2)", "poly"),
        ("y ~ poly(k, 7)", "less than the 7 distinct"),
        ("y ~ cbind(x1, x2)", "only as the response"),
        ("y ~ d$x1", "name the column alone"),
        ("y ~ x1 %*% x2", r"'%\*%'"),
        ("y ~ I(x1 > 0 && x2 > 0)", "write &"),
        ("y ~ I(0 < x1 < 1)", "with & or |"),
        ("y ~ I(g == c('a', 'b'))", "%in%"),
        ("y ~ I(g + 1)", "factor or text"),
        ("y ~ factor(g:k)", "interaction"),
        ("y ~ as.numeric(g)", "factor.*row 0 has 'a'"),
        ("y ~ cut(x1, quantile(x1))", "include.lowest"),
        ("y ~ ifelse(x1 > quantile(x1, 0.9), NA, x1)", "compute it as a column"),
        ("y ~ 1/x1", r"I\(1/x\)"),
        ("y ~ x1 * 2", "inside I"),
        ("y ~ x1/10", "inside I"),
        ("y ~ (x1 - 25) + x2", "inside I"),
        ("y ~ x1 - mean(x1)", "inside I"),
        ("y ~ k %in% 2:3", "inside I"),
        ("y ~ x1 + x1:2019", "back-quotes"),
        ("2020 ~ x1", "back-quotes"),
        ("y ~ scale(g)", "factor or text"),
        ("y ~ C(g, contr.sum(4))", "count of levels, 3"),
        ("y ~ x1^0.5", "inside I"),
        ("y ~ 'x1'", "back-quotes"),
        ("y ~ x1 - offset(x2)", "cannot be taken away"),
        ("y ~ x1 x2", "stray 'x2'"),
        ("y ~ log(x1", "is missing"),
        ("y ~ `x1", "not closed"),
    ],
)
@pytest.mark.filterwarnings("ignore::gwselect.MissingDataWarning")
def test_what_is_not_supported_is_refused_by_name(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


def test_one_new_row_outside_a_term_s_range_does_not_stop_the_others():
    new = DATA[:4].assign(x1=[*X1[:3], X1.max() + 0.1])
    spline, steps = fit("y ~ bs(x1, df=4)"), fit("y ~ cut(x1, 2)")
    with pytest.warns(GWSelectWarning, match="1 of 4 new rows lie beyond the range of a bs"):
        continued = spline.predict(new)
    with pytest.warns(MissingDataWarning, match="1 of 4 new rows"):
        left_out = steps.predict(new)
    assert np.isfinite(continued.iloc[3]) and np.isnan(left_out.iloc[3])
    np.testing.assert_allclose(continued[:3], spline.fittedvalues[:3])
    np.testing.assert_allclose(left_out[:3], steps.fittedvalues[:3])


def test_a_new_row_in_an_interval_that_had_none_gets_nan():
    model = fit("y ~ cut(k, c(-1, 3, 6, 9))")
    with pytest.warns(GWSelectWarning) as said:
        predicted = model.predict(DATA[:2].assign(k=[0, 8]))
    assert "never saw, such as '(6,9]'" in str(said[0].message)
    np.testing.assert_allclose(predicted, [model.fittedvalues[0], np.nan])


def test_a_raster_s_gap_is_predicted_where_the_formula_fills_it():
    pytest.importorskip("rioxarray")
    cells = pd.MultiIndex.from_product([np.arange(9.0), np.arange(10.0)], names=["y", "x"])
    raster = (
        pd.DataFrame({"r": DATA["y"], "a": X1, "m": X2.mask(K == 3)}).set_axis(cells).to_xarray()
    )
    model = gwr("r ~ a + is.na(m) + ifelse(is.na(m), 0, m)", raster, bw=80)
    np.testing.assert_allclose(np.ravel(model.predict(raster)), model.fittedvalues)


def test_r_s_functions_are_saved_with_their_state_and_need_no_trust(tmp_path):
    data = DATA.assign(x2=X2.mask(K == 3))
    model = fit(
        "y ~ ns(x1, 2) + is.na(x2) + ifelse(is.na(x2), mean(x2, na.rm=T), x2) + I(g %in% 'a')", data
    )
    model.save(tmp_path / "fit.gws")
    assert len(model.params) == 90
    np.testing.assert_allclose(load(tmp_path / "fit.gws").predict(data[:5]), model.fittedvalues[:5])


@pytest.mark.filterwarnings("ignore::gwselect.AliasedTermWarning")
def test_a_fit_saved_by_0_1_0_keeps_the_meaning_that_its_formula_had(tmp_path):
    stem = FIXTURES / "formulas" / "v1_read_as_python"
    old, rows = load(stem.with_suffix(".gws")), pd.read_csv(stem.with_suffix(".csv"))
    old.save(tmp_path / "again.gws")
    for model in old, load(tmp_path / "again.gws"):
        np.testing.assert_allclose(model.predict(rows), rows["predicted"], rtol=1e-8)
