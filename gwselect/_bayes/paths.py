"""Joint draws of the coefficients at any places, given their draws at the data.

By Matheron's rule, β(s) = f(s) + H(s, ·) H⁻¹ (β − f at the data), where f is a draw from the prior
and H the spatial correlation. Here f is a sum of random Fourier features, as in Wilson and others
(2020), so a place's value does not depend on which other places are asked for.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gwselect._arrays import Floats
from gwselect._bayes.posterior import correlation
from gwselect._bayes.sampler import Draws

_FREQUENCIES = 32  # Every draw has its own, so that the covariance is exact on average.
_JITTER = 1e-10


def continued(
    draws: Draws,
    index: tuple[int, int],
    known: tuple[Floats, Floats, Floats],
    new: tuple[Floats, Floats],
    rng: np.random.Generator,
) -> Floats:
    """Return one draw at the new places, (places, columns).

    `known` holds the distinct places' points, their distances, and this draw's coefficients there.
    `new` holds the new points, and their distances to those.
    """
    (points, distances, coef), (new_points, cross), phi = known, new, draws.phi[index]
    # The spectral density of the exponential correlation is a multivariate Cauchy distribution.
    frequencies = rng.standard_normal((3, _FREQUENCIES)) / abs(rng.standard_normal(_FREQUENCIES))
    weights = rng.standard_normal((2 * _FREQUENCIES, coef.shape[1])) @ draws.T_root[index].T

    def prior(at: Floats) -> Floats:
        phases = (at - points[0]) @ frequencies / phi
        features = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(_FREQUENCIES)
        return draws.mean[index] + features @ weights

    factor = cho_factor(correlation(distances, phi) + _JITTER * np.eye(len(points)))
    return prior(new_points) + correlation(cross, phi) @ cho_solve(factor, coef - prior(points))
