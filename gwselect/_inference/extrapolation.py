"""How prediction errors grow with the distance from the nearest observation.

Cross-validation predicts places that have data close by. A place in a gap, or beyond the edge,
rests on the coefficients of the nearest data. So row i is predicted by x_i'β(place of row j), for
pairs of rows at each octave of distance, and the increase in log scale that fits those errors best
is found. This is an empirical variogram of the coefficients, on the scale of the response.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Sample
from gwselect._space.geometry import Space

# From some observations, their linear predictors, and a step in log scale, to a log likelihood.
Likelihood = Callable[[Indices, Floats, float], float]

_PAIRS_PER_OCTAVE, _FEWEST_PAIRS, _MOST_PAIRS = 1500, 40, 3000
_STEPS = np.arange(0, 3, 0.1)


class Extrapolation(NamedTuple):
    space: Space
    chords: Floats  # Rising from 0.
    steps: Floats  # What the log scale gains at each.

    @classmethod
    def of(
        cls, sample: Sample, coef: Floats, usable: Indices, likelihood: Likelihood
    ) -> "Extrapolation":
        own, other = _pairs(usable)
        points = sample.space.points
        chords = np.linalg.norm(points[own] - points[other], axis=1)
        # A term that has no estimate there counts only in rows that have it.
        eta = np.where(sample.x[own] == 0, 0, sample.x[own] * coef[other]).sum(axis=1)
        eta += sample.offset[own]
        known = np.flatnonzero(np.isfinite(eta) & (chords > 0))
        octaves = np.floor(np.log2(chords[known] / chords.max()))
        found = [(0.0, 0.0)]
        for octave in np.unique(octaves):
            if len(pairs := known[octaves == octave]) >= _FEWEST_PAIRS:
                pairs = pairs[:: len(pairs) // _MOST_PAIRS + 1]
                logs = [likelihood(own[pairs], eta[pairs], step) for step in _STEPS]
                found.append((float(np.median(chords[pairs])), _STEPS[np.argmax(logs)]))
        reach, steps = np.array(found).T
        # What even the nearest rows do not share, such as their time, is no matter of distance.
        steps = np.maximum(steps - steps[1:2].sum(), 0)
        return cls(sample.space, reach, np.maximum.accumulate(steps))

    def at(self, points: Floats, leave_out: bool) -> Floats | float:
        if not self.steps.any():
            return 0.0
        if leave_out:
            chords = self.space.chord_to_next_place(points)
        else:
            nearest = self.space.points[self.space.nearest_row(points)]
            chords = np.linalg.norm(points - nearest, axis=1)
        return np.interp(chords, self.chords, self.steps)


def _pairs(rows: Indices) -> tuple[Indices, Indices]:
    """Pair rows at all distances: those that are near in the tree's order are near on the map."""
    rng, count = np.random.default_rng(0), len(rows)
    shifts = np.repeat(2 ** np.arange(np.log2(count)), _PAIRS_PER_OCTAVE)
    firsts = rng.integers(count, size=len(shifts))
    steps = (shifts * rng.uniform(1, 2, len(shifts))).astype(int)
    seconds = firsts + steps * rng.choice([-1, 1], len(shifts))
    firsts, seconds = np.unique([firsts, seconds % count], axis=1)
    return rows[firsts], rows[seconds]
