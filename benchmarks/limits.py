"""The inner loops on one thread, beside what this machine's arithmetic and memory can do."""

from functools import partial

import numpy as np
from common import UV, show, timed
from scale import draw
from threadpoolctl import threadpool_limits

from gwselect import gwr, multiscale_gwr
from gwselect._engine import Workers
from gwselect._solvers import irls
from gwselect._space.records import Rows


def limits():
    """Return BLAS's rate on large matrices in GFLOP/s, and that of copying memory in GB/s."""
    square, long = np.random.default_rng(0).random((1500, 1500)), np.ones((2, 2**25))
    arithmetic = 2 * len(square) ** 3 / timed(lambda: square @ square)[0]
    return arithmetic / 1e9, long.nbytes / timed(partial(np.copyto, *long))[0] / 1e9


def gaussian_sums(p, n=8192):
    """Every row is every location's neighbour, and tricube weights allow no short cut."""
    wide = {"bw": 100.0, "bw_type": "distance", "kernel": "tricube", "penalty": "none"}
    work = partial(gwr, *draw(n, p), UV, n_jobs=1, progress=False, **wide)
    # A fit sums twice: with the weights, and with their squares.
    return (p + 2) * (p + 3) * 2 * n * n / timed(work, 3)[0] / 1e9


def irls_step(p, n=2000):
    """A binomial step: the linear predictor, 30 operations for the link, and the cross-products."""
    formula, data = draw(n, p)
    fit = gwr(formula, data.assign(y=data["y"] > 0), UV, family="binomial", bw=n, progress=False)
    sample, q = fit._model.design.sample, p + 2
    rows = Rows(np.array([0, n]), np.arange(n, dtype=np.uint32), np.ones(n), np.ones(n))
    local = irls.load(sample.data, rows, 0, np.zeros((3, 3)), np.zeros(q), irls.allocate(q, n))
    step = partial(irls.linearise, local, sample.data.family, np.full(p + 1, 0.1), False, False)
    return n * (2 * (p + 1) + 30 + q * (q + 1)) / timed(step, 2000)[0] / 1e9


def conjugate_gradients(n, responses, p=5):
    """Return the GFLOP/s and GB/s of a step, with a knot at every row and all columns varying."""
    fit = multiscale_gwr(*draw(n, p), UV, bw=[3] * (p + 1), penalty="none", progress=False)
    state, steps = fit._model.fit_state, []
    with Workers(1).runner() as runner:
        system = state.system(runner)
        system._check = lambda: steps.append(None)
        y = np.random.default_rng(0).normal(size=(n, responses))
        seconds = timed(partial(system.whitened_fit, y, 1e-4), 3, warm=False)[0] * 3 / len(steps)
    knots, columns = system.components[1].sd.shape
    values = columns * responses
    # Four passes over the knots and two over the rows, each with eight parents; two products with
    # a knot's gain; and the vector updates. Each pass reads its weights, and its values once.
    operations = values * (knots * (4 * 16 + 4 * columns + 22) + n * (2 * 16 + 8))
    traffic = 96 * (4 * knots + 2 * n) + 8 * knots * (22 * values + 2 * columns**2 + 6 * columns)
    traffic += 8 * n * (4 * columns + 8 * responses)
    return operations / seconds / 1e9, traffic / seconds / 1e9


def main():
    with threadpool_limits(1):
        arithmetic, memory = limits()
        rows = [{"loop": "BLAS's dgemm; copying memory", "GFLOP/s": arithmetic, "GB/s": memory}]
        for name, rate in ("Gaussian sums", gaussian_sums), ("a step of IRLS", irls_step):
            rows += [{"loop": f"{name}, {p} predictors", "GFLOP/s": rate(p)} for p in (5, 20)]
        for n, responses in (1000, 1), (1000, 16), (100_000, 1), (100_000, 8):
            rates = zip(("GFLOP/s", "GB/s"), conjugate_gradients(n, responses), strict=True)
            rows.append({"loop": f"conjugate gradients, {n:,} rows by {responses}", **dict(rates)})
    show("One thread", rows, 1)
