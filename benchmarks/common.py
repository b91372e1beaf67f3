"""Timing, data and printing for the benchmarks."""

import os
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

UV = ("u", "v")
FIVE = "y ~ x1 + x2 + x3 + x4 + x5"
CENSUS = "logitpov ~ pag + pex + pman + pserve + pfire + potprof + pwh + pblk + phisp + metro"
ZILLOW = "value ~ nbaths + nbeds + area + age"
SURFACES = ("step", "gradient", "parabola")
PAPER_SETTINGS = list(product(SURFACES, (0, 0.5), (0.25, 1)))


def timed(work, repeats=5, warm=True):
    """Return the median seconds of `work`, and its last result."""
    if warm:
        work()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def outside(name):
    """Return a table that does not ship, or None with a note if the file is absent."""
    path = Path(os.environ.get("GWSELECT_DATA", "."), name)
    if path.is_file():
        return pd.read_csv(path)
    print(f"\nSkipped: {name} is not in the folder named by GWSELECT_DATA.")
    return None


def zillow(size):
    return outside(f"zillow_{size}.csv")


def show(title, table, digits=3):
    table = pd.DataFrame(table)
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index()

    def text(value):
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.{digits}f}"

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    print(
        f"\n{title}\n", *(f"| {' | '.join(map(text, row))} |" for row in rows), sep="\n", flush=True
    )


def peak_gib():
    """Return this process's peak memory, on Linux; `ru_maxrss` would inherit its parent's peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20
