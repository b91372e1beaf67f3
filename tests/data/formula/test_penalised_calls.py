"""Reading s() and (1|g), and refusing their other forms by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.plain import XY, scattered

from gwselect import gw_lasso, gw_ridge, gwr, multiscale_gwr, svcp

DATA = scattered(90, 2)[0].assign(
    g=np.arange(90) % 9, f=list("abc") * 30, one="all", two=[0, 1] * 45, row=range(90)
)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(x1|g)", r"correlated.*\(x1\|\|g\)"),
        ("(0 + x1 + x2|g)", "correlated"),
        ("(0 + f|g)", r"f is not.*\(1\|g:f\)"),
        ("(0|g)", "no random effect"),
        ("(1|one)", r"\(1\|one\) has a single group"),
        ("(1|row)", "a group for each row"),
        ("f + (1|f)", "Keep one of the two"),
        ("(1|I(g > 3))", "Compute .* as a column"),
        ("(1|gg)", "not a column"),
        ("x1:(1|g)", "a term of its own"),
        ("te(x1, x2)", r"te\(\).*s\(a\) \+ s\(b\) \+ a:b"),
        ("s(x1, x2)", "one predictor"),
        ("s(x1, by=f)", r"by=.*f \* ns"),
        ("s(g, bs='re')", r"write \(1\|g\)"),
        ("s(x1, bs='tp')", "Leave bs= out"),
        ("s(x1, k=2)", "from 3 to 200"),
        ("s(x1, k=4.5)", "whole number"),
        ("s(x1, period=3)", 'goes with bs="cc"'),
        ("s(x1):x2", "a term of its own"),
        ("s(x1) + s(x1, k=5)", "two curves"),
        ("s(x1) - x1", "cannot be left out"),
        ("s(f)", "f is not"),
        ("s(two)", "at least 3 distinct values, and two has 2"),
    ],
)
def test_other_forms_are_refused_with_the_nearest_that_works(terms, message):
    with pytest.raises(ValueError, match=message):
        multiscale_gwr(f"y ~ {terms}", DATA, XY)


@pytest.mark.parametrize("model", [gwr, gw_ridge, gw_lasso, svcp, multiscale_gwr])
@pytest.mark.parametrize(("term", "instead"), [("s(x1)", "ns"), ("(1|g)", "as a factor")])
def test_other_models_name_the_one_that_has_them(model, term, instead):
    options = {"pooling": False} if model is multiscale_gwr else {}
    with pytest.raises(
        ValueError, match=f"{model.__name__}.* cannot fit.*multiscale_gwr.*{instead}"
    ):
        model(f"y ~ x2 + {term}", DATA, XY, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": "f"}, "f cannot have a curve"),
        ({"curves": "x3"}, "no term 'x3'"),
        ({"curves": 3}, "curves must be"),
        ({"curves": True, "pooling": False}, "needs pooling=True"),
    ],
)
def test_the_keyword_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        multiscale_gwr("y ~ x1 + f", DATA, XY, **options)


def test_a_function_of_the_users_that_is_called_s_keeps_working():
    def s(x):
        return x**2

    for model in gwr, multiscale_gwr:
        ours, theirs = model("y ~ I(x1^2)", DATA, XY), model("y ~ s(x1)", DATA, XY)
        assert_allclose(theirs.params, ours.params)


def test_a_dot_leaves_out_the_groups_and_a_curve_takes_an_expression_or_a_variable_k():
    knots = 5  # noqa: F841
    table = DATA[["y", "u", "v", "x1", "g"]]
    fit = multiscale_gwr("y ~ . + s(exp(x1), k=knots) + (1|g)", table, XY)
    assert list(fit.params) == ["Intercept", "x1", "exp(x1)"]
    assert fit.summary().tables["Curves"]["Knots"].to_dict() == {"s(exp(x1))": 5}


def test_group_labels_keep_every_digit_and_a_missing_one_drops_its_row():
    data = DATA.assign(g=(2**60 + DATA["g"]).astype("Int64").mask(DATA.index == 4))
    with pytest.warns(UserWarning, match=r"1 of 90 rows were dropped.* g "):
        fit = multiscale_gwr("y ~ x1 + (1|g)", data, XY)
    assert fit.random_effects["g"].index.tolist() == [2**60 + i for i in range(9)]
    assert_allclose(fit.predict(data[5:]), fit.fittedvalues.loc[5:], atol=1e-9)


def test_counts_may_have_an_effect_for_each_row():
    counts = np.random.default_rng(0).poisson(np.exp(3 + 0.5 * DATA["x2"]))
    fit = multiscale_gwr("n ~ (1|row)", DATA.assign(n=counts), XY, family="poisson")
    assert np.corrcoef(fit.random_effects["row"]["estimate"], DATA["x2"])[0, 1] > 0.8
