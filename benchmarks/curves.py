"""Curves, random effects and anisotropy: held-out error, and whether "varying" means varying."""

import numpy as np
import pandas as pd
from common import FIVE, UV, outside, show
from multiscale import SLOPES, design, held_out, rmse, sets
from scipy.spatial.distance import cdist

from gwselect import gwr, multiscale_gwr

BOTH = {"curves": True, "anisotropy": True}
MODELS = {"defaults": {}, "curves": {"curves": True}, "curves and anisotropy": BOTH}
EFFECTS = {
    "straight": lambda a, varying: a,
    "curved": lambda a, varying: 2 * np.tanh(a),
    "faint variation": lambda a, varying: a + 0.35 * varying,
    "clear variation": lambda a, varying: a + 0.8 * varying,
    "curved, and clear variation": lambda a, varying: 2 * np.tanh(a) + 0.8 * varying,
}


def errors(row, data):
    return {n: rmse(*held_out(multiscale_gwr, row, data, **o)) for n, o in MODELS.items()}


def varied_sets():
    if (suite := outside("varied/suite.csv")) is None:
        return
    rows = {}
    for row in suite[suite["family"] == "gaussian"].assign(x="x", y="y").itertuples():
        recorded = {"mgcv, as recorded": row.mgcv, "GPBoost, as recorded": row.gpboost}
        rows[row.name] = errors(row, outside(f"varied/{row.name}.csv")) | recorded
    show("Held-out RMSE", pd.DataFrame(rows).T.rename_axis("set"), 4)


def small_sets():
    rows = {}
    for row, data in sets("small"):
        plain = rmse(*held_out(gwr, row, data, penalty="none"))
        rows[row.name] = pd.Series(errors(row, data)) / plain
    if rows:
        table = pd.DataFrame(rows).T.rename_axis("set")
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        show("Held-out RMSE over plain GWR's", table)


def look_alike(effect, seed, n=500):
    """The predictor a is smooth over the map, so a curve in it looks like a slope that varies."""
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    f1, f2 = (np.linalg.cholesky(np.exp(-cdist(places, places) / 0.25)) @ rng.normal(size=(n, 2))).T
    a, b = f1 + 0.5 * rng.normal(size=n), rng.normal(size=n)
    g = EFFECTS[effect](a, (places[:, 0] - 0.5) * (a - a.mean()) / a.std())
    y = g + 0.5 * b + 0.5 * f2 + 0.5 * rng.normal(size=n)
    return pd.DataFrame({"u": places[:, 0], "v": places[:, 1], "a": a, "b": b, "y": y})


def verdicts(replicates=100, seed=27):
    rows = []
    for effect in EFFECTS:
        for replicate in range(replicates):
            data = look_alike(effect, [seed, replicate])
            for name, options in {"defaults": {}, "curves and anisotropy": BOTH}.items():
                fit = multiscale_gwr("y ~ a + b", data, UV, progress=False, **options)
                rows.append(
                    {"effect of a": effect, "model": name, "varies": fit.bw["a"] < len(data)}
                )
    table = pd.DataFrame(rows).pivot_table("varies", "effect of a", "model", sort=False)
    show(f"Share of {replicates} data sets in which the slope of a is said to vary", table)


def coefficients(replicates=48, seed=8):
    rows = []
    for name in "the paper's surfaces", "several scales", "a hidden spatial effect":
        for replicate in range(replicates):
            data, truth = design(name, replicate, seed)
            for label, options in {"defaults": {}, "curves and anisotropy": BOTH}.items():
                fit = multiscale_gwr(FIVE, data, UV, progress=False, **options)
                error = ((fit.params[SLOPES] - truth) ** 2).mean().sum()
                rows.append({"design": name, "model": label, "MSE": error})
    table = pd.DataFrame(rows).pivot_table("MSE", "design", "model", sort=False)
    show(f"Coefficient MSE, summed over the slopes; {replicates} data sets each", table, 4)


def main():
    varied_sets()
    small_sets()
    verdicts()
    coefficients()
