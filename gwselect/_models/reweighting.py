"""Estimates a family's parameters, and any robustness weights, from a map of local fits.

A narrow local model leans towards each row's own response. It would absorb an outlier and then
trust it, and would understate the scale. So each residual is replaced by the row's held-out error
over that error's standard deviation. For the leverage h under the robustness weight w, that is

    r / √((1 − h) (1 − h + h/w)),

the studentised residual if w = 1. Only the leverage beyond the global model's counts, so that a
flat kernel gives maximum likelihood.
"""

from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Estimates, Sample
from gwselect._models.global_model import GlobalModel

_MOST_LEVERAGE = 0.99  # A row that its model fits exactly says nothing of the noise.
_LONGEST_SHIFT = 2.0  # Of a GLM's linear predictor, which is corrected by one Newton step.


def with_weights_at(sample: Sample, eta: Floats) -> Sample:
    """Give each row the robustness weight of its residual; 1 where `eta` is NaN."""
    robustness = sample.family.robustness(sample.y, sample.weights, eta)
    if robustness is None:
        return sample
    return replace(sample, robustness=np.where(np.isnan(eta), 1, robustness))


def updated(sample: Sample, rows: Indices, local: Estimates, global_eta: Floats) -> Sample:
    """Return the sample with new estimates; `local` are at its `rows`, with their influence."""
    solved, eta = sample.reweighted, local.eta_unshrunk
    weights = solved.working_model(global_eta)[1][rows]
    shared = weights * GlobalModel(np.empty(0), global_eta, solved).leverage(sample.x[rows])
    robustness = 1.0 if sample.robustness is None else sample.robustness[rows]

    def shrinkage(leverage: Floats) -> Floats:
        rest = 1 - np.clip(leverage, 0, _MOST_LEVERAGE)
        return np.sqrt(rest * (rest + (1 - rest) / robustness))

    residuals = solved.family.working_residual(sample.y[rows], solved.weights[rows], eta)
    shift = residuals * (shrinkage(shared) / shrinkage(local.influence) - 1)
    eta = eta - (shift if solved.family.is_linear else shift.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT))
    sample = sample.with_estimated_shape(eta, rows=rows)
    return sample if sample.robustness is None else with_weights_at(sample, eta)
