"""The multiscale model's time and memory, beside mgwr in the same run."""

from functools import partial

import numpy as np
from common import UV, ZILLOW, outside, peak_gib, show, timed, zillow
from scale import draw, in_new_process

from gwselect import multiscale_gwr

CLASSIC = {"penalty": "none", "pooling": False}
UTM = ("utmX", "utmY")


def with_errors(formula, data, coords, **options):
    fit = multiscale_gwr(formula, data, coords, progress=False, **options)
    assert fit.bse.notna().any(axis=None)
    return fit


def mgwr_fit(data):
    from mgwr.gwr import MGWR
    from mgwr.sel_bw import Sel_BW

    columns = data[ZILLOW.replace("~", " ").replace("+", " ").split()]
    standard = ((columns - columns.mean()) / columns.std(ddof=0)).to_numpy()
    arrays = data[list(UTM)].to_numpy(), standard[:, :1], standard[:, 1:]
    search = Sel_BW(*arrays, multi=True, n_jobs=1)
    bw = search.search()
    aicc = MGWR(*arrays, search, n_jobs=1).fit().aicc
    return bw.astype(int).tolist(), aicc + 2 * len(data) * np.log(data["value"].std(ddof=0))


def line(name, data, repeats, **options):
    seconds, fit = timed(partial(with_errors, ZILLOW, data, UTM, **options), repeats)
    return {"model": name, "s": seconds, "bandwidths": fit.bw.tolist(), "AICc": fit.aicc}


def against_mgwr():
    if (data := outside("benchmark/zillow_1k.csv")) is not None:
        seconds, (bw, aicc) = timed(partial(mgwr_fit, data), 1, warm=False)
        rows = [{"model": "mgwr, one core", "s": seconds, "bandwidths": bw, "AICc": aicc}]
        rows += [line("classic", data, 5, **CLASSIC), line("defaults", data, 5)]
        rows = [row | {"speed-up": seconds / row["s"]} for row in rows]
        show("Zillow, 1,000 rows: search and standard errors", rows, 2)


def ten_thousand():
    if (data := zillow("10k")) is not None:
        rows = [line("classic", data, 1, **CLASSIC), line("defaults", data, 1)]
        show("Zillow, 10,000 rows: search and standard errors", rows, 2)


def solve(n, hidden=0.0):
    formula, data = draw(n)
    data["y"] += hidden * np.sin(3 * data["u"]) * np.cos(4 * data["v"])
    with_errors(formula, data[:2000], UV)
    seconds, fit = timed(partial(multiscale_gwr, formula, data, UV, progress=False), 1, warm=False)
    errors = timed(lambda: fit.bse, 1, warm=False)[0]
    peak = peak_gib()
    return {"fit, s": seconds, "standard errors, s": errors, "GiB": peak, "bw": fit.bw.tolist()}


def large(sizes=(100_000, 1_000_000), hidden=0.0):
    code = "import json; from multiscale_speed import solve; print(json.dumps(solve({}, {})))"
    rows = [{"rows": n} | in_new_process(code.format(n, hidden)) for n in sizes]
    show(
        "The defaults, on five predictors" + " and a hidden spatial effect" * bool(hidden), rows, 2
    )


def main():
    against_mgwr()
    ten_thousand()
    large()
    large([100_000], hidden=0.7)
