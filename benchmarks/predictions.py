"""How often the intervals of `predict` cover: held-out rows of real data, and known means."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from common import FIVE, UV, outside, show
from counts import cases as counts
from counts import folded
from intervals import cases as surfaces
from multiscale import sets

from gwselect import gwr, multiscale_gwr
from gwselect._engine.folds import regions

ALPHA, FOLDS = 0.1, 5
MODELS = {
    "gwr": (gwr, {}),
    "plain": (gwr, {"penalty": "none"}),
    "multiscale": (multiscale_gwr, {}),
}


def held_out(model, options, row, data):
    """Return each row's interval from the other folds, with its response and its quarter."""
    options = options | {"family": row.family, "longlat": False, "progress": False}
    options |= getattr(row, "options", {})
    table = pd.concat(
        model(row.formula, data[data["fold"] != fold], (row.x, row.y), **options).predict(
            data[data["fold"] == fold], interval="prediction", alpha=ALPHA
        )
        for fold in range(FOLDS)
    )
    east, north = (data[axis] > data[axis].median() for axis in (row.x, row.y))
    return table.assign(y=data.eval(row.formula.split("~")[0]), quarter=2 * east + north)


def coverage(cases):
    rows = {}
    for row, data in cases:
        found = rows[row.name] = {"rows": str(len(data))}
        for name, (model, options) in MODELS.items():
            table = held_out(model, options, row, data)
            covered = 100 * table["y"].between(table["lower"], table["upper"])
            found[name] = covered.mean()
            found[f"{name}, worst quarter"] = covered.groupby(table["quarter"]).mean().min()
    return pd.DataFrame(rows).T.rename_axis("set")


def further_sets():
    """The Gaussian sets that the suite leaves out."""
    if (data := outside("benchmark/geniaux_vignette_n1000.csv")) is not None:
        row = gaussian("Geniaux's draw", "Y ~ X1 + X2 + X3")
        yield row, folded(data, row, 0)
    if (data := outside("benchmark/california_pm25_panel.csv")) is not None:
        formula = "pm25 ~ co2_mean + summer_tmmx + winter_rmax"
        at_random = np.random.default_rng(0).permutation(len(data)) % FOLDS
        yield gaussian("PM2.5, rows", formula), data.assign(fold=at_random)
        for name, options in ("PM2.5, sites", {}), ("PM2.5, sites as groups", {"groups": "GEOID"}):
            row = gaussian(name, formula, **options)
            yield row, folded(data, row, 0)


def gaussian(name, formula, **options):
    return SimpleNamespace(
        name=name, formula=formula, x="x", y="y", family="gaussian", options=options
    )


def in_regions(cases):
    """Hold out whole regions in place of single rows."""
    for row, data in cases:
        region = regions(data[[row.x, row.y]].to_numpy(float), FOLDS)
        yield row, data.assign(fold=region)


def means(replicates=2):
    rows = []
    for name, data, family in surfaces(replicates):
        truth = data["beta1"] * data["x1"]
        for label, (model, options) in MODELS.items():
            fit = model(FIVE, data, UV, family=family, progress=False, **options)
            table = fit.predict(interval="confidence", type="link")
            covered = 100 * truth.between(table["lower"], table["upper"]).mean()
            rows.append({"case": name, "model": label, "covered": covered})
    return pd.DataFrame(rows).pivot_table("covered", "case", "model", sort=False)


def main():
    title = f"Held-out rows inside their {1 - ALPHA:.0%} prediction intervals, %"
    show(title, coverage([*sets("small"), *sets("large")]), 1)
    show(f"{title}: further sets", coverage(further_sets()), 1)
    show(f"{title}: each fifth of the map in turn", coverage(in_regions(sets("small"))), 1)
    show(f"{title}: counts", coverage(c for c in counts() if c[0].family != "binomial"), 1)
    show("True means inside their 95% confidence intervals, %", means(), 0)
