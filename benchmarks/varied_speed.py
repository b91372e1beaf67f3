"""The multiscale model with curves on eighteen real sets, beside mgcv's bam and GPBoost.

Each is timed on a set's first fold, to search, fit and predict. mgcv needs `Rscript` on the path.
"""

import re
import shutil
from functools import partial

import numpy as np
import pandas as pd
from common import outside, show, timed
from formulaic import model_matrix
from mgcv import bam
from scipy.special import xlogy
from sklearn.metrics import mean_tweedie_deviance

from gwselect import multiscale_gwr

POWERS = {"gaussian": 0, "beta": 0, "poisson": 1, "negbin": 1.5, "tweedie": 1.5, "gamma": 2}
IN_MGCV = {"negbin": "nb()", "gamma": "Gamma(log)", "tweedie": "tw()", "beta": "betar()"}
IN_GPBOOST = {"negbin": "negative_binomial", "binomial": "binomial_logit"}
VECCHIA_ROWS = 1000  # From here on GPBoost is quicker with Vecchia's approximation than without.


class Parts:
    """A formula of the suite, taken apart for the peers."""

    def __init__(self, formula):
        self.response, right = formula.split(" ~ ")
        self.numeric = [term for term in right.split(" + ") if "(" not in term]
        self.factors = re.findall(r"factor\((\w+)\)", right)
        self.groups = re.findall(r"\(1\|(\w+)\)", right)
        self.offsets = re.findall(r"offset\((\w+)\)", right)

    def observed(self, data):
        """Return the response, as a share if it is counted, and the numbers of trials."""
        columns = data[re.findall(r"\w+", self.response)[-2:]].to_numpy(float)
        trials = columns.sum(axis=1) if columns.shape[1] > 1 else np.ones(len(data))
        return columns[:, 0] / trials, trials


def split(data):
    return data[data["fold"] != 0], data[data["fold"] == 0]


def by_gwselect(row, data):
    def work(train, test):
        options = {"family": row.family, "curves": True, "longlat": False, "progress": False}
        return multiscale_gwr(row.formula, train, ("x", "y"), **options).predict(test).to_numpy()

    return timed(partial(work, *split(data)), 3, warm=len(data) < 1000)


def by_bam(row, data):
    parts = Parts(row.formula)
    others = [*parts.factors, *(f's({name}, bs = "re")' for name in parts.groups)]
    others += [f"offset({name})" for name in parts.offsets]
    family, factors = IN_MGCV.get(row.family, row.family), parts.factors + parts.groups
    return bam(data, parts.response, parts.numeric, others, family, factors)


def by_gpboost(row, data):
    """Linear terms, and an exponential process for the intercept."""
    import gpboost

    parts, test = Parts(row.formula), (data["fold"] == 0).to_numpy()
    terms = " + ".join([*parts.numeric, *(f"C({name})" for name in parts.factors)])
    x = model_matrix(terms, data).to_numpy(float, copy=True)
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    places, (y, trials) = data[["x", "y"]].to_numpy(float), parts.observed(data)
    offset = data[parts.offsets].sum(axis=1).to_numpy(float)

    def work():
        model = gpboost.GPModel(
            gp_coords=places[~test],
            cov_function="exponential",
            gp_approx="vecchia" if len(np.unique(places, axis=0)) >= VECCHIA_ROWS else "none",
            likelihood=IN_GPBOOST.get(row.family, row.family),
            weights=trials[~test] if row.family == "binomial" else None,
        )
        model.fit(y[~test], X=x[~test], offset=offset[~test] if parts.offsets else None)
        known = {"offset": offset[~test], "offset_pred": offset[test]} if parts.offsets else {}
        return model.predict(gp_coords_pred=places[test], X_pred=x[test], **known)["mu"]

    return timed(work, 1, warm=False)


def score(row, test, predicted):
    """Return the root mean deviance."""
    y, trials = Parts(row.formula).observed(test)
    if row.family != "binomial":
        return np.sqrt(mean_tweedie_deviance(y, predicted, power=POWERS[row.family]))
    deviance = xlogy(y, y / predicted) + xlogy(1 - y, (1 - y) / (1 - predicted))
    return np.sqrt(2 * np.mean(trials * deviance))


def main():
    if (suite := outside("varied/suite.csv")) is None:
        return
    peers = {"bam": by_bam} if shutil.which("Rscript") else {}
    rows = {}
    for row in suite.itertuples():
        data = outside(f"varied/{row.name}.csv")
        seconds, predicted = by_gwselect(row, data)
        own = score(row, split(data)[1], predicted)
        rows[row.name] = {"our seconds": seconds}
        for name, peer in (peers | {"GPBoost": by_gpboost}).items():
            if name == "GPBoost" and row.name == "hemlock":  # It takes many minutes.
                continue
            try:
                theirs, predicted = peer(row, data)
            except ImportError:
                continue
            rows[row.name][f"{name}'s time over ours"] = theirs / seconds
            rows[row.name][f"{name}'s error over ours"] = (
                score(row, split(data)[1], predicted) / own
            )
    table = pd.DataFrame(rows).T.rename_axis("set")
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    show("Search, fit and prediction, with curves=True", table)
