"""Posterior variances: of the fit at new rows or without each row, and of the coefficients.

Given the parameters, x'β is normal, with the moments of kriging. Without row i, its mean is yᵢ −
(Ψ⁻¹r)ᵢ / (Ψ⁻¹)ᵢᵢ and its variance 1 / (Ψ⁻¹)ᵢᵢ − τ², where r = y − xμ and Ψ is the covariance of y
(Dubrule 1983). Draws of the parameters are combined by the law of total variance.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from gwselect._arrays import Floats
from gwselect._bayes.posterior import correlation
from gwselect._bayes.sampler import Draws
from gwselect._bayes.surfaces import KRIGED_DRAWS, Conditional, thinned
from gwselect._engine import Runner

_DRAWS = 100

Inputs = tuple[Floats, Floats, Floats]  # x, y, and the distances among the rows.
# Takes the model at one draw and the inverse of its Cholesky factor; gives means and variances.
Moments = Callable[[Conditional, Floats], tuple[Floats, Floats]]


def _mixture(moments: Moments, data: Inputs, draws: Draws, runner: Runner) -> tuple[Floats, Floats]:
    """Return the mean and the variance of the mixture, over the draws, of normal distributions."""

    def at(index: tuple[int, int]) -> tuple[Floats, Floats]:
        given = Conditional(*data, draws, index)
        return moments(given, lapack.dtrtri(given.upper)[0])

    means, variances = np.stack(runner.each(at, thinned(draws, _DRAWS)), axis=1)
    return means.mean(axis=0), means.var(axis=0) + variances.clip(0).mean(axis=0)


def fit_variance(data: Inputs, draws: Draws, x: Floats, cross: Floats, runner: Runner) -> Floats:
    """Return the variance of x'β at m places, given their (m, n) distances to the data."""

    def moments(given: Conditional, inverse_root: Floats) -> tuple[Floats, Floats]:
        loadings = x @ given.root
        explained = (correlation(cross, given.phi) * (loadings @ given.loadings.T)) @ inverse_root
        mean = x @ given.mean + explained @ (given.residuals @ inverse_root)
        return mean, (loadings**2).sum(axis=1) - (explained**2).sum(axis=1)

    return _mixture(moments, data, draws, runner)[1]


def coefficient_covariance(data: Inputs, draws: Draws, cross: Floats, runner: Runner) -> Floats:
    """Return the covariance of β at m places, (m, p, p), given their distances to the data."""

    def at(index: tuple[int, int]) -> tuple[Floats, Floats]:
        given = Conditional(*data, draws, index)
        inverse_root, spatial = lapack.dtrtri(given.upper)[0], correlation(cross, given.phi)
        loadings = given.root @ given.loadings.T
        explained = np.stack([(spatial * row) @ inverse_root for row in loadings], axis=1)
        mean = given.mean + explained @ (given.residuals @ inverse_root)
        return mean, given.root @ given.root.T - explained @ explained.mT

    means, within = zip(*runner.each(at, thinned(draws, KRIGED_DRAWS)), strict=True)
    return covariance_of(np.array(means)) + sum(within) / len(within)


def covariance_of(drawn: Floats) -> Floats:
    """Return the covariance, (m, p, p), of draws that are shaped (draws, m, p)."""
    centred = (drawn - drawn.mean(axis=0)).swapaxes(0, 1)
    return centred.mT @ centred / len(drawn)


def left_out(data: Inputs, draws: Draws, runner: Runner) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each row's x'β given the others, at the same draws."""

    def moments(given: Conditional, inverse_root: Floats) -> tuple[Floats, Floats]:
        precision = (inverse_root**2).sum(axis=1)
        errors = inverse_root @ (given.residuals @ inverse_root) / precision
        return data[1] - errors, 1 / precision - given.tau2

    return _mixture(moments, data, draws, runner)
