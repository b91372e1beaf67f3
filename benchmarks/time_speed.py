"""Speed and memory with time: beside mgtwr, on dated sales, and on a year of daily readings."""

from functools import partial

import numpy as np
import pandas as pd
from common import UV, peak_gib, show, timed
from mgtwr.model import GTWR
from mgtwr.sel import SearchGTWRParameter
from multiscale import sets
from scale import in_new_process

from gwselect import gwr, multiscale_gwr


def cube():
    """The design of mgtwr's own example: 12 × 12 places at 12 times."""
    rng = np.random.default_rng(1)
    t, v, u = np.indices((12, 12, 12)).reshape(3, -1).astype(float)
    x1, x2 = rng.random((2, len(t)))
    hump = (36 - (6 - u) ** 2) * (36 - (6 - v) ** 2) * (36 - (6 - t) ** 2)
    y = 5 + (3 + (u + v + t) / 6) * x1 + (3 + hump / 128) * x2 + rng.normal(size=len(t))
    return pd.DataFrame({"u": u, "v": v, "t": t, "x1": x1, "x2": x2, "y": y})


def beside_mgtwr():
    data = cube()
    arrays = [data[names].to_numpy() for names in (list(UV), ["t"], ["x1", "x2"], ["y"])]
    search = SearchGTWRParameter(*arrays, kernel="gaussian", fixed=True).search
    theirs, (bw, tau) = timed(partial(search, tau_max=20), 1, warm=False)
    options = {"kernel": "gaussian", "bw_type": "distance", "penalty": "none", "progress": False}
    ours, fit = timed(partial(gwr, "y ~ x1 + x2", data, UV, time="t", **options))
    pairs = {"mgtwr": (bw, tau), "gwselect": (fit.bw, (fit.bw / fit.bw_time) ** 2)}
    rows = {
        name: {
            "s": seconds,
            "bw": pair[0],
            "tau": pair[1],
            "AICc, by mgtwr": GTWR(*arrays, *pair, kernel="gaussian", fixed=True).fit().aicc,
        }
        for (name, pair), seconds in zip(pairs.items(), (theirs, ours), strict=True)
    }
    title = f"1,728 rows, both bandwidths searched: {theirs / ours:.0f} times as fast as mgtwr"
    show(title, pd.DataFrame(rows).T.rename_axis("package"))


def readings(sites=1000, days=365):
    """Five predictors: one whose effect follows the map, one the season, one both, two idle."""
    rng = np.random.default_rng(0)
    site, day = np.divmod(np.arange(sites * days), days)
    u, v = rng.random((2, sites))[:, site]
    x, season = rng.normal(size=(5, len(site))), np.sin(2 * np.pi * day / 365)
    y = np.clip(5 * (u - 0.4), 0, 1) * x[0] + season * x[1] + v * season * x[2]
    y += 0.3 * rng.normal(size=sites)[site] + rng.normal(size=len(site))
    data = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(5)])
    date = pd.Timestamp("2023-01-01") + pd.to_timedelta(day, "D")
    return "y ~ " + " + ".join(data), data.assign(site=site, u=u, v=v, date=date, y=y)


def year(multiscale=False, **options):
    (formula, data), model = readings(), multiscale_gwr if multiscale else gwr
    work = partial(model, formula, coords=UV, time="date", progress=False, **options)
    work(data=data[data.site < 40][::9]).bse  # noqa: B018  (compiles)
    seconds, fit = timed(partial(work, data=data), 1, warm=False)
    peak = peak_gib()
    errors = timed(lambda: fit.bse, 1, warm=False)[0] if not multiscale else np.nan
    scales = {} if multiscale else {"bw": fit.bw, "days": fit.bw_time / pd.Timedelta(days=1)}
    return {"s": seconds, "GiB": peak, "bse, s": errors, **scales}


def main():
    beside_mgtwr()
    cases = {
        "gwr": {},
        "gwr, groups": {"groups": "site"},
        "multiscale_gwr, groups": {"multiscale": True, "groups": "site"},
    }
    rows = [
        {"model": name}
        | in_new_process(f"import json, time_speed; print(json.dumps(time_speed.year(**{given})))")
        for name, given in cases.items()
    ]
    show("1,000 sites × 365 days, with selection", rows, 1)
    for row, data in sets("large"):
        if row.name == "king_county":
            work = {"formula": row.formula, "data": data, "coords": (row.x, row.y), "time": "date"}
            seconds = {
                model.__name__: [timed(partial(model, **work, progress=False), 3)[0]]
                for model in (gwr, multiscale_gwr)
            }
            show("King County's 21,613 dated sales, with selection, in seconds", seconds, 1)
