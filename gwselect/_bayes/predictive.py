"""The posterior variance of the fit: at new rows, and at each observation without itself."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from gwselect._arrays import Floats
from gwselect._bayes.posterior import correlation
from gwselect._bayes.sampler import Draws
from gwselect._bayes.surfaces import Conditional, thinned
from gwselect._engine import Runner

_DRAWS = 100

Inputs = tuple[Floats, Floats, Floats]  # x, y, and the distances among the rows.


def _mixed(
    moments: Callable[[Conditional, Floats], tuple[Floats, Floats]],
    problem: Inputs,
    draws: Draws,
    runner: Runner,
) -> tuple[Floats, Floats]:
    """Return the mean and the variance over the draws of what is normal at each."""

    def at(index: tuple[int, int]) -> tuple[Floats, Floats]:
        given = Conditional(*problem, draws, index)
        return moments(given, lapack.dtrtri(given.upper)[0])

    means, variances = np.stack(runner.each(at, thinned(draws, _DRAWS)), axis=1)
    return means.mean(axis=0), means.var(axis=0) + variances.clip(0).mean(axis=0)


def fit_variance(problem: Inputs, draws: Draws, x: Floats, cross: Floats, runner: Runner) -> Floats:
    """Return the variance of x'β at m places, given their (m, n) distances to the data."""

    def moments(given: Conditional, inverse_root: Floats) -> tuple[Floats, Floats]:
        loadings = x @ given.root
        explained = (correlation(cross, given.phi) * (loadings @ given.loadings.T)) @ inverse_root
        mean = x @ given.mean + explained @ (given.residuals @ inverse_root)
        return mean, (loadings**2).sum(axis=1) - (explained**2).sum(axis=1)

    return _mixed(moments, problem, draws, runner)[1]


def left_out(problem: Inputs, draws: Draws, runner: Runner) -> tuple[Floats, Floats]:
    """Return the mean and the variance of each row's x'β given the others, at the same draws."""

    def moments(given: Conditional, inverse_root: Floats) -> tuple[Floats, Floats]:
        precision = (inverse_root**2).sum(axis=1)
        errors = inverse_root @ (given.residuals @ inverse_root) / precision
        return problem[1] - errors, 1 / precision - given.tau2

    return _mixed(moments, problem, draws, runner)
