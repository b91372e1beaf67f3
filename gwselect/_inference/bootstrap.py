"""The paper's bootstrap: resample each neighbourhood, and redo the whole local fit."""

from functools import partial

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.local import LocalModel
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Sites
from gwselect._engine.runner import Runner
from gwselect._models.calibrated import Calibrated

UNSHRUNK, SHRUNK, FREQUENCY = slice(0, 2), slice(2, 4), 4

_DRAWS = 2**18  # Neighbours drawn at a time.
_NUMBERS = 2**19  # Cross-products held at a time.


def bootstrap(
    calibrated: Calibrated, sites: Sites, keys: Array, alpha: float, runner: Runner
) -> Array:
    """Return (sites, 5, varying terms): both kinds of percentile bounds, and the frequencies.

    Each key gives one replicate. A block is reduced as soon as it is drawn.
    """
    smoother, model = calibrated.local_smoother, calibrated.model
    job = partial(_block, model, keys, alpha)
    passes = len(keys) * (1 if smoother.sample.family.gaussian else 10)
    return smoother.stack(
        job, calibrated.narrow(sites), runner, degree=model.degree, listed_passes=passes
    )


def _block(
    model: LocalModel, keys: Array, alpha: float, around: Neighborhoods, sites: Sites
) -> Array:
    n, p = len(keys), sites.x.shape[1]
    out = np.empty((len(sites), 5, p))
    for part, rows in around.batches():
        near, own = around.take(part), sites.take(part)
        total, longest = len(own) * n, int(np.diff(rows.starts).max())
        step = max(min(_DRAWS // (longest + 1), _NUMBERS // (p * (1 + 2 * model.degree)) ** 2), 1)
        unshrunk, shrunk, selected = np.empty((3, total, p))
        for first in range(0, total, step):
            these = slice(first, first + step)
            sources, replicates = np.divmod(np.arange(first, min(first + step, total)), n)
            drawn = near.resampled(rows, sources, keys[replicates])
            fits = model.solve(drawn, own.take(sources), Detail.ESTIMATES)
            unshrunk[these], shrunk[these] = fits.unshrunk, fits.shrunk
            selected[these] = np.where(fits.fitted[:, None], fits.selected, np.nan)
        out[part, UNSHRUNK] = _percentiles(unshrunk.reshape(-1, n, p), alpha)
        out[part, SHRUNK] = _percentiles(shrunk.reshape(-1, n, p), alpha)
        selected = selected.reshape(-1, n, p)
        with np.errstate(invalid="ignore"):
            out[part, FREQUENCY] = np.nansum(selected, axis=1) / np.isfinite(selected).sum(axis=1)
    return out


def _percentiles(values: Array, alpha: float) -> Array:
    """Return both tails along axis 1, passing over NaN; NaN if most replicates are."""
    ordered = np.sort(values, axis=1)
    counts = np.isfinite(values).sum(axis=1, keepdims=True)
    positions = np.maximum(counts - 1, 0) * np.array([alpha / 2, 1 - alpha / 2])[:, None]
    below, above = (
        np.take_along_axis(ordered, nearest(positions).astype(int), axis=1)
        for nearest in (np.floor, np.ceil)
    )
    return np.where(2 * counts >= values.shape[1], below + positions % 1 * (above - below), np.nan)
