"""The multiscale model's accuracy: on held-out real data, and on known surfaces."""

import numpy as np
import pandas as pd
import peers
from common import FIVE, PAPER_SETTINGS, UV, outside, show

from gwselect import gwr, multiscale_gwr, simulate

SLOPES = ["x1", "x2", "x3", "x4", "x5"]
MODELS = {
    "defaults": {},
    "BIC": {"tuning": "bic"},
    "no selection": {"penalty": "none"},
    "classic": {"penalty": "none", "pooling": False},
}


def sets(size):
    """Yield each row of suite.csv, with its data."""
    suite = outside("benchmark/suite.csv")
    for row in [] if suite is None else suite[suite["size"] == size].itertuples():
        yield row, outside(f"benchmark/{row.name}.csv")


def held_out(model, row, data, **options):
    """Return the response and its predictions, over the folds that the suite holds out."""
    options |= {"family": row.family, "longlat": False, "progress": False}
    predicted = pd.concat(
        model(row.formula, data[data["fold"] != fold], (row.x, row.y), **options).predict(
            data[data["fold"] == fold]
        )
        for fold in range(row.folds)
    )
    return data.eval(row.formula.split("~")[0])[predicted.index], predicted


def rmse(observed, predicted):
    return float(np.sqrt(np.mean((observed - predicted).to_numpy() ** 2)))


def small_sets():
    rows = {}
    for row, data in sets("small"):
        errors = {n: rmse(*held_out(multiscale_gwr, row, data, **o)) for n, o in MODELS.items()}
        plain = rmse(*held_out(gwr, row, data, penalty="none"))
        rows[row.name] = pd.Series(errors | {"GPBoost, as recorded": row.gpboost_rmse}) / plain
    if rows:
        table = pd.DataFrame(rows).T.rename_axis("set")
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        show("Held-out RMSE over plain GWR's", table)


def large_sets():
    rows = []
    for row, data in sets("large"):
        predict = peers.ours(multiscale_gwr)
        predict(row, data[:1000], data[:5])  # Compiling is not timed.
        rows.append({"set": row.name} | peers.measure(predict, row, data))
        rows[-1]["GPBoost RMSE, as recorded"] = row.gpboost_rmse
        try:
            peer = peers.measure(peers.by_gpboost, row, data)
            rows[-1] |= {f"GPBoost {name}": value for name, value in peer.items()}
        except ImportError:
            print("\nGPBoost is not installed, and so is not timed.")
    show("Large sets: search, fit and prediction", rows, 4)


def design(name, replicate, seed):
    """Return data on the paper's grid, and its true slopes."""
    surface, rho, sigma2 = PAPER_SETTINGS[replicate % len(PAPER_SETTINGS)]
    if name != "the paper's surfaces":
        surface, rho = "step", (0, 0.5)[replicate % 2]
    data = simulate(surface, rho=rho, sigma2=sigma2, seed=[seed, replicate])
    truth, u, v = (0 * data[SLOPES]).assign(x1=data["beta1"]), data["u"], data["v"]
    noise = np.random.default_rng([seed, replicate, 1]).normal(size=len(data))
    if name == "several scales":
        truth = truth.assign(x2=np.sin(7 * u) * np.cos(7 * v), x3=0.5)
        data["y"] = np.sin(3 * v) + (truth * data[SLOPES]).sum(axis=1) + 0.7 * noise
    elif name == "a hidden spatial effect":
        truth, hidden = truth.assign(x2=0.5), simulate(x_range=0.1, seed=[seed, replicate, 2])["x1"]
        data["y"] = 0.7 * hidden + (truth * data[SLOPES]).sum(axis=1) + 0.4 * noise
    return data, truth


def coefficients(replicates=48, seed=8):
    models = {"gwr": (gwr, {})} | {name: (multiscale_gwr, o) for name, o in MODELS.items()}
    rows = []
    for name in "the paper's surfaces", "several scales", "a hidden spatial effect":
        for replicate in range(replicates):
            data, truth = design(name, replicate, seed)
            null = truth.columns[(truth == 0).all()]
            for label, (model, options) in models.items():
                fit = model(FIVE, data, UV, progress=False, **options)
                scores = {
                    "MSE": ((fit.params[SLOPES] - truth) ** 2).mean().sum(),
                    "null terms kept": fit.selected[null].to_numpy().mean(),
                    "x1 kept where 0": fit.selected["x1"][truth["x1"] == 0].mean(),
                    "x1 kept where ≥ 0.25": fit.selected["x1"][truth["x1"] >= 0.25].mean(),
                }
                rows.append({"design": name, "model": label} | scores)
    table = pd.DataFrame(rows).groupby(["design", "model"], sort=False).mean()
    show(f"Coefficient MSE, summed over the slopes; {replicates} data sets each", table, 4)


def geniaux():
    if (data := outside("benchmark/geniaux_vignette_n1000.csv")) is None:
        return
    truth, rows = data.filter(like="Beta").to_numpy(), []
    for name, options in MODELS.items():
        fit = multiscale_gwr("Y ~ X1 + X2 + X3", data, ("x", "y"), progress=False, **options)
        rows.append({"model": name, "RMSE": np.sqrt(((fit.params - truth) ** 2).mean()).mean()})
    show("Geniaux's draw, mean coefficient RMSE", rows)


def main():
    small_sets()
    large_sets()
    coefficients()
    geniaux()
