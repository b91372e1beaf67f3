"""The README's table: held-out error and time, beside mgwr, mgcv and GPBoost in the same run."""

import shutil
import time

import numpy as np
import pandas as pd
from common import outside, show
from formulaic import model_matrix
from mgcv import bam

from gwselect import gwr, multiscale_gwr

SETS = ("census", "king_county")
# `condition` is constant among up to 221 neighbours, where mgwr stops at a singular matrix.
MGWR_LEAST_NEIGHBOURS = {"king_county": 230}


def arrays(row, train, test):
    """Return y, both designs with standardised predictors, and both sets of places."""
    y, x = model_matrix(row.formula, train)
    x, new = x.to_numpy(float), x.model_spec.get_model_matrix(test).to_numpy(float)
    centre, scale = np.r_[0, x[:, 1:].mean(axis=0)], np.r_[1, x[:, 1:].std(axis=0)]
    places = (part[[row.x, row.y]].to_numpy(float) for part in (train, test))
    return y.to_numpy(float)[:, 0], (x - centre) / scale, (new - centre) / scale, *places


def by_mgwr(row, train, test):
    """Its GWR, by its own search. Its multiscale model cannot predict."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    y, x, new, places, new_places = arrays(row, train, test)
    given = places, y[:, None], x[:, 1:]
    bw = Sel_BW(*given, n_jobs=-1).search(bw_min=MGWR_LEAST_NEIGHBOURS.get(row.name))
    model = GWR(*given, bw, n_jobs=-1)
    # Its predict refits the data for errors that are not wanted here, unless it is given these.
    return model.predict(new_places, new[:, 1:], 1.0, np.zeros(len(y))).predictions.ravel()


def by_gpboost(row, train, test):
    """A process for every coefficient; on large data for the intercept alone, by Vecchia's."""
    import gpboost

    y, x, new, places, new_places = arrays(row, train, test)
    small = row.size == "small"
    form = {"gp_rand_coef_data": x[:, 1:]} if small else {"gp_approx": "vecchia"}
    slopes = {"gp_rand_coef_data_pred": new[:, 1:]} if small else {}
    model = gpboost.GPModel(gp_coords=places, cov_function="exponential", **form)
    model.fit(y, X=x)
    return model.predict(gp_coords_pred=new_places, X_pred=new, **slopes)["mu"]


def by_mgcv(row, train, test):
    """Return its own seconds too. On large data its smooth of the map gets more knots."""
    if shutil.which("Rscript") is None:
        raise ImportError("R is not installed.")
    y, x, new, places, new_places = arrays(row, train, test)
    data = pd.DataFrame(np.vstack([x, new])[:, 1:]).add_prefix("term")
    numeric = list(data)
    data[["x", "y"]] = np.vstack([places, new_places])
    data["response"] = np.r_[y, np.zeros(len(test))]
    data["fold"] = np.r_[np.ones(len(train)), np.zeros(len(test))]
    return bam(data, "response", numeric, knots=500)


def ours(model, **options):
    def predict(row, train, test):
        fit = model(row.formula, train, (row.x, row.y), longlat=False, progress=False, **options)
        return fit.predict(test).to_numpy()

    return predict


MODELS = {
    "multiscale_gwr": ours(multiscale_gwr),
    "multiscale_gwr, curves": ours(multiscale_gwr, curves=True),
    "gwr": ours(gwr),
    "gwr, no selection": ours(gwr, penalty="none"),
    "mgwr": by_mgwr,
    "mgcv": by_mgcv,
    "GPBoost": by_gpboost,
}


def measure(predict, row, data):
    """Return the RMSE over the suite's folds, and one fold's seconds to search, fit and predict."""
    errors, seconds = [], []
    for fold in range(row.folds):
        train, test = data[data["fold"] != fold], data[data["fold"] == fold]
        observed = model_matrix(row.formula, test).lhs.to_numpy(float)[:, 0]
        start, found = time.perf_counter(), predict(row, train, test)
        spent, predicted = found if predict is by_mgcv else (time.perf_counter() - start, found)
        errors += list(observed - predicted)
        seconds.append(spent)
    return {"RMSE": float(np.sqrt(np.mean(np.square(errors)))), "s": float(np.mean(seconds))}


def main():
    if (suite := outside("benchmark/suite.csv")) is None:
        return
    for row in suite[suite["name"].isin(SETS)].itertuples():
        data, rows = outside(f"benchmark/{row.name}.csv"), {}
        for name in "multiscale_gwr", "multiscale_gwr, curves", "gwr":  # Compiling is not timed.
            MODELS[name](row, data[:500], data[:5])
        for name, predict in MODELS.items():
            try:
                rows[name] = measure(predict, row, data)
            except ImportError:
                print(f"\n{name} is not installed, and so is left out.")
        table = pd.DataFrame(rows).T.rename_axis("model")
        show(f"{row.name}, {len(data):,} rows, {row.folds} held-out folds", table, 4)
