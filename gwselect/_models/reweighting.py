"""Estimates a family's parameters, and any robustness weights, from a map of local fits.

Under t errors the local models are least squares with one robustness weight w for each row. A row
that disagrees with the last map loses weight, so the weights alone would draw every local model
towards that map, as if its kernel were κ times as wide (see `_families/student.py`). The response
is therefore μ + κ r, for the residual r. That is a step of Fisher scoring, and it undoes the pull.

A narrow local model leans towards each row's own response. It would absorb an outlier and then
trust it, and would understate the scale. So the weights and the parameters come from each row's
held-out error e over its standard deviation, e / √(1 + κv), where v is the leverage of a new row.
Only the leverage beyond the global model's counts, so that a flat kernel gives maximum likelihood.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Estimates, Sample
from gwselect._engine.records import Robust
from gwselect._models.global_model import GlobalModel

_MOST_LEVERAGE = 0.99  # A row that its model fits exactly says nothing of the noise.
_LONGEST_SHIFT = 2.0  # Of a GLM's linear predictor, which is corrected by one Newton step.
# Steps are shortened so that they overshoot by at most half, where all the residuals are small.
_LONGEST_STEP = 1.5


def with_weights_at(sample: Sample, eta: Floats, held_out: Floats | None = None) -> Sample:
    """Weigh each row by its residual from `held_out`, or else `eta`; by 1 where that is NaN."""
    family = sample.family
    weights = family.robustness(sample.y, sample.weights, eta if held_out is None else held_out)
    if weights is None:
        return sample
    response = sample.y + (family.inflation - 1) * np.nan_to_num(sample.y - eta)
    return replace(sample, robust=Robust(np.nan_to_num(weights, nan=1), response))


def updated(sample: Sample, rows: Indices, local: Estimates, global_eta: Floats) -> Sample:
    """Return the sample with new estimates; `local` are at its `rows`, with their influence."""
    solved, eta, inflation = sample.reweighted, local.eta_unshrunk, sample.family.inflation
    information = solved.working_model(global_eta)[1][rows]
    shared = information * GlobalModel(np.empty(0), global_eta, solved).leverage(sample.x[rows])
    # Each of these is w v.
    own, shared = (1 / (1 - np.clip(h, 0, _MOST_LEVERAGE)) - 1 for h in (local.influence, shared))
    weights = 1.0 if sample.robust is None else sample.robust.weights[rows]

    def working_residuals(of: Sample) -> Floats:
        return solved.family.working_residual(of.y[rows], of.weights[rows], eta)

    residuals = working_residuals(sample)
    errors = residuals + own * working_residuals(solved)
    errors *= np.sqrt((weights + inflation * shared) / (weights + inflation * own))
    shift = errors / (1 + inflation * shared) - residuals
    held_out = eta - (
        shift if solved.family.is_linear else shift.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    )
    found = sample.with_estimated_shape(held_out, rows=rows)
    if sample.robust is None:
        return found
    step = min(_LONGEST_STEP / found.family.inflation, 1)
    old, new = sample.robust, required(with_weights_at(found, eta, held_out).robust)
    return replace(
        found, robust=Robust(*(a + step * (b - a) for a, b in zip(old, new, strict=True)))
    )
