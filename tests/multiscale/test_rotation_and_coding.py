"""How the map is turned, and how the formula is written, change nothing in a pooled fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.panels import panel
from reference.plain import XY, scattered

from gwselect import multiscale_gwr, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*Pass groups=")


def with_factor(data, seed=0):
    rng = np.random.default_rng(seed)
    data = data.assign(f=rng.choice(list("abcd"), len(data), p=[0.1, 0.2, 0.3, 0.4]))
    data["y"] += 3 * (data["f"] == "b") * data["v"] + np.sin(2 * data["x2"])
    return data.assign(z=1 * (data["y"] > data["y"].median()), g=rng.integers(12, size=len(data)))


SCATTERED = with_factor(scattered(300, 3)[0])
MAPS = {
    "scattered": (SCATTERED, "y", {"curves": True, "anisotropy": True}),
    "grid": (with_factor(simulate("step", size=14, seed=1)), "y", {"bw_type": "distance"}),
    "panel": (with_factor(panel(1, 60, 4, change=1)), "y", {"time": "t", "groups": "site"}),
    "repeats": (with_factor(panel(2, 60, 5)), "z", {"family": "binomial", "curves": True}),
}


@pytest.mark.parametrize(("data", "response", "options"), MAPS.values(), ids=MAPS)
@pytest.mark.filterwarnings("ignore:The effect of .* is curved")
def test_turning_the_map_and_reordering_everything(data, response, options):
    fit = multiscale_gwr(f"{response} ~ x1 + x2 + x3 + f + (1|g)", data, XY, **options)
    for degrees, mirror in (20, np.array), (45, np.conj):
        turned = mirror(data[list(XY)].to_numpy() @ [1, 1j]) * np.exp(1j * np.radians(degrees))
        other = data.assign(u=turned.real, v=turned.imag, g=-data["g"], x2=3 - 2 * data["x2"])
        other = other.sample(frac=1, random_state=degrees)
        again = multiscale_gwr(f"{response} ~ (1|g) + f + x3 + x2 + x1", other, XY, **options)
        assert_allclose(again.fittedvalues[data.index], fit.fittedvalues, atol=1e-5)
        assert again.scales["verdict"].to_dict() == fit.scales["verdict"].to_dict()
        assert_allclose(again.bse["x1"][data.index], fit.bse["x1"], 1e-3)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("f + x1", "relevel(f, ref='c') + x1"),
        ("f + x1", "C(f, contr.sum) + x1"),
        ("f * x1", "x1 * C(f, contr.helmert)"),
        ("factor(f == 'b') + x1", "factor(f != 'b') + x1"),
        ("poly(x2, 3) + x1", "poly(x2, 3, raw=TRUE) + x1"),
        ("poly(x2, 3) + x1", "bs(x2, df=3) + x1"),
        ("ns(x2, 4) + x1", "ns(-x2, 4) + x1"),
    ],
)
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("z", "binomial")])
def test_any_coding_gives_the_same_fit(one, other, response, family):
    fits = [multiscale_gwr(f"{response} ~ {t}", SCATTERED, XY, family=family) for t in (one, other)]
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, atol=1e-5)
    assert fits[0].enp == pytest.approx(fits[1].enp, 1e-4)


def test_a_term_has_one_verdict_and_one_line_in_the_summary():
    data = SCATTERED.assign(h=np.arange(300) % 5)
    fit = multiscale_gwr("y ~ f + ns(x2, 4) + factor(h) + x1", data, XY, tuning="bic")
    by_term = fit.scales.groupby(fit.scales.index.str.replace(r"\[.*", "", regex=True))
    assert (by_term.nunique() == 1).all(axis=None)
    verdicts = fit.summary().tables["Scales"]["Verdict"]
    assert verdicts.index.tolist() == ["Intercept", "f", "ns(x2, 4)", "factor(h)", "x1"]
    assert verdicts[["f", "factor(h)"]].tolist() == ["varying", "absent"]
    assert (fit.params.filter(like="factor(h)") == 0).all(axis=None)


def test_the_coefficients_are_in_the_users_coding():
    by_a, by_b = (multiscale_gwr(f"y ~ relevel(f, ref='{r}') * x1", SCATTERED, XY) for r in "ab")
    b_less_a, a_less_b = by_a.params.filter(like="[T.b]"), by_b.params.filter(like="[T.a]")
    assert_allclose(b_less_a, -a_less_b, atol=1e-6)
    assert_allclose(by_a.bse.filter(like="[T.b]"), by_b.bse.filter(like="[T.a]"), 1e-4)
    assert_allclose(by_a.params["x1"] + b_less_a.iloc[:, 1], by_b.params["x1"], atol=1e-6)


def test_one_column_of_a_factor_can_still_have_its_own_option():
    fit = multiscale_gwr("y ~ f", SCATTERED, XY, constant="f[T.c]", bw={"f[T.b]": 40})
    assert fit.params["f[T.c]"].nunique() == 1 and fit.bw["f[T.b]"] == 40


def test_a_close_decision_is_shown_as_one():
    def verdict(strength):
        data = scattered(300, 2, seed=3)[0]
        data["y"] += strength * (data["v"] - 0.5) * data["x2"]
        summary = multiscale_gwr("y ~ x1 + x2", data, XY).summary()
        return summary.tables["Scales"].loc["x2", ["Verdict", "Evidence"]].tolist()

    found = [verdict(strength) for strength in (0, 0.3, 0.9)]
    assert found[::2] == [["constant", "clear"], ["varying", "clear"]]
    assert found[1][1] == "borderline"
