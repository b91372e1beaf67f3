"""Ten million cells, from GeoTIFFs to a GeoTIFF: the command's time and peak memory."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import rasterio
from common import show, timed
from mgwr.gwr import GWR
from rasterio.transform import from_origin

from gwselect import gwr, multiscale_gwr

STATIONS, LAYERS, NEIGHBOURS = 2000, ("elev", "ndvi", "slope"), 150
FORMULA = "rain ~ elev + ndvi + slope"


def stations():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(STATIONS, 3)), columns=LAYERS)
    data["x"], data["y"] = rng.random((2, STATIONS))
    noise = (0.2 + data["y"] / 2) * rng.normal(size=STATIONS)
    return data.assign(
        rain=np.sin(5 * data["y"]) + 2 * data["x"] * data["elev"] + data["ndvi"] + noise
    )


def write_layers(folder, side):
    grid = {"width": side, "height": side, "transform": from_origin(0, 1, 1 / side, 1 / side)}
    for seed, name in enumerate(LAYERS):
        with rasterio.open(folder / f"{name}.tif", "w", **grid, count=1, dtype="float32") as file:
            file.write(np.random.default_rng(seed).standard_normal((side, side), "float32"), 1)


def command(folder, *flags):
    """Return its seconds and its peak GiB."""
    files = ["fit.gws", *(f"{name}.tif" for name in LAYERS), "--out", "out.tif", "--no-progress"]
    start, peak = time.perf_counter(), 0
    child = subprocess.Popen(
        [sys.executable, "-m", "gwselect", "predict", *files, *flags], cwd=folder
    )
    while child.poll() is None:
        peak = max(peak, psutil.Process(child.pid).memory_info().rss)
        time.sleep(0.02)
    if child.returncode:
        raise RuntimeError("The command failed.")
    return time.perf_counter() - start, peak / 2**30


def mgwr_seconds_per_cell(data):
    """mgwr predicts at most as many places as it has rows."""
    points, x = data[["x", "y"]].to_numpy(), data[list(LAYERS)].to_numpy()
    model = GWR(points, data[["rain"]].to_numpy(), x, NEIGHBOURS, n_jobs=1)
    fitted = model.fit()
    return (
        timed(
            lambda: model.predict(points[::-1], x, fitted.scale, fitted.resid_response).predictions,
            3,
        )[0]
        / STATIONS
    )


def main():
    data, rows = stations(), []
    peer = mgwr_seconds_per_cell(data)
    fits = {
        "gwr": gwr(FORMULA, data, ("x", "y"), bw=NEIGHBOURS),
        "multiscale_gwr": multiscale_gwr(FORMULA, data, ("x", "y")),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for side in 1000, 3163:
            write_layers(folder, side)
            for model, fit in fits.items():
                fit.save(folder / "fit.gws")
                for flags in (), ("--interval", "prediction"):
                    seconds, peak = command(folder, *flags)
                    rows.append(
                        {
                            "cells": f"{side**2:,}",
                            "model": model,
                            "interval": " ".join(flags[1:]),
                            "s": seconds,
                            "peak GiB": peak,
                            "mgwr's time for as many, over ours": round(peer * side**2 / seconds),
                        }
                    )
                    print(rows[-1], file=sys.stderr)
    show(f"{STATIONS:,} stations and three layers", rows, 2)
