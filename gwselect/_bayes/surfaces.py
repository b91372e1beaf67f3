"""The coefficient surfaces, given draws of the means, T, φ and τ².

Given those, β is a Gaussian process conditioned on y. Its mean at s is μ + Σᵢ H(s, sᵢ) T xᵢ
(Ψ⁻¹r)ᵢ, which is simple kriging; H is the spatial correlation, r = y − xμ, and Ψ the covariance of
y.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import cho_solve, lapack

from gwselect._arrays import Floats
from gwselect._bayes.posterior import correlation
from gwselect._bayes.sampler import Draws, Seed, Tick, runner_for
from gwselect._engine import Workers

_JITTER = 1e-10  # Lets H be factored when two places all but coincide.
_DRAWS_PER_TASK = 50
_PLACES_PER_BLOCK = 2048
KRIGED_DRAWS = 200


class Marginals(NamedTuple):
    """Posterior summaries of each coefficient at each of m places."""

    mean: Floats  # (m, p)
    sd: Floats  # (m, p)
    quantiles: Floats  # (levels, m, p)


class Conditional:
    """The model at one draw: β(s) = mean + root @ g(s), for p independent unit processes g."""

    def __init__(
        self, x: Floats, y: Floats, distances: Floats, draws: Draws, index: tuple[int, int]
    ) -> None:
        self.mean, self.root = draws.mean[index], draws.T_root[index]
        self.phi, self.tau2 = draws.phi[index], draws.tau2[index]
        self.loadings = x @ self.root
        self.residuals = y - x @ self.mean
        self.spatial = correlation(distances, self.phi)
        psi = self.loadings @ self.loadings.T.copy()
        psi *= self.spatial
        psi.flat[:: len(y) + 1] += self.tau2
        self.upper = np.linalg.cholesky(psi.T).T

    def weights(self, residuals: Floats) -> Floats:
        """Return W such that the mean of g given these residuals is correlations @ W."""
        solved = cho_solve((self.upper, False), residuals, check_finite=False)
        return solved[:, None] * self.loadings


def surfaces(
    x: Floats,
    y: Floats,
    distances: Floats,
    draws: Draws,
    seed: Seed,
    *,
    n_jobs: int | None = None,
    tick: Tick = lambda: None,
) -> Floats:
    """Draw the coefficients at the data, (chains, draws, n, p); `tick` is called per draw.

    By Matheron's rule, a draw from the prior plus the kriged difference between the data and
    data simulated from that draw is a draw from the posterior.
    """
    n, p = x.shape
    result = np.empty((*draws.phi.shape, n, p))
    places, place_of = np.unique((distances == 0).argmax(axis=1), return_inverse=True)
    between_places = distances[np.ix_(places, places)]
    indices = [(chain, draw) for chain, draw in np.ndindex(draws.phi.shape)]
    firsts = range(0, len(indices), _DRAWS_PER_TASK)
    # Reseeding keeps these streams apart from the chains' when both are given one seed.
    streams = np.random.default_rng(np.random.default_rng(seed).integers(2**63, size=2))

    def fill(task: tuple[int, np.random.Generator]) -> None:
        first, rng = task
        for index in indices[first : first + _DRAWS_PER_TASK]:
            model = Conditional(x, y, distances, draws, index)
            distinct = correlation(between_places, model.phi)
            distinct.flat[:: len(places) + 1] += _JITTER
            prior = np.linalg.cholesky(distinct.T) @ rng.standard_normal((len(places), p))
            prior = prior[place_of]
            noise = np.sqrt(model.tau2) * rng.standard_normal(n)
            misfit = model.residuals - (model.loadings * prior).sum(axis=1) - noise
            processes = prior + model.spatial @ model.weights(misfit)
            result[index] = (model.mean + processes @ model.root.T)[places[place_of]]
            runner.check()
            tick()

    with runner_for(n, n_jobs) as runner:
        runner.each(fill, list(zip(firsts, streams.spawn(len(firsts)), strict=True)))
    return result


def summarise(values: Floats, quantiles: Sequence[float] = ()) -> Marginals:
    """Summarise draws of the surfaces, shaped (chains, draws, n, p)."""
    pooled = values.reshape(-1, *values.shape[2:])
    return Marginals(pooled.mean(axis=0), pooled.std(axis=0), np.quantile(pooled, quantiles, 0))


def thinned(draws: Draws, most: int) -> list[tuple[int, int]]:
    """Return the chain and the position of evenly spaced draws."""
    total, per_chain = draws.phi.size, draws.phi.shape[1]
    kept = np.linspace(0, total - 1, min(total, most)).round().astype(int)
    return [divmod(int(i), per_chain) for i in kept]


def krige(
    x: Floats,
    y: Floats,
    distances: Floats,
    draws: Draws,
    cross: Floats,
    quantiles: Sequence[float] = (),
    *,
    at_data: Floats | None = None,
    with_sd: bool = True,
    n_jobs: int | None = None,
) -> Marginals:
    """Summarise the coefficients at m places, given their (m, n) distances to the data.

    At each of some evenly spaced draws a coefficient is normal, and the summaries are
    those of the mixture, so nothing is random. With `at_data`, the result of `surfaces`, a
    place that is a data place takes the summaries of those draws exactly. Without `with_sd`
    only the means are found, which is far quicker.
    """
    if not all(0 < level < 1 for level in quantiles):
        raise ValueError(f"Quantiles must lie strictly between 0 and 1; got {quantiles!r}.")
    m, p = len(cross), x.shape[1]
    result = Marginals(np.empty((m, p)), np.empty((m, p)), np.empty((len(quantiles), m, p)))
    todo = np.arange(m)
    if at_data is not None:
        known = cross.min(axis=1) == 0
        rows, todo = cross.argmin(axis=1)[known], todo[~known]
        if len(rows):
            exact = summarise(at_data, quantiles)
            result.mean[known], result.sd[known] = exact.mean[rows], exact.sd[rows]
            result.quantiles[:, known] = exact.quantiles[:, rows]

    indices = thinned(draws, KRIGED_DRAWS)

    def moments(index: tuple[int, int], block: Floats) -> Floats:
        return _normal_moments(Conditional(x, y, distances, draws, index), block, with_sd)

    with Workers(n_jobs, progress=False).runner() as runner:
        for first in range(0, len(todo), _PLACES_PER_BLOCK):
            rows = todo[first : first + _PLACES_PER_BLOCK]
            means, sds = np.stack(runner.each(partial(moments, block=cross[rows]), indices), axis=1)
            result.mean[rows] = means.mean(axis=0)
            result.sd[rows] = np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0))
            solved = runner.each(partial(_mixture_quantile, means, sds), quantiles)
            result.quantiles[:, rows] = np.reshape(solved, (-1, len(rows), p))
    return result


def _normal_moments(model: Conditional, cross: Floats, with_sd: bool) -> Floats:
    """Return the mean and the standard deviation of each coefficient, (2, m, p)."""
    spatial = correlation(cross, model.phi)
    mean = model.mean + spatial @ model.weights(model.residuals) @ model.root.T
    if not with_sd:
        return np.stack([mean, np.full_like(mean, np.nan)])
    # An inverse and a product, because SciPy's triangular solve would hold the GIL.
    inverse = lapack.dtrtri(model.upper)[0]
    sd = np.empty_like(mean)
    for column, row in enumerate(model.root):
        explained = spatial @ ((model.loadings @ row)[:, None] * inverse)
        variance = row @ row - np.einsum("mi,mi->m", explained, explained)
        sd[:, column] = np.sqrt(np.maximum(variance, 1e-16 * (row @ row)))
    return np.stack([mean, sd])


def _mixture_quantile(means: Floats, sds: Floats, level: float) -> Floats:
    """Solve for a quantile of equal mixtures along axis 0, by bracketed Newton steps."""
    centre = means.mean(axis=0)
    means = means - centre
    own = means + special.ndtri(level) * sds
    low, high, point = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
    for _ in range(60):
        z = (point - means) / sds
        gap = special.ndtr(z).mean(axis=0) - level
        active = np.abs(gap) > 1e-8 * min(level, 1 - level)
        if not active.any():
            break
        low, high = np.where(gap < 0, point, low), np.where(gap > 0, point, high)
        density = (np.exp(-0.5 * z * z) / sds).mean(axis=0) / np.sqrt(2 * np.pi)
        newton = point - gap / np.maximum(density, 1e-300)
        stepped = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        point = np.where(active, stepped, point)
    return centre + point
