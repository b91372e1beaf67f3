"""Whether time helps on real data: the held-out error with it, and without."""

import re

import numpy as np
import pandas as pd
from common import CENSUS, outside, show

from gwselect import datasets, gwr, multiscale_gwr

TIMES = {"king_county": "date", "lucas_county": "day", "pcod": "year"}


def problems():
    """Yield a name, the data with a `fold` by place, the folds held out, and the arguments."""
    suite = outside("benchmark/suite.csv")
    for row in [] if suite is None else suite[suite["name"].isin(list(TIMES))].itertuples():
        data, timing = outside(f"benchmark/{row.name}.csv"), {"time": TIMES[row.name]}
        given = {"formula": row.formula, "coords": (row.x, row.y), "family": row.family}
        if "syear" in row.formula:  # The suite's formula has a trend in time already.
            yield f"{row.name}, with its trend term", data, row.folds, given, timing
            given = given | {"formula": re.sub(r" \+ syear", "", row.formula)}
        yield row.name, data, 5 if row.size == "glm" else row.folds, given, timing
    census = datasets.load_poverty()
    census["fold"] = np.random.default_rng(0).permutation(533)[census["fips"].factorize()[0]] % 5
    given = {"formula": CENSUS, "coords": ("lon", "lat"), "groups": "fips"}
    yield "census, six years", census, 5, given, {"time": "year"}


def held_out(model, data, folds, given):
    """Return the RMSE, or for a yes or no the mean deviance; and the last fit."""
    losses = []
    for fold in range(folds):
        fit, new = (
            model(data=data[data["fold"] != fold], progress=False, **given),
            data[data["fold"] == fold],
        )
        observed, predicted = new.eval(given["formula"].split("~")[0]), fit.predict(new)
        binary = given.get("family") == "binomial"
        likelihood = np.where(observed == 1, predicted, 1 - predicted)
        losses += [*(-2 * np.log(likelihood) if binary else (observed - predicted) ** 2)]
    return np.mean(losses) ** (1 if binary else 0.5), fit


def main():
    rows = {}
    for name, data, folds, given, timing in problems():
        rows[name] = {}
        for model in gwr, multiscale_gwr:
            rows[name][model.__name__] = held_out(model, data, folds, given)[0]
            rows[name][f"{model.__name__}, time"], fit = held_out(
                model, data, folds, given | timing
            )
            if model is gwr:
                rows[name]["its bw_time"] = str(fit.bw_time)[:8]
    show(
        "Held-out RMSE at new places; for pcod, the mean deviance",
        pd.DataFrame(rows).T.rename_axis("set"),
        4,
    )
