"""Counts, longitudes, smooth kernels, intervals and files, each timed beside its yardstick."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import FIVE, UV, show, timed
from multiscale import sets
from scale import draw
from scipy.special import expit

from gwselect import gwr, read

fit = partial(gwr, progress=False)


def smooth(n, family):
    """Two coefficients vary smoothly over a square of side 20, one is constant, and two are 0."""
    rng = np.random.default_rng(0)
    (u, v), x = rng.random((2, n)), rng.normal(size=(5, n))
    eta = np.sin(3 * u) * x[0] + 1.2 * (v - 0.5) * x[1] + 0.6 * x[2]
    if family == "gaussian":
        y = eta + rng.normal(size=n)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    return pd.DataFrame({f"x{j + 1}": x[j] for j in range(5)}).assign(y=y, u=20 * u, v=20 * v)


def beside(work, yardstick, repeats=3):
    """Time two things by turns, so that a busy spell of the machine slows both."""
    work(), yardstick()
    pairs = [[timed(one, 1, warm=False)[0] for one in (work, yardstick)] for _ in range(repeats)]
    ours, theirs = np.median(pairs, axis=0)
    return {"s": ours, "yardstick, s": theirs, "ratio": ours / theirs}


def families():
    seconds = {}
    for family in "gaussian", "poisson", "binomial":
        for n, repeats in (2000, 5), (20_000, 3), (200_000, 1):
            work = partial(fit, FIVE, smooth(n, family), UV, family=family)
            seconds[family, n], result = timed(work, repeats, warm=n == 2000)
            yield {
                "family": family,
                "rows": n,
                "bw": result.bw,
                "s": seconds[family, n],
                "over Gaussian": seconds[family, n] / seconds["gaussian", n],
                "over a tenth of the rows": seconds[family, n]
                / seconds.get((family, n // 10), np.nan),
            }


def geometry():
    for surface, make in ("smooth", partial(smooth, family="gaussian")), ("step", step):
        plain = partial(fit, FIVE, make(200_000), UV, longlat=False)
        work = partial(plain, longlat=True)
        yield {"work": f"200,000 rows, {surface}: sphere, plane"} | beside(work, plain)
        plain = partial(fit, FIVE, make(100_000), UV, longlat=False)
        work = partial(plain, kernel="gaussian")
        yield {"work": f"100,000 rows, {surface}: Gaussian kernel, bisquare"} | beside(work, plain)


def step(n):
    return draw(n)[1]


def intervals():
    for row, data in sets("large"):
        work = partial(fit, row.formula, data, (row.x, row.y))
        fresh = iter([work() for _ in range(4)])  # A fit keeps what it has worked out.
        robust = partial(lambda fits: next(fits).conf_int(method="robust"), fresh)
        yield {"work": f"{row.name}: robust intervals, the fit"} | beside(robust, work)


def files(n=1_000_000):
    numbers, rng = step(n), np.random.default_rng(0)
    labelled = numbers.round(4).assign(
        id=[f"row{i}" for i in range(n)],
        county=rng.choice([f"County {i}" for i in range(300)], n),
        day=rng.choice(pd.date_range("2020", periods=900).astype(str), n),
        use=rng.choice(["farm", "forest", "town"], n),
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, table in ("numbers", numbers), ("numbers and text", labelled):
            table.to_csv(path := Path(folder, "table.csv"), index=False)
            pair = partial(read, path), partial(pd.read_csv, path)
            yield {"work": f"1,000,000 rows of {name}: read, pandas"} | beside(*pair)


def refusals():
    names = [f"c{i}" for i in range(2000)]
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2000)), columns=names)
    wide = pd.concat([wide, smooth(2000, "gaussian")], axis=1)
    twenty = " + ".join(names[:20])

    def refuse(right):
        try:
            fit(f"y ~ {right}", wide, UV)
        except ValueError:
            return
        raise AssertionError(f"{right} was accepted")

    for name, right in {
        ". on 2,000 columns": ".",
        "((20 terms)^2)^3": f"(({twenty})^2)^3",
        "(20 terms)^10": f"({twenty})^(10)",
        "bs(df=10**6)": "bs(x1, df=10**6)",
        "9^9^9": "I(x1 * 9^9^9)",
    }.items():
        pair = partial(refuse, right), partial(fit, FIVE, wide, UV)
        yield {"work": f"refusing {name}, a fit of five terms"} | beside(*pair)


def imports():
    def python(*arguments):
        return partial(
            subprocess.run, [sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL
        )

    for name, command in {
        "import gwselect": ("-c", "import gwselect"),
        "from gwselect import gwr": ("-c", "from gwselect import gwr"),
        "gwselect --help": ("-m", "gwselect", "--help"),
    }.items():
        pair = python(*command), python("-c", "import pandas")
        yield {"work": f"{name}, import pandas"} | beside(*pair, repeats=7)


def main():
    show("Default adaptive lasso, search included", list(families()), 2)
    show("Beside a yardstick", [*geometry(), *intervals(), *files(), *refusals(), *imports()], 2)
