"""The least radius at which a kernel holds a given share of all the prior weight.

The radius h solves Σ aᵢ K(dᵢ / h) = share × Σ aᵢ. Each target's root is found by regula falsi with
the Illinois rule (Dowell and Jarratt 1971), all targets at once. The unknown is log h, and the
residual is log(weight held / weight wanted). On evenly spread points that is nearly a straight
line, of slope 2.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, required
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods

WIDEST_SHARE = 0.99  # A share of 1 would take an infinite radius.

_MAX_STEPS = 200
_FTOL, _XTOL = 1e-11, 1e-10  # Converged at this residual, or at this width of the bracket.
_FAR_BELOW = 25  # Until a low end is found, it is taken to lie this far below the first guess.
_LEAST_HELD = 1e-3  # Keeps the residual of an empty kernel finite.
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
    # Row 0 is each target's low end, and row 1 its high end. An end that is not yet known has an
    # infinite residual.
    ends = np.stack([guess - _FAR_BELOW, np.full(total, np.inf)])
    resids = np.tile([[-np.inf], [np.inf]], total)
    last_moved, active = np.full(total, -1), np.arange(total)
    for _ in range(_MAX_STEPS):
        trial = replace(first_guess.take(active), sample=ones, radius=np.exp(guess))
        resid = np.log(np.maximum(trial.totals()[:, 0] / wanted[active], _LEAST_HELD))
        moved = (resid >= 0).astype(int)
        # The Illinois rule: halve the residual at an end that has stood still twice.
        resids[1 - moved, active] /= 1 + (last_moved[active] == moved)
        ends[moved, active], resids[moved, active], last_moved[active] = guess, resid, moved
        solved = np.abs(resid) < _FTOL
        ends[1, active[solved]] = guess[solved]
        active = active[~solved & (ends[1, active] - ends[0, active] > _XTOL)]
        if not len(active):
            break
        guess = _next_guess(ends[:, active], resids[:, active], jumps)
    return np.exp(ends[1] + (10 * _XTOL if jumps else 0))  # Safely past the jump.


def _next_guess(ends: Floats, resids: Floats, jumps: bool) -> Floats:
    (low, high), (low_resid, high_resid) = ends, resids
    with np.errstate(invalid="ignore"):
        guess = low - low_resid * (high - low) / (high_resid - low_resid)
        guess = np.where(np.isinf(low_resid), high - _OVERSHOOT - high_resid / 2, guess)
        guess = np.where(np.isinf(high), low + _OVERSHOOT - low_resid / 2, guess)
    # Bisect where the line leaves the bracket, or says nothing because the weight jumps.
    bisect = ~((guess > low) & (guess < high)) | (jumps & np.isfinite(low_resid + high))
    return np.where(bisect, (low + high) / 2, guess)
