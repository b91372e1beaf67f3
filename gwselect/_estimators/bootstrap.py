"""The bootstrap of Brooks (2013): resample each neighbourhood, and redo the whole local fit.

The rows with non-zero weight, or their groups, are drawn uniformly with replacement, and each keeps
its weight. The pilot, the selection and the refit are all repeated. The bounds are Efron's
percentile interval.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Detail, Estimator, Neighborhoods, Runner, Smoother, Targets
from gwselect._memory import check_memory

UNSHRUNK, SHRUNK, FREQUENCY = slice(0, 2), slice(2, 4), 4

_DRAWS = 2**18  # Neighbours drawn at a time.
_NUMBERS = 2**19  # Cross-products held at a time.


def bootstrap(
    smoother: Smoother,
    estimator: Estimator,
    targets: Targets,
    keys: Indices,
    alpha: float,
    runner: Runner,
) -> Floats:
    """Return the percentile bounds and the selection frequencies, (targets, 5, columns).

    `UNSHRUNK`, `SHRUNK` and `FREQUENCY` index the middle axis. Each key seeds one replicate. A
    block's replicates are summarised as soon as they are drawn, to bound the memory.
    """
    # A block holds the replicates of one target, or of as many as it can draw in its short time.
    held = runner.threads * (len(keys) * (5 * smoother.sample.p + 1))
    check_memory(held, f"A bootstrap of {len(keys):,} replicates", "Ask for fewer with n=.")
    job = partial(_block, estimator, keys, alpha)
    passes = len(keys) * (1 if smoother.sample.family.is_linear else 10)
    places = replace(targets, x=np.zeros(targets.x.shape))  # A replicate predicts nothing.
    return smoother.stack(job, places, runner, degree=estimator.degree, listed_passes=passes)


def _block(estimator: Estimator, keys: Indices, alpha: float, around: Neighborhoods) -> Floats:
    n, p = len(keys), around.sample.p
    out = np.empty((len(around.targets), 5, p))
    for part, rows in around.batches():
        near = around.take(part)
        total, longest = len(near.targets) * n, int(np.diff(rows.starts).max())
        width = p * (1 + 2 * estimator.degree)
        step = max(min(_DRAWS // (longest + 1), _NUMBERS // width**2), 1)
        unshrunk, shrunk, selected = np.empty((3, total, p))
        for first in range(0, total, step):
            these = slice(first, first + step)
            sources, replicates = np.divmod(np.arange(first, min(first + step, total)), n)
            drawn = near.resampled(rows, sources, keys[replicates])
            local = estimator.solve(drawn, Detail.ESTIMATES)
            unshrunk[these], shrunk[these] = local.unshrunk, local.shrunk
            selected[these] = np.where(np.isnan(local.unshrunk), np.nan, local.selected)
        out[part, UNSHRUNK] = percentiles(unshrunk.reshape(-1, n, p), alpha)
        out[part, SHRUNK] = percentiles(shrunk.reshape(-1, n, p), alpha)
        selected = selected.reshape(-1, n, p)
        with np.errstate(invalid="ignore"):
            out[part, FREQUENCY] = np.nansum(selected, axis=1) / np.isfinite(selected).sum(axis=1)
    return out


def percentiles(values: Floats, alpha: float) -> Floats:
    """Return both tails along axis 1, passing over NaN; NaN if most replicates are."""
    ordered = np.sort(values, axis=1)
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    positions = np.maximum(counts - 1, 0) * np.array([alpha / 2, 1 - alpha / 2])[:, None]
    below, above = (
        np.take_along_axis(ordered, nearest(positions).astype(int), axis=1)
        for nearest in (np.floor, np.ceil)
    )
    return np.where(2 * counts >= values.shape[1], below + positions % 1 * (above - below), np.nan)
