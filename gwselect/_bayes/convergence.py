"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021).

Both take draws shaped (chains, draws, ...) and return an array of the trailing shape, with
NaN for a quantity that never moves or has fewer than four draws in a chain.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special, stats

from gwselect._arrays import Floats

_BLOCK_CELLS = 1_000_000


def rhat(values: Floats) -> Floats:
    """Return the larger of the R-hats for location and for scale."""
    return _each_quantity(_rhat, values)


def ess(values: Floats) -> Floats:
    """Return the bulk effective sample size."""
    return _each_quantity(_ess, values)


def diagnostics_memory(draws: int, quantities: int) -> int:
    """Return how many numbers either statistic holds at a time, for the draws of all chains."""
    return 10 * min(draws * quantities, max(draws, _BLOCK_CELLS))


def _each_quantity(statistic: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Apply a statistic to blocks shaped (quantities, half chains, draws)."""
    chains, draws = values.shape[:2]
    flat = values.reshape(chains, draws, -1)
    result = np.full(flat.shape[2], np.nan)
    if draws >= 4:
        moving = np.flatnonzero(np.ptp(flat, axis=(0, 1)) > 0)
        half, block = draws // 2, max(1, _BLOCK_CELLS // (chains * draws))
        for first in range(0, len(moving), block):
            chosen = moving[first : first + block]
            part = np.moveaxis(flat[:, :, chosen], 2, 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                result[chosen] = statistic(np.hstack([part[..., :half], part[..., -half:]]))
    return result.reshape(values.shape[2:])


def _normal_scores(split: Floats) -> Floats:
    ranks = stats.rankdata(split.reshape(len(split), -1), axis=1)
    return special.ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(split.shape)


def _variances(scores: Floats) -> tuple[Floats, Floats]:
    """Return the variance within chains, and the estimate of the whole posterior's."""
    draws = scores.shape[2]
    within = scores.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (draws - 1) / draws + scores.mean(axis=2).var(axis=1, ddof=1)


def _rhat(split: Floats) -> Floats:
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    pairs = _variances(_normal_scores(split)), _variances(_normal_scores(folded))
    return np.sqrt(np.fmax(*(total / within for within, total in pairs)))


def _ess(split: Floats) -> Floats:
    count, chains, draws = split.shape
    scores = _normal_scores(split)
    within, total = _variances(scores)
    length = fft.next_fast_len(2 * draws)
    power = np.abs(fft.rfft(scores - scores.mean(axis=2, keepdims=True), length)) ** 2
    autocovariance = fft.irfft(power.mean(axis=1), length)[:, :draws] / draws
    rho = 1 - (within[:, None] - autocovariance) / total[:, None]
    rho[:, 0] = 1

    # Geyer's initial monotone sequence: add pairs of lags while they are positive, forcing them to
    # decrease.
    pairs = rho[:, : 2 * max(1, (draws - 1) // 2)].reshape(count, -1, 2).sum(axis=2)
    used = np.logical_and.accumulate(pairs > 0, axis=1)
    used[:, -1] = False
    next_lag = rho[np.arange(count), 2 * used.sum(axis=1)]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * used).sum(axis=1) - 1
    time += np.maximum(next_lag, 0)
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))
