"""What curves, anisotropy, large factors, random effects and many predictors cost in time."""

from functools import partial

import numpy as np
import pandas as pd
from common import UV, outside, show, timed
from curves import BOTH
from multiscale import sets

from gwselect import multiscale_gwr


def seconds(formula, data, coords=UV, **options):
    fit = partial(multiscale_gwr, formula, data, coords, longlat=False, progress=False, **options)
    return timed(fit, 3, warm=len(data) < 2000)[0]


def real_sets():
    found = [(row.name, row.formula, data, (row.x, row.y)) for row, data in sets("small")]
    found += [(row.name, row.formula, data, (row.x, row.y)) for row, data in sets("large")]
    if (suite := outside("varied/suite.csv")) is not None:
        for row in suite[suite["name"].isin(["wef", "chaco", "sic97"])].itertuples():
            found.append((row.name, row.formula, outside(f"varied/{row.name}.csv"), ("x", "y")))
    rows = {}
    for name, *model in found:
        plain = seconds(*model)
        rows[name] = {"seconds without": plain, "ratio": seconds(*model, **BOTH) / plain}
    if rows:
        table = pd.DataFrame(rows).T.rename_axis("set")
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        show("Time with curves and anisotropy, over the same fit without them", table, 2)


def simulated(n, predictors, seed=0):
    """The intercept and one slope vary, two slopes are constant, and the rest are 0."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, predictors))).add_prefix("x")
    u, v = rng.random((2, n))
    mean = np.sin(5 * u) * np.cos(5 * v) + 2 * u * data["x0"] + 0.5 * data["x1"] - 0.5 * data["x2"]
    return data.assign(u=u, v=v, y=mean + rng.normal(size=n))


def many_levels(n=30_000):
    data, rng, formula = simulated(n, 3), np.random.default_rng(1), "y ~ x0 + x1 + x2"
    cells = (data["u"] * 60).astype(int) * 50 + (data["v"] * 50).astype(int)
    cases = {
        "a constant factor of 300 levels": (rng.integers(300, size=n), "factor(g)"),
        "3,000 random intercepts, scattered": (rng.integers(3000, size=n), "(1|g)"),
        "3,000 random intercepts, each in one area": (cells.to_numpy(), "(1|g)"),
    }
    rows = []
    for label, options in {"defaults": {}, "curves and anisotropy": BOTH}.items():
        for name, (g, term) in cases.items():
            own = data.assign(g=g, y=data["y"] + 0.5 * rng.normal(size=g.max() + 1)[g])
            constant = {"constant": "g"} if term == "factor(g)" else {}
            plain = seconds(formula, own, **options)
            ratio = seconds(f"{formula} + {term}", own, **options, **constant) / plain
            rows.append({"model": label, "term": name, "seconds without": plain, "ratio": ratio})
    show(f"Time over the same fit without the term, on {n:,} rows", rows, 2)


def many_predictors(n=1000):
    rows = []
    for label, options in {"defaults": {}, "curves and anisotropy": BOTH}.items():
        few, many = (seconds("y ~ .", simulated(n, count), **options) for count in (8, 80))
        rows.append({"model": label, "seconds for 8": few, "ratio": many / few})
    show(f"Time for 80 predictors over that for 8, on {n:,} rows", rows, 2)


def main():
    real_sets()
    many_levels()
    many_predictors()
