"""What follows a fit, and data that is harder than simulations: each over a plainer case's time."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import UV, outside, peak_gib, show, timed
from multiscale import sets
from scale import draw, in_new_process

from gwselect import gwr, multiscale_gwr
from gwselect._multiscale import control


def middling_sets():
    """Yield a function that fits each real set of 200 to 2,000 rows."""
    found = [(row, data, (row.x, row.y), {}) for row, data in sets("small")]
    if (suite := outside("varied/suite.csv")) is not None:
        for row in suite.itertuples():
            options = {"family": row.family, "curves": True}
            found.append((row, outside(f"varied/{row.name}.csv"), ("x", "y"), options))
    for row, data, coords, options in found:
        if 200 <= len(data) <= 2000:
            options = options | {"longlat": False, "progress": False}
            yield row.name, partial(multiscale_gwr, row.formula, data, coords, **options)


def summaries():
    rows = {}
    for name, fitted in middling_sets():
        if not rows:
            fitted().summary()
        seconds, fit = timed(fitted, 3)
        ratio = timed(fit.summary, 1, warm=False)[0] / seconds
        with patch.object(control, "ONE_STEP_ROWS", np.inf):
            gap = 100 * (fit.cv_rmse / fitted().cv_rmse - 1)
        rows[name] = {
            "fit, s": seconds,
            "summary over fit": ratio,
            "cv_rmse over refitting, %": gap,
        }
    if rows:
        table = pd.DataFrame(rows).T.rename_axis("set")
        table.loc["median"] = table.median()
        show("A multiscale fit's summary", table, 2)


def rare_events():
    if (data := outside("varied/hemlock.csv")) is None:
        return
    formula, rows = "TSCA ~ MIN + MAX + SUP + WIP + AET + DEF", {}
    for family in "gaussian", "binomial":
        work = partial(gwr, formula, data, ("x", "y"), family=family, longlat=False, progress=False)
        seconds, fit = timed(work, 3)
        rows[family] = {"s": seconds, "bw": fit.bw}
    table = pd.DataFrame(rows).T.rename_axis("family")
    show("gwr on hemlock's 17,743 plots", table.assign(ratio=table["s"] / table["s"].iloc[0]), 2)


def hidden_effect(data, kind):
    """A smooth wave, or a field with an exponential covariance from 300 random Fourier features."""
    if kind == "wave":
        return 0.7 * np.sin(3 * data["u"]) * np.cos(4 * data["v"])
    rng, places = np.random.default_rng(5), data[list(UV)].to_numpy()
    frequencies = rng.normal(size=(300, 2)) / np.abs(rng.normal(size=(300, 1))) / 2
    waves = (np.cos(places @ each + 2 * np.pi * rng.random()) for each in frequencies)
    return 0.7 * np.sqrt(2 / 300) * sum(waves) if kind == "rough field" else 0.0


def solve(n, hidden, groups=0):
    formula, data = draw(n)
    data["y"] += hidden_effect(data, hidden)
    if groups:
        rng = np.random.default_rng(1)
        data["g"] = rng.integers(groups, size=n)
        data["y"] += np.tanh(2 * data["x2"]) + rng.normal(0, 0.3, groups)[data["g"]]
        formula = formula.replace("x2", "s(x2)") + " + (1|g)"
    work = partial(multiscale_gwr, formula, coords=UV, progress=False)
    work(data=data[:20_000])
    seconds, fit = timed(partial(work, data=data), 3 if hidden == "none" else 1, warm=False)
    return {"s": seconds, "GiB": peak_gib(), "intercept's bw": int(fit.bw.iloc[0])}


def hidden_effects():
    code = "import json; from waiting import solve; print(json.dumps(solve(*{})))"
    cases = [(100_000, kind, 0) for kind in ("none", "wave", "rough field")]
    cases += [(1_000_000, kind, 10_000) for kind in ("wave", "rough field")]
    names = "rows", "hidden effect", "groups, with a curve"
    rows = [
        dict(zip(names, each, strict=True)) | in_new_process(code.format(each)) for each in cases
    ]
    table = pd.DataFrame(rows)
    show("The multiscale model", table.assign(**{"over the first": table["s"] / table["s"][0]}), 2)


def second_intervals(sites=300, visits=8):
    rng, (formula, data) = np.random.default_rng(2), draw(sites * visits, 2)
    data["site"], data["t"] = np.divmod(np.arange(len(data)), visits)
    data[list(UV)] = data.groupby("site")[list(UV)].transform("first")
    data["y"] = (data["u"] / 20 + data["t"] / 8) * data["x1"] + rng.normal(size=len(data))
    data["y"] += np.sin(data["v"] / 3) + rng.normal(0, 0.3, sites)[data["site"]]
    new, rows = data[:2].assign(t=visits), []
    for groups in None, "site":
        options = {"time": "t", "groups": groups, "past_only": True, "progress": False}
        for interval in "confidence", "prediction":
            seconds, fit = timed(partial(multiscale_gwr, formula, data, UV, **options), 1)
            row = {"groups": groups, "interval": interval, "fit, s": seconds}
            for name, one in {
                "first": new[:1],
                "second": new[1:],
                "earlier time": data[4:5],
            }.items():
                row[name] = (
                    timed(partial(fit.predict, one, interval=interval), 1, False)[0] / seconds
                )
            rows.append(row)
    show("One row's interval from a past_only multiscale fit, over the fit's time", rows)


def main():
    summaries()
    rare_events()
    second_intervals()
    hidden_effects()
