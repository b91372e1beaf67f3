"""Large and awkward problems, and threads.

Each problem runs in a process of its own. Linux starts a child's peak memory at its parent's,
so the figure for a small problem is an upper bound.
"""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from common import UV, ZILLOW, peak_gib, show, timed, zillow

from gwselect import gwr

PROBLEMS = {
    "100,000 rows": {"n": 100_000, "repeats": 3},
    "1,000,000 rows": {"n": 1_000_000, "repeats": 3},
    "100,000 rows, one thread": {"n": 100_000, "n_jobs": 1, "repeats": 3},
    "100,000 rows, every location scored": {"n": 100_000, "search_sample": None},
    "100,000 rows, bw=99,000": {"n": 100_000, "bw": 99_000},
    "100,000 rows, clustered": {"n": 100_000, "clustered": True},
    "20,000 rows, 50 predictors": {"n": 20_000, "p": 50},
}


def draw(n, p=5, clustered=False):
    """The paper's step surface, on scattered points in a square of side 20."""
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    if clustered:
        points = points[rng.integers(30, size=n)] + 0.003 * rng.standard_t(3, (n, 2))
    data = pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j + 1}" for j in range(p)])
    formula = "y ~ " + " + ".join(data)
    data["y"] = np.clip(5 * (points[:, 0] - 0.4), 0, 1) * data["x1"] + rng.normal(0, 0.5, n)
    data[list(UV)] = 20 * points
    return formula, data


def solve(n, p=5, clustered=False, repeats=1, **options):
    formula, data = draw(n, p, clustered)
    gwr(formula, data[:2000], UV, bw=500, progress=False)
    work = partial(gwr, formula, data, UV, progress=False, **options)
    seconds = [timed(work, 1, warm=False)[0] for _ in range(repeats - 1)]
    last, fit = timed(work, 1, warm=False)
    peak = peak_gib()
    return {"s": np.median([*seconds, last]), "GiB": peak, "bw": fit.bw, "cv_rmse": fit.cv_rmse}


def in_new_process(code, **environment):
    command = [sys.executable, "-c", code]
    options = {"cwd": os.path.dirname(__file__), "env": os.environ | environment}
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout)


def problems():
    table = pd.DataFrame(
        {"problem": name}
        | in_new_process(f"from scale import *; print(json.dumps(solve(**{given})))")
        for name, given in PROBLEMS.items()
    ).set_index("problem")
    show("Default adaptive lasso, search included", table, 5)
    seconds = table["s"]
    print(f"\n1,000,000 over 100,000 rows: {seconds.iloc[1] / seconds.iloc[0]:.2f}")
    print(f"One thread over two, 100,000 rows: {seconds.iloc[2] / seconds.iloc[0]:.2f}")


def houses():
    rows = []
    for size, options in (
        ("10k", {}),
        ("10k", {"n_jobs": 1}),
        ("50k", {}),
        ("50k", {"search_sample": None}),
    ):
        if (data := zillow(size)) is not None:
            work = partial(gwr, ZILLOW, data, ("utmX", "utmY"), progress=False, **options)
            seconds, fit = timed(work, 3)
            rows.append(
                {
                    "rows": size,
                    "options": options,
                    "s": seconds,
                    "bw": fit.bw,
                    "cv_rmse": fit.cv_rmse,
                }
            )
    show("Zillow, default adaptive lasso", rows)


def interruption():
    formula, data = draw(200_000)
    work = partial(gwr, formula, data, UV, kernel="gaussian", search_sample=None, progress=False)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(5)
    start = time.perf_counter()
    try:
        work()
    except KeyboardInterrupt:
        print(f"\nCtrl-C was felt after {time.perf_counter() - start - 5:.3f} s")
    signal.alarm(0)


def main():
    houses()
    problems()
    interruption()
