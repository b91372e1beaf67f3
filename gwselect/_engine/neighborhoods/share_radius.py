"""The least radius at which a kernel holds a given share of all the prior weight.

Each target's root is found by false position with the Illinois rule, all targets at once. The
unknown is the logarithm of the radius, and the *miss* is log(weight held / weight wanted). On
evenly spread points the miss is then nearly a straight line, of slope 2.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, required
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods

WIDEST_SHARE = 0.99  # A share of 1 would take an infinite radius.

_MOST_STEPS = 200
_HIT, _CLOSED = 1e-11, 1e-10  # A miss that counts as none; a bracket that counts as a point.
_FAR_BELOW = 25  # The low end until one is found, below the first guess.
_LEAST_HELD = 1e-3  # Keeps the miss of an empty kernel finite.
_OVERSHOOT = 0.2  # While an end is unknown, aim this far past the root so as to find it.


def share_radius(first_guess: KernelNeighborhoods, share: float) -> Floats:
    sample, total = first_guess.sample, len(first_guess.radius)
    space = replace(sample.space, times=None, groups=None, past_only=False)
    ones = replace(sample, space=space, columns=np.ones((sample.n, 1)), intercept=False)
    # Rounding must not ask for another row.
    wanted = np.full(total, share * sample.weights.sum() * (1 - 1e-12))
    if space.distances is not None:  # A place may not reach that much.
        reached = required(first_guess.targets.distances).nearest(sample.n) @ sample.weights
        wanted = np.minimum(wanted, WIDEST_SHARE * np.maximum(reached, 1e-300))
    jumps = first_guess.kernel.degree == 0  # A flat kernel takes in each row all at once.
    guess = np.log(first_guess.radius)
    # Row 0 is each target's low end, and row 1 its high end; an unknown end misses infinitely.
    ends = np.stack([guess - _FAR_BELOW, np.full(total, np.inf)])
    misses = np.tile([[-np.inf], [np.inf]], total)
    last_moved, unsettled = np.full(total, -1), np.arange(total)
    for _ in range(_MOST_STEPS):
        discs = replace(first_guess.take(unsettled), sample=ones, radius=np.exp(guess))
        miss = np.log(np.maximum(discs.totals()[:, 0] / wanted[unsettled], _LEAST_HELD))
        moved = (miss >= 0).astype(int)
        # The Illinois rule: halve the miss at an end that has stood still twice.
        misses[1 - moved, unsettled] /= 1 + (last_moved[unsettled] == moved)
        ends[moved, unsettled], misses[moved, unsettled], last_moved[unsettled] = guess, miss, moved
        hit = np.abs(miss) < _HIT
        ends[1, unsettled[hit]] = guess[hit]
        unsettled = unsettled[~hit & (ends[1, unsettled] - ends[0, unsettled] > _CLOSED)]
        if not len(unsettled):
            break
        guess = _next_guess(ends[:, unsettled], misses[:, unsettled], jumps)
    return np.exp(ends[1] + (10 * _CLOSED if jumps else 0))  # Safely past the jump.


def _next_guess(ends: Floats, misses: Floats, jumps: bool) -> Floats:
    (low, high), (low_miss, high_miss) = ends, misses
    with np.errstate(invalid="ignore"):
        guess = low - low_miss * (high - low) / (high_miss - low_miss)
        guess = np.where(np.isinf(low_miss), high - _OVERSHOOT - high_miss / 2, guess)
        guess = np.where(np.isinf(high), low + _OVERSHOOT - low_miss / 2, guess)
    # Bisect where the line leaves the bracket, or says nothing because the weight jumps.
    bisect = ~((guess > low) & (guess < high)) | (jumps & np.isfinite(low_miss + high))
    return np.where(bisect, (low + high) / 2, guess)
