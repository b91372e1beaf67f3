"""What a search's short cuts cost: the exact score of its choice, beside the slow search's."""

from functools import partial
from types import SimpleNamespace

import pandas as pd
from common import outside, show, timed
from counts import BEETLES
from multiscale import sets

from gwselect import gwr

SETTINGS = {
    "defaults": {},
    "no selection": {"penalty": "none"},
    "Gaussian kernel": {"kernel": "gaussian"},
    "lon, lat": {"longlat": True},
}
OTHERS = {
    "benchmark/california_pm25_panel": (
        "pm25 ~ co2_mean + pop_density + summer_tmmx + winter_tmmx + summer_rmax + winter_rmax",
        *("x", "y", "gaussian"),
    ),
    "benchmark/geniaux_vignette_n1000": ("Y ~ X1 + X2 + X3", "x", "y", "gaussian"),
    "pine_beetle": (BEETLES, "X", "Y", "poisson"),
}


def cases():
    for size in "small", "large", "glm":
        yield from sets(size)
    for path, (formula, x, y, family) in OTHERS.items():
        if (data := outside(f"{path}.csv")) is not None:
            name = path.split("/")[-1]
            yield SimpleNamespace(name=name, formula=formula, x=x, y=y, family=family), data


def compared(row, data, options):
    points = data[[row.x, row.y]]
    if options.get("longlat"):  # The map, stretched to 20 degrees across.
        points = 20 * (points - points.min()) / (points.max() - points.min()).max() + [-100, 30]
    options = {"family": row.family, "longlat": False, "progress": False} | options
    fit = partial(gwr, row.formula, data, points.to_numpy(), **options)
    quick_seconds, quick = timed(fit, 1, warm=False)
    slow_seconds, slow = timed(partial(fit, search_sample=None), 1, warm=False)

    def exact_score(bw):
        theta = {"theta": slow.theta} if row.family == "negbin" else {}
        return fit(bw_range=(bw, bw), search_sample=None, **theta).bw_search["score"].item()

    ours, theirs = exact_score(quick.bw), exact_score(slow.bw)
    return {
        "bw": quick.bw,
        "slow bw": slow.bw,
        "% worse": 100 * (ours - theirs) / abs(theirs),
        "s": quick_seconds,
        "slow s": slow_seconds,
    }


def main():
    table = pd.DataFrame(
        {"set": row.name, "rows": len(data), "setting": setting} | compared(row, data, options)
        for row, data in cases()
        for setting, options in SETTINGS.items()
    )
    if len(table):
        show("The search with short cuts, and with search_sample=None", table)
        differing = (table["bw"] != table["slow bw"]).sum()
        print(f"\n{differing} of {len(table)} differ; the worst by {table['% worse'].max():.3f}%")
