"""The coefficients of the terms and of the curves together, with their joint covariance.

A predictor's effect is a linear function of these. The covariance is that of `variances.py`: of the
fits to probes of noise, and of the errors in fitting draws from the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Targets
from gwselect._multiscale.control import CLOSE, ROUGH
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.smoothing import Evaluator, Solution
from gwselect._multiscale.variances import Hutchinson

Values = Callable[[Solution], Floats]


@dataclass(frozen=True, eq=False)
class JointCoefficients:
    evaluator: Evaluator
    selected: Mask  # At its places.
    averaged: Mask | None  # The places to average over, if one answer is to stand for them all.

    def __call__(self, solution: Solution) -> Floats:
        """Return (places, standardised columns and then the curves' functions, responses)."""
        own, parts = self.evaluator, []
        for rows, coef in own.blocks(solution):
            coef = coef * self.selected[rows][:, own.columns, None]
            parts.append(coef if self.averaged is None else coef[self.averaged[rows]].sum(axis=0))
        local = (
            np.vstack(parts)
            if self.averaged is None
            else np.sum([parts], axis=1) / self.averaged.sum()
        )
        constants = own.constants(solution) * self.selected[0, :, None]
        joint = np.tile(
            np.vstack([constants, own.curve_coefficients(solution)]), (len(local), 1, 1)
        )
        joint[:, own.columns] = local
        return joint


def joint_design(state: FitState, rows: Targets) -> Floats:
    """Return the columns that the `JointCoefficients` multiply."""
    curves = (spline.at(rows) for spline in state.smoothing.domain.splines)
    return np.hstack([state.scaling.standard(rows.x), *curves])


def joint_covariance(
    estimator: Hutchinson, averaged: Mask | None, edf: float, runner: Runner
) -> Floats:
    """Return that of the `JointCoefficients` at the estimator's places, at dispersion 1."""
    values = JointCoefficients(estimator.evaluator, estimator.selected, averaged)
    noisy = (
        estimator if estimator.system.working.domain.groups is None else estimator.clustered(edf)
    )
    (probes, firsts, _), keys = noisy.plan(0), estimator.plan(0)[2]
    tasks = [partial(_of_noise, values, first, probes) for first in firsts]
    tasks += [partial(_of_bias, values, key, len(keys)) for key in keys]
    covariance = sum(runner.share(noisy, tasks), np.zeros(1))
    if averaged is None:
        columns = estimator.evaluator.columns
        detail = estimator.evaluator.unseen_variances()[0]
        covariance[:, columns, columns] += detail * estimator.selected[:, columns]
    return covariance


def _of_noise(values: Values, first: int, probes: int, estimator: Hutchinson) -> Floats:
    system, noise = estimator.system, estimator.probed(first, probes)
    if estimator.noise_scales is not None:
        responses = [noise * estimator.noise_scales[:, None]]
    else:
        responses = [system.working.global_fit(noise)[1]]
        if not first:  # The global model's part, from responses that span its noise exactly.
            spanning = system.working.matrix @ system.working.inverse_root
            responses += np.hsplit(spanning, range(system.batch, spanning.shape[1], system.batch))
    accuracy = CLOSE if probes == estimator.units else ROUGH
    found = np.concatenate([values(system.solve(y, accuracy)) for y in responses], axis=-1)
    return found @ found.mT


def _of_bias(values: Values, key: int, batches: int, estimator: Hutchinson) -> Floats:
    if (errors := estimator.system.smoothing_errors(estimator.system.batch, key)) is None:
        return np.zeros(1)
    found = values(errors)
    return found @ found.mT / (batches * estimator.system.batch)
