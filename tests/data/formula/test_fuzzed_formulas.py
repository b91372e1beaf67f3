"""Whatever is typed as a formula gives a design or a ValueError; huge ones are not spelt out."""

import ast
import random
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_designs_against_r import DATA, DESIGNS, observed

from gwselect._data.formula import design, expansion
from gwselect._data.formula.functions import BUILTINS, FALLBACKS
from gwselect._data.formula.parser import parse_term
from gwselect._data.formula.spelling import deparse

pytestmark = pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")

FUNCTIONS = [name for name, value in (BUILTINS | FALLBACKS).items() if callable(value)]
OPERANDS = [*DATA.columns[:12], "0", "1", "2", "-1", "0.5", "1e9", "1e999", "9" * 30, "'a'", "''"]
OPERANDS += ["TRUE", "NA", "NULL", "c()", "c(1, 5)", "c('a', 'b')", "[1, 2]", "1:3", "contr.sum"]
BINARY = "+ - * / ^ : %% %/% %in% & | == != < >= % // @ << && and or in".split()  # noqa: SIM905
KEYWORDS = "df knots degree levels labels ref breaks na.rm raw right sep by center".split()  # noqa: SIM905
JUNK = [*"()[]{},.~!=`'\"\\#$;?\0\n é½٣", "lambda", "if", "else", "for", "not", "%o%", "::", "..."]


def expression(rng, depth):
    if not depth or (choice := rng.random()) < 0.15:
        return rng.choice(OPERANDS[: rng.choice([12, 99])])
    if choice < 0.25:
        return rng.choice(["-{}", "!{}", "({})", "{{{}}}"]).format(expression(rng, depth - 1))
    if choice < 0.55:
        return f"{expression(rng, depth - 1)} {rng.choice(BINARY)} {expression(rng, depth - 1)}"
    names = ["", *(rng.choice(["", f"{rng.choice(KEYWORDS)}="]) for _ in range(2))]
    arguments = [name + expression(rng, depth - 1) for name in names[: rng.choice([0, 1, 1, 2, 3])]]
    return f"{rng.choice(FUNCTIONS)}({', '.join(arguments)})"


def mutated(rng):
    words = re.findall(r"%\S*%|[\w.]+|[<>=!]=|\S", rng.choice(list(DESIGNS)))
    at = rng.randrange(len(words))
    alike = [pool for pool in (OPERANDS, BINARY, FUNCTIONS) if words[at] in pool]
    pool = rng.choice([*alike * 4, OPERANDS, BINARY, JUNK])
    words[at : at + (rng.random() < 0.9)] = [f" {rng.choice(pool)} "]
    return "".join(words)


def gives_a_design(right):
    try:
        fit = observed(right)
    except ValueError as error:
        assert type(error) is ValueError and "\n" not in str(error) and len(str(error)) < 700, right
        return False
    assert fit.x.shape == (len(fit.y), len(fit.column_names)) and np.isfinite(fit.x).all(), right
    try:
        _, complete, x, *_ = fit.new_rows(DATA.loc[fit.places.index[2:7]], None, None)
    except ValueError as error:
        assert "depends on the other rows" in str(error), right
    else:
        assert complete.all(), right
        assert_allclose(x, fit.x[2:7], atol=1e-12, err_msg=right)
    return True


@pytest.mark.parametrize("make", [lambda rng: expression(rng, rng.randint(1, 3)), mutated])
def test_any_formula_gives_a_design_or_a_value_error(make):
    rng = random.Random(0)
    assert 40 < sum(gives_a_design(make(rng)) for _ in range(500)) < 460


def test_names_are_spelt_as_python_spells_them():
    def python(depth):
        if not depth:
            return rng.choice(["x", "1.50", "2", '"a"', "np.pi", "x[0]", "[1,2]", "(1,)"])
        symbol = rng.choice(["+", "-", "*", "/", "//", "%", "**", "&", "|", "<", "=="])
        form = rng.choice(
            ["({0}){1}({2})"] * 3 + ["f({0},k={2})", "-({0})", "~({0})", "({0}).abs()"]
        )
        return form.format(python(depth - 1), symbol, python(rng.randrange(depth)))

    rng = random.Random(0)
    for text in (python(4) for _ in range(500)):
        assert deparse(parse_term(text)) == ast.unparse(ast.parse(text))


LETTERS = [f"c{i}" for i in range(2000)]
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(28, 2000)), columns=LETTERS)
WIDE = WIDE.join(DATA[["y", "x", "h", "east", "north"]])
TWENTY = " + ".join(LETTERS[:20])


@pytest.mark.parametrize(
    "right",
    [
        ".",
        ".^2",
        ".:.:.",
        f"(({TWENTY})^2)^3",
        f"({TWENTY})^(10)",
        f"({TWENTY})^1000000000",
        " * ".join(LETTERS[:40]),
        " / ".join(LETTERS),
        ":".join(f"factor(c{i} > 0)" for i in range(40)),
        " + ".join(f"bs(c{i}, df=200)" for i in range(400)),
        " + ".join([f"({TWENTY})^3 - ({TWENTY})^3"] * 100),
        "x" + " + x" * 10**6,
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 5000 + "x)",
        "I(x" + "^2" * 5000 + ")",
        "x" + ".abs()" * 5000,
        "bs(x, df=10**6)",
        "bs(x, degree=400)",
        "bs(x, knots=seq(1, 9, by=0.001))",
        "ns(x, 10^6)",
        "cr(x, df=1e9)",
        "poly(x, 1000 * 1000, raw=TRUE)",
        "cut(x, 1e9)",
        "cut(x, seq(0, 10, length.out=1e9))",
        "interaction(" + "h, " * 99 + "h)",
        "I(x %in% 1:1e12)",
        "C(h, contr.helmert, levels=c(1:999, 'a', 'b'))",
        "I(as.character(h)" + " + 'a' * 500" * 400 + ")",
        "interaction(x, h, sep='" + "-" * 30_000 + "')",
        "I(x * 9^9^9)",
        "I(x * 9^9^9^9^9)",
    ],
    ids=lambda right: right[:40],
)
def test_a_huge_formula_is_refused_before_it_is_built(right, monkeypatch):
    products, product = [], expansion.Expansion.product

    def counted(self, left, right):
        products.append(len(terms := product(self, left, right)))
        return terms

    monkeypatch.setattr(expansion.Expansion, "product", counted)
    monkeypatch.setattr(design, "TermColumns", None)
    with pytest.raises(ValueError, match=r"limit|too large a number"):
        observed(right, WIDE)
    assert sum(products) < 300_000


@pytest.mark.parametrize(
    "right", ["I([1] * 10^9)", "I('a' * 10^9)", "I(ifelse(x > 1, 'a', 'b') * 10^9)",
              "np.multiply(as.character(x), 10^9)", "I('%999999999d' % 1)",
              "I(x + np.power([9, None], 10^8))", "np.power(9, 10^8, dtype='O')"]
)  # fmt: skip
def test_arithmetic_builds_no_huge_text_or_list(right):
    with pytest.raises(ValueError, match="needs numbers"):
        observed(right)


def test_what_is_small_once_expanded_is_accepted():
    assert observed("(c0 + c1)^30", WIDE).column_names == ["Intercept", "c0", "c1", "c0:c1"]
    assert observed(". - " + " - ".join(LETTERS[1:]), WIDE).column_names == [
        "Intercept",
        "c0",
        "x",
        "h[T.b]",
    ]
    assert len(observed(" + ".join(LETTERS[:499]), WIDE).column_names) == 500
    assert_allclose(observed(f"I({' + '.join(LETTERS)})", WIDE).x[:, 1], WIDE[LETTERS].sum(axis=1))
