"""The time of the pooled model's posterior, over that of its fit; and a huge total's memory."""

import subprocess
import sys
import time

import numpy as np
from common import UV, peak_gib, show, timed
from multiscale import sets
from uncertainty import QUIET, RESPONSES, scene, varied_sets, with_variation

from gwselect import multiscale_gwr


def models():
    """Yield a name, and the arguments of its fit."""
    data = with_variation("gaussian", "saddle", 0)[1]
    yield "simulated", ("y ~ a + b", data, UV), {}
    for row, data in sets("small"):
        if row.name == "census":
            yield row.name, (row.formula, data, (row.x, row.y)), {"longlat": False}
    for row, data in varied_sets(("mackerel", "beijing", "bcef")):
        yield row.name, (row.formula, data, ("x", "y")), {"family": row.family, "longlat": False}


def times():
    rows = []
    for name, arguments, options in models():

        def fitted(arguments=arguments, options=options):
            return multiscale_gwr(*arguments, **options, **QUIET)

        seconds, fit = timed(fitted, 1)
        row = {"set": name, "rows": fit.nobs, "fit, seconds": seconds}
        for label, work in {
            "variation_test": lambda fit: fit.variation_test(),
            "1,000 draws": lambda fit: fit.sample(seed=1),
            "bse": lambda fit: fit.bse,
        }.items():
            fit, start = fitted(), time.perf_counter()
            work(fit)
            row[label] = (time.perf_counter() - start) / seconds
        rows.append(row)
    show("Time over that of the fit, each from a fresh fit", rows, 1)


def raster_total(side=3163):
    """Add up a Poisson model's means over ten million cells, which are held in single precision."""
    import xarray

    data, rng = scene([5], 2000)
    data["n"] = RESPONSES["poisson"]((data["hidden"] + data["u"] * data["b"]).to_numpy(), rng)
    fit = multiscale_gwr(
        "n ~ b", data.rename(columns={"u": "x", "v": "y"}), ("x", "y"), family="poisson", **QUIET
    )
    axis, b = np.linspace(0, 1, side), rng.standard_normal((side, side), np.float32)
    raster, start = xarray.Dataset({"b": (("y", "x"), b)}, {"y": axis, "x": axis}), time.time()
    total = fit.aggregate(newdata=raster, how="sum").iloc[0]
    peak = peak_gib()
    row = {"cells": side**2, "seconds": time.time() - start, "peak GiB": peak}
    show(
        "A total over a raster",
        [row | {"relative standard error": total["se"] / total["estimate"]}],
    )


def main():
    times()
    subprocess.run([sys.executable, __file__], check=True)  # A fresh process has its own peak.


if __name__ == "__main__":
    raster_total()
