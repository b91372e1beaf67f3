"""Moments of the pooled model's solution, from data simulated under the model.

Unless the family fixes the dispersion, their noise is a wild bootstrap of the residuals, so that
outliers do not make a slope look rough. With groups it is the held-out residuals, with one random
sign for each group; in a GLM, the residuals of `held_out_noise.py`.

The absorbed coefficients have a second estimator. Their posterior variance Σ is that given the
other components, which is known exactly, plus the variance of their mean given those, and only this
part needs simulating (Rao–Blackwellisation, as in Sidén and others 2018). Then E v² = 1 − Σ.
Without a field it is exact, and the model is that of mgcv and lme4.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, required
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.system import MixedModel
from gwselect._multiscale.draws import random_signs


def wild_scales(system: MixedModel, residual: Floats) -> Floats:
    """Return each row's noise, relative to what its weight says."""
    working = system.working
    if working.held_out is not None:
        return working.held_out_scales
    if working.noise_scales is not None:
        return working.noise_scales
    if np.isnan(working.dispersion) and system.iterated:
        return working.residual_scales(residual, system.edf_by_column())
    return np.ones(len(residual))


def simulated(
    system: MixedModel, noise_scales: Floats, draws: int, key: int
) -> tuple[Floats, Floats]:
    """Return draws of v from the prior, and responses that go with them."""
    working, truth = system.working, system.prior_draws(draws, key)
    signs = random_signs((len(noise_scales), draws), 2, *[key] * bool(key))
    noise = working.noise(signs, working.held_out is not None)
    return truth, system.product(truth) + noise_scales[:, None] * noise


def simulated_squares(noise_scales: Floats, draws: int, key: int, system: MixedModel) -> Floats:
    """Return two rows: the mean of v², and the variance that the others pass on to the absorbed."""
    found = np.zeros((2, system.size))
    if system.iterated:
        truth, y = simulated(system, noise_scales, draws, key)
        v = system.whitened_fit(y, control.ROUGH)[0]
        found[0] = np.einsum("kc,kc->k", v, v) / draws
        if system.absorbed is not None and system.penalised[system.iterated :].any():
            passed_on = system.absorbed.solve(system.iterated_product(v - truth))
            found[1, system.iterated :] = np.mean(passed_on**2, axis=1)
    return found


def combined(system: MixedModel, squares: Floats) -> Floats:
    """Return E v², with the two estimators weighted by the inverse of their variances.

    They are independent, and the error of each is in proportion to its simulated part.
    """
    if system.absorbed is None or not system.penalised[own := slice(system.iterated, None)].any():
        return squares[0]
    expected, (direct, passed_on) = squares[0].copy(), squares[:, own]
    indirect = (1 - system.absorbed.variances) * system.design_effects()[own] - passed_on
    share = passed_on**2 / (passed_on**2 + np.maximum(direct, indirect) ** 2 + 1e-300)
    expected[own] = np.maximum(share * direct + (1 - share) * indirect, 0)
    return expected


class EffectVariances(NamedTuple):
    """The effective parameters and posterior variances of the curves, or of the random effects."""

    edf: Floats  # Of each curve, or each term.
    variances: Floats  # Each coefficient's in the posterior, per unit of dispersion.


def effect_variances_of(
    system: MixedModel, draws: int, runner: Runner
) -> dict[str, EffectVariances]:
    """Return that of each penalised, absorbed component, by its name."""
    working, effects = system.working, system.design_effects()
    scales = np.ones(len(working.y)) if working.held_out is None else working.held_out_scales
    keys = range(-(-draws // system.batch))
    tasks = [partial(simulated_squares, scales, system.batch, key) for key in keys]
    squares = np.mean(list(runner.share(system, tasks)), axis=0)
    # A coefficient's share of the hat matrix's trace is 1 − Σ.
    edf, variances = np.minimum(combined(system, squares) / effects, 1), squares[1]
    variances[system.iterated :] += required(system.absorbed).variances * effects[system.iterated :]
    variances = np.minimum(variances, effects)  # No posterior is wider than its prior.
    ends = zip(system.components, system.starts, system.starts[1:], strict=False)
    return {
        c.name: EffectVariances(
            np.bincount(c.elements[:, 0], edf[a:b]).astype(float),
            variances[a:b] * c.variances()[:, 0],
        )
        for c, a, b in ends
        if a >= system.iterated and c.penalised
    }
