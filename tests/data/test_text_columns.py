"""Dates are read in any spelling that their column settles, and neither they nor numbers become
factors in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.panels import panel
from reference.plain import XY

from gwselect import GWSelectWarning, gwr, load, multiscale_gwr

PANEL = panel(sites=20, visits=4, lasting=0, change=1)
DAYS = pd.to_datetime(["2020-12-05", "2021-01-15", "2021-02-03", "2021-03-25"])
pytestmark = pytest.mark.filterwarnings("ignore:.*repeat their places")


def fitted(times, bw_time="50D"):
    data = PANEL.assign(when=np.array(times, object)[PANEL["t"]])
    return gwr("y ~ x1", data, XY, time="when", bw=70, bw_time=bw_time, penalty="none")


def times_of(times, bw_time=500):
    return fitted(times, bw_time).to_frame()["when"][:4].tolist()


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%d/%m/%Y",
            "%m/%d/%Y",
            "{d}/{m}/%Y",
            "{m}/{d}/%y",
            "%d.%m.%Y",
            "{d}. {m}. %Y",
            "%d-%m-%Y",
        ),
        *(
            "%d %b %Y",
            "%d-%b-%y",
            "%d%b%Y",
            "%B {d}, %Y",
            "%A, %B {d}th, %Y",
            "%b. {d} %Y",
            "%Y-%b-%d",
            "%d%b%Y:00:00:00",
        ),
        *("%Y/%m/%d", "%Y.{m}.{d}", "%Y年{m}月{d}日", "%d/%m/%Y 00:00", "{m}/{d}/%Y 12:00:00 AM"),
    ],
)
def test_a_date_in_any_usual_spelling(form):
    texts = [day.strftime(form.format(d=day.day, m=day.month)) for day in DAYS]
    assert times_of(texts) == times_of([text.upper() for text in texts]) == DAYS.tolist()


def test_several_spellings_in_one_column_and_times_of_day():
    assert times_of([DAYS[0], "15/01/2021", "3/2/2021", "25 Mar 2021"]) == DAYS.tolist()
    evenings = (DAYS + pd.Timedelta("18h30min")).tz_localize("UTC")
    assert times_of(evenings.strftime("%d/%m/%Y %I:%M %p +0000")) == evenings.tolist()
    assert times_of(DAYS.strftime("%Y-%m-%d 20:30 UTC+2")) == evenings.tolist()


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%d%m%Y", "%Y%j", "%G%V"])
def test_digits_alone_are_numbers_with_a_warning(form):
    with pytest.warns(GWSelectWarning, match="plain numbers, but looks like dates"):
        fitted(DAYS.strftime(form), np.inf)


@pytest.mark.parametrize("form", ["%b %Y", "%B-%Y", "%m/%Y", "%YM%m", "%Y %b", "%b-%y"])
def test_months(form):
    assert times_of(DAYS.strftime(form)) == DAYS.to_period("M").tolist()


def test_quarters_weeks_and_durations():
    quarters = pd.period_range("2020Q3", periods=4, freq="Q")
    assert times_of(quarters.strftime("Q%q %Y")) == quarters.tolist()
    assert (
        times_of(DAYS.strftime("%G-W%V"))
        == (DAYS - pd.to_timedelta(DAYS.day_of_week, "D")).tolist()
    )
    assert times_of((DAYS - DAYS[0]).astype(str)) == (DAYS - DAYS[0]).tolist()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2021", "01/03/2021", "01/04/2021", "05/05/2021"], "ambiguous: '01/02/2021'"),
        (["15/01/2021", "01/16/2021", "01/04/2021", "05/05/2021"], "mixes .* '15/01/2021'"),
        (["15/01/2021", "31/02/2021", "01/04/2021", "05/05/2021"], "row 1 has '31/02/2021'"),
        (["15/01/2021", "14/14/2021", "01/04/2021", "05/05/2021"], "row 1 has '14/14/2021'"),
        (["15/01/2021", "March", "01/04/2021", "05/05/2021"], "row 1 has 'March'"),
        (["2021-05-01", "15/01/2021", "2021-02-02", "20/02/2021"], "day and month swapped"),
        (["2001-02", "2002-03", "2003-04", "2004-05"], "spans of two years"),
        (["Jan-05", "Jan-12", "Jan-19", "Feb-02"], "row 0 has 'Jan-05'"),
        (["15-Jan-21", "15-Jan-69", "16-Jan-21", "17-Jan-21"], "two digits"),
        (["1/15/65", "1/15/70", "1/15/75", "1/15/80"], "two digits"),
    ],
)
def test_what_the_column_does_not_settle(texts, message):
    with pytest.raises(ValueError, match=message):
        fitted(texts)


def test_a_date_that_could_start_with_its_year():
    with pytest.warns(GWSelectWarning, match="'15/01/21' could start with its year"):
        assert times_of(DAYS.strftime("%d/%m/%y")) == DAYS.tolist()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_new_dates_have_the_fit_s_order(form, tmp_path):
    fitted(DAYS.strftime(form)).save(tmp_path / "fit.gws")
    fit, rows = load(tmp_path / "fit.gws"), PANEL["t"] == 2
    assert_allclose(fit.predict(PANEL[rows], time=DAYS[2].strftime(form)), fit.fittedvalues[rows])


@pytest.mark.parametrize("model", [gwr, multiscale_gwr])
def test_dates_over_three_centuries(model):
    dates = pd.to_datetime(["1700-01-01", "1810-01-01", "1920-01-01", "2030-01-01"]).as_unit("ns")
    data = PANEL.assign(when=dates[PANEL["t"]])
    data["days"] = np.array([day.toordinal() for day in dates])[PANEL["t"]]
    fit, plain = (model("y ~ x1", data, XY, time=name, bw_time=2e5) for name in ("when", "days"))
    assert_allclose(fit.params, plain.params, atol=1e-7)
    assert (fit.to_frame()["when"] == data["when"]).all() and "1700-01-01" in str(fit.summary())
    assert fit.bw_time is not None


def with_column(cells, formula="y ~ x1 + c"):
    return gwr(formula, PANEL.assign(c=np.resize(np.array(cells, object), 80)), XY, bw=80)


@pytest.mark.parametrize(
    "cells",
    [
        ["3.5", "4.5 e", "5.5 b"],
        ["4.5 e", "3.5 e", "5.25p"],
        ["12", "15 (p)", "7*"],
        ["2.5", "<0.5", "3.0"],
        ["4,5", "3,25", "7"],
        ["1,200", "950", "13,000"],
        [f"{n}.5 m2" for n in range(12)],
        ["3.1 ± 0.2", "2.7 ± 0.4"],
        [f"{n} kg" for n in range(10, 30)],
    ],
)
def test_numbers_with_flags_are_refused_by_cell(cells):
    first = next(cell for cell in cells if not cell.replace(".", "").isdigit())
    with pytest.raises(ValueError, match="Column 'c'") as caught:
        with_column(cells)
    assert repr(first) in str(caught.value)
    assert with_column(cells, "y ~ factor(c)").params.shape[1] == len(cells)


@pytest.mark.parametrize(
    "cells",
    [
        ["10%", "20%"],
        ["0.5 mg", "2.5 mg"],
        ["<2.5", ">=2.5"],
        [f"{n}A" for n in range(10, 22)],
        [f"R$ {n},50" for n in range(12)],
        DAYS.strftime("%b-%y"),
        DAYS.strftime("%d/%m/%Y"),
        DAYS.date,
    ],
)
def test_a_factor_that_may_not_be_meant_is_named(cells):
    with pytest.warns(GWSelectWarning, match=f"read as a factor with {len(cells)} levels"):
        found = with_column(cells)
    assert_allclose(found.params, with_column(cells, "y ~ x1 + factor(c)").params)


@pytest.mark.parametrize(
    "cells",
    [
        ["1a", "1b", "2a"],
        ["1", "2+", "3+"],
        ["2 rooms", "3 rooms"],
        ["1Story", "1.5Fin", "2Story"],
        ["1.1 Forest", "1.2 Grass"],
        ["1.1.1", "1.1.2"],
        ["1 (low)", "2", "3 (high)"],
        ["10-10-10", "20-10-10"],
        ["<18", "18-64", "65+"],
        ["0.5-1.5", "1.5-2.5"],
    ],
)
def test_levels_that_start_with_a_digit_are_a_factor(cells):
    assert with_column(cells).params.shape[1] == 1 + len(cells)
