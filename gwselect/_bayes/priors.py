"""Priors of the spatially varying coefficient model, with defaults scaled to the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwselect._arrays import Floats
from gwselect._data.labels import in_column_order
from gwselect._errors import suggestion

KEYS = ("mean", "mean_sd", "T_df", "T_scale", "tau2_shape", "tau2_scale", "phi_shape", "phi_rate")
_PER_COLUMN = ("mean", "mean_sd", "T_scale")


@dataclass(frozen=True)
class Priors:
    """Hyperparameters, in the units of the data.

    μ ~ N(mean, mean_cov), T ~ inverse Wishart(T_df, T_scale), τ² ~ inverse gamma(tau2_shape,
    tau2_scale) and φ ~ gamma(phi_shape, phi_rate), where φ is the range in exp(−d / φ).

    The matrices are kept as square roots: beside an intercept, a predictor with a large mean
    makes the matrices themselves singular to working precision.
    """

    mean: Floats
    mean_root: Floats
    T_df: float
    T_scale_root: Floats
    tau2_shape: float
    tau2_scale: float
    phi_shape: float
    phi_rate: float


def by_name(priors: Mapping[str, Any] | None, terms: list[str]) -> dict[str, Any]:
    """Return the priors, with those that name their columns put in the order of `terms`."""
    return {
        key: in_column_order(value, terms, f"priors[{key!r}]") if key in _PER_COLUMN else value
        for key, value in _known(priors).items()
    }


def resolve_priors(
    priors: Mapping[str, Any] | None, x: Floats, y: Floats, distances: Floats
) -> Priors:
    """Check the hyperparameters given, and fill in the rest from the scale of the data."""
    given = _known(priors)
    n, p = x.shape
    if n <= p:
        raise ValueError(
            f"svcp needs more rows than coefficients; got {n} rows and {p} coefficients. "
            "Use fewer predictors, or more rows."
        )
    if not distances.any():
        raise ValueError("All rows have the same coordinates, so nothing can vary in space.")

    intercept = bool((x[:, 0] == 1).all())
    y_mean = y.mean() if intercept else 0.0
    basis = _standardising_basis(x, intercept)
    variance = _residual_variance(x @ basis, y, y_mean)

    mean = y_mean * np.eye(p)[0]
    if "mean" in given:
        mean = _per_column("mean", given["mean"], p)
    mean_root = 100 * np.sqrt(np.mean((y - y_mean) ** 2)) * basis
    if "mean_sd" in given:
        mean_root = np.diag(_per_column("mean_sd", given["mean_sd"], p, positive=True))
    scale_root = np.sqrt(0.5 * variance / p) * basis
    if "T_scale" in given:
        scale_root = _scale_root(given["T_scale"], p)

    phi_shape = _number(given, "phi_shape", 2.0)
    return Priors(
        mean=mean,
        mean_root=mean_root,
        T_df=_number(given, "T_df", p + 1, above=p - 1),
        T_scale_root=scale_root,
        tau2_shape=_number(given, "tau2_shape", 1.0),
        tau2_scale=_number(given, "tau2_scale", 0.1 * variance),
        phi_shape=phi_shape,
        phi_rate=_number(given, "phi_rate", phi_shape / np.median(distances[distances > 0])),
    )


def _standardising_basis(x: Floats, intercept: bool) -> Floats:
    """Return B such that x @ B has unit mean squares, and is centred beside an intercept."""
    centre = x.mean(axis=0) if intercept else np.zeros(x.shape[1])
    centre[0] = 0.0
    basis = np.eye(x.shape[1])
    basis[0] -= centre
    return basis / np.sqrt(np.mean((x - centre) ** 2, axis=0))


def _residual_variance(x: Floats, y: Floats, y_mean: float) -> float:
    residuals = y - y_mean - x @ np.linalg.lstsq(x, y - y_mean)[0]
    variance = float(residuals @ residuals) / (x.shape[0] - x.shape[1])
    if np.sqrt(variance) <= 1e-14 * np.abs(y).max():
        raise ValueError(
            "The response is constant or an exact linear function of the predictors, "
            "so there is no variation for svcp to model."
        )
    return variance


def _known(priors: Mapping[str, Any] | None) -> dict[str, Any]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict with keys among {', '.join(KEYS)}.")
    for key in priors:
        if key not in KEYS:
            raise ValueError(f"priors has no key {key!r}. {suggestion(key, KEYS)}")
    return {key: value for key, value in priors.items() if value is not None}


def _finite(key: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"priors[{key!r}] must be numeric; got {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"priors[{key!r}] must be finite; got {value!r}.")
    return array


def _number(given: Mapping[str, Any], key: str, default: float, above: int = 0) -> float:
    value = _finite(key, given.get(key, default))
    if value.ndim or value <= above:
        raise ValueError(f"priors[{key!r}] must be one number above {above}; got {value}.")
    return float(value)


def _per_column(key: str, value: Any, p: int, positive: bool = False) -> Floats:
    array = _finite(key, value)
    if array.shape not in ((), (p,)):
        raise ValueError(
            f"priors[{key!r}] must be one number, or one for each of the {p} coefficients; "
            f"got shape {array.shape}."
        )
    if positive and (array <= 0).any():
        raise ValueError(f"priors[{key!r}] must be positive; got {value!r}.")
    return np.full(p, array)


def _scale_root(value: Any, p: int) -> Floats:
    matrix = _finite("T_scale", value)
    if matrix.ndim < 2:
        return np.diag(np.sqrt(_per_column("T_scale", value, p, positive=True)))
    if matrix.shape != (p, p):
        raise ValueError(f"priors['T_scale'] must be {p} × {p}; got shape {matrix.shape}.")
    size = np.sqrt(np.abs(np.diag(matrix)))
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(size, size)).any():
        raise ValueError("priors['T_scale'] must be symmetric.")
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise ValueError("priors['T_scale'] must be positive definite.") from None
