"""The simulation of Brooks (2013): five correlated fields, of which one has an effect.

At places s = (u, v), the predictors are Gaussian random fields with mean 0 and

    cov(xⱼ(s), xₖ(s′)) = Rⱼₖ exp(−‖s − s′‖ / x_range),    Rⱼⱼ = 1,  Rⱼₖ = rho.

They are drawn exactly, as L Z Mᵀ, where Z is standard normal and L and M are the Cholesky factors
of the spatial covariance and of R. The linear predictor is η(s) = β₁(s) x₁(s). A Gaussian response
is η + ε, with cov(ε(s), ε(s′)) = sigma2 exp(−‖s − s′‖ / noise_range); any other is drawn from its
family, with mean g⁻¹(η) for the link g.
"""

from collections.abc import Callable
from functools import lru_cache
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gwselect._arrays import Floats, Indices
from gwselect._errors import check_choice, is_finite, random_stream
from gwselect._families import family_of
from gwselect._keyword_hints import to_builtin
from gwselect._memory import check_memory

_Simulated = Literal["gaussian", "binomial", "poisson", "negbin"]
Surface = Callable[[Floats, Floats], ArrayLike]

_FIELDS = 5
_MAX_CORRELATED = 5_000  # A covariance of 200 MB.
_MAX_SIZE = 3_000
_NEGBIN_SHAPE = 2.0
_CENTRE = 14 / 29
_SURFACES: dict[str, Surface] = {
    "step": lambda u, v: np.clip(5 * (u - 0.4), 0, 1),
    "gradient": lambda u, v: u,
    "parabola": lambda u, v: 2 * (1 - _CENTRE) ** 2 - (u - _CENTRE) ** 2 - (v - _CENTRE) ** 2,
}


def simulate(
    surface: Literal["step", "gradient", "parabola"] | Surface = "step",
    *,
    rho: float = 0.0,
    sigma2: float = 0.25,
    size: int = 30,
    points: Literal["grid"] | ArrayLike = "grid",
    x_range: float = 0.03,
    noise_range: float = 0.0,
    family: _Simulated = "gaussian",
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw data in which one of five predictors has an effect that varies over the unit square.

    The predictors are Gaussian fields with mean 0 and covariance ``exp(-distance / x_range)``.
    The linear predictor is ``beta1 * x1``, without an intercept.

    Parameters
    ----------
    surface : {"step", "gradient", "parabola"} or callable
        The coefficient ``beta1``. The step rises from 0 at u = 0.4 to 1 at u = 0.6; the gradient
        is u; the parabola falls from 0.535 at (14/29, 14/29) to 0 at (1, 1). A callable takes
        the arrays u and v.
    rho : float
        The correlation of each pair of predictors, above -0.25 and below 1.
    sigma2 : float
        The variance of the error term. Gaussian family only.
    size : int
        Points along each side of the grid.
    points : "grid" or array of shape (n, 2)
        The places. Spatially correlated fields are limited to 5,000 of them.
    x_range, noise_range : float
        The range of the exponential covariance of the predictors, and of the Gaussian family's
        error term. 0 gives independent values.
    family : {"gaussian", "binomial", "poisson", "negbin"}
        The distribution of y: normal; 0 or 1 with a logit link; counts with a log link. The
        negative binomial has variance ``mu + mu**2 / 2``.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``u``, ``v``, ``x1`` to ``x5``, ``y`` and ``beta1``. On the grid, u changes fastest.

    Examples
    --------
    >>> from gwselect import simulate
    >>> data = simulate("gradient", rho=0.5, seed=1)
    >>> data.shape
    (900, 9)
    >>> data["beta1"].equals(data["u"])
    True
    """
    check_choice("family", family, _Simulated)
    distribution = family_of(family).with_shape(_NEGBIN_SHAPE)
    for name, value in {"sigma2": sigma2, "x_range": x_range, "noise_range": noise_range}.items():
        if not (isinstance(value, Real) and is_finite(value) and value >= 0):
            raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}.")
    if not (isinstance(rho, Real) and -1 / (_FIELDS - 1) < rho < 1):
        raise ValueError(f"rho must be above -0.25 and below 1; got {rho!r}.")
    if noise_range and not distribution.is_linear:
        raise ValueError(f"noise_range needs family='gaussian'; got family={family!r}.")
    places = _places(points, to_builtin(size), bool(x_range or noise_range))
    beta = _coefficient(surface, places)

    rng = random_stream(seed)
    mixing = np.linalg.cholesky(rho + (1 - rho) * np.eye(_FIELDS))
    x = _fields(places, x_range, _FIELDS, rng) @ mixing.T
    eta = beta * x[:, 0]
    if distribution.is_linear:
        y = eta + np.sqrt(float(sigma2)) * _fields(places, noise_range, 1, rng)[:, 0]
    elif distribution.link.exponential and eta.max() > 35:
        raise ValueError(f"surface is too large for counts: the log mean reaches {eta.max():.0f}.")
    else:
        y = distribution.draw(eta, rng)
    predictors = {f"x{j + 1}": x[:, j] for j in range(_FIELDS)}
    return pd.DataFrame({"u": places[:, 0], "v": places[:, 1], **predictors, "y": y, "beta1": beta})


def _places(points: str | ArrayLike, size: int, correlated: bool) -> Floats:
    if isinstance(points, str):
        check_choice("points", points, ("grid",))
        if not (isinstance(size, Integral) and 2 <= size <= _MAX_SIZE):
            raise ValueError(f"size must be a whole number from 2 to {_MAX_SIZE}; got {size!r}.")
        _check_size(size * size, correlated)
        side = np.linspace(0, 1, size)
        return np.column_stack([np.tile(side, size), np.repeat(side, size)])
    places = np.asarray(points, dtype=np.float64)
    if places.shape[1:] != (2,) or not len(places) or not np.isfinite(places).all():
        raise ValueError(
            f"points must be 'grid' or finite numbers of shape (n, 2); got shape {places.shape}."
        )
    _check_size(len(places), correlated)
    return places


def _check_size(n: int, correlated: bool) -> None:
    if correlated and n > _MAX_CORRELATED:
        raise ValueError(
            f"Spatially correlated fields need an n × n covariance, and so are limited to "
            f"{_MAX_CORRELATED:,} points; got {n:,}. Use a smaller size or fewer "
            "points, or x_range=0 and noise_range=0."
        )
    held = 24 * n + 5 * n * n * correlated
    check_memory(held, f"Simulating {n:,} points", "Use a smaller size or fewer points.")


def _coefficient(surface: str | Surface, places: Floats) -> Floats:
    if not callable(surface):
        check_choice("surface", surface, tuple(_SURFACES))
        surface = _SURFACES[surface]
    beta = np.asarray(surface(*places.T.copy()), dtype=np.float64)
    if beta.shape not in ((), (len(places),)) or not np.isfinite(beta).all():
        raise ValueError(f"surface must return a finite number for each of {len(places)} points.")
    return np.broadcast_to(beta, len(places))


def _fields(places: Floats, cov_range: float, count: int, rng: np.random.Generator) -> Floats:
    if cov_range == 0:
        return rng.standard_normal((len(places), count))
    factor, rows = _cholesky_factor(places.tobytes(), float(cov_range))
    return (factor @ rng.standard_normal((len(factor), count)))[rows]


@lru_cache(maxsize=3)
def _cholesky_factor(places: bytes, cov_range: float) -> tuple[Floats, Indices]:
    """Return the Cholesky factor over the distinct places, and each point's row in it."""
    from scipy.spatial.distance import cdist

    distinct, rows = np.unique(np.frombuffer(places).reshape(-1, 2), axis=0, return_inverse=True)
    covariance = np.exp(cdist(distinct, distinct) / -cov_range)
    # Keeps the matrix positive definite when places nearly coincide.
    covariance[np.diag_indices_from(covariance)] += 1e-10
    return np.linalg.cholesky(covariance), rows.ravel()
