"""Scores of a whole map of local models."""

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.records import Estimates, Sites
from gwselect._families import Family

CRITERIA = ("cv", "cv_abs", "aic", "aicc", "gcv")


def rounding_error(sites: Sites) -> float:
    """Return the residual size below which a fit is perfect, and scores must tie."""
    return float(1e-9 * np.std(sites.y) + 4e-15 * np.abs(sites.y).max()) + 1e-150


def _exact_variance(sites: Sites) -> float:
    """Return the local variance at or below which a location fits exactly."""
    return float(rounding_error(sites) ** 2 * sites.weights.mean())


def mean_loss(family: Family, sites: Sites, eta: Array, absolute: bool = False) -> float:
    """Return the weighted mean deviance, or absolute error, of predictions."""
    floor = rounding_error(sites)
    if absolute:
        return max(
            float(np.average(np.abs(sites.y - family.mean(eta)), weights=sites.weights)), floor
        )
    total = float(sites.weights @ family.deviance(sites.y, eta))
    # A deviance already counts its trials; Gaussian weights have no scale of their own.
    return max(total / (sites.weights.sum() if family.gaussian else len(sites)), floor**2)


def corrected_aic(family: Family, sites: Sites, eta: Array, trace: float, n: int) -> float:
    """Return the AICc of n observations, of which `sites` may be a sample."""
    loss = mean_loss(family, sites, eta)
    if not family.has_dispersion:
        return n * loss + 2 * trace * n / (n - trace - 1) if n - trace > 1 else np.inf
    if n - trace <= 2 + 1e-9:
        return np.inf
    if family.gaussian:
        loss *= sites.weights.mean() / np.exp(np.log(sites.weights).mean())
    return float(n * np.log(2 * np.pi * loss) + n * (n + trace) / (n - 2 - trace))


def total_aic(family: Family, sites: Sites, estimates: Estimates, eta: Array) -> float:
    """Return Σ [log σ² + r²/σ² + 2 df/m] over the sites."""
    variance = estimates.sigma2
    if np.isnan(variance).any():
        return np.inf
    # An exact local fit would score minus infinity, and pull the bandwidth down to nothing.
    floor = _exact_variance(sites)
    variance = np.where(variance > floor, variance, max(variance.mean(), floor))
    misfit = sites.weights * family.deviance(sites.y, eta) / variance
    return float(np.sum(np.log(variance) + misfit + 2 * estimates.df / estimates.mass))


def score(
    criterion: str, family: Family, sites: Sites, estimates: Estimates, refit: bool, n: int
) -> float:
    """Score estimates at the sites; for the cv criteria they must be leave-one-out."""
    if not estimates.fitted.all():
        return np.inf
    eta = estimates.eta(refit)
    if criterion.startswith("cv"):
        return mean_loss(family, sites, eta, absolute=criterion == "cv_abs")
    if criterion == "aic":
        return total_aic(family, sites, estimates, eta) * n / len(sites)
    # Where the response is constant a few terms fit it exactly. Counting what those places
    # save would pay for interpolating all the others.
    exact = estimates.sigma2 <= _exact_variance(sites)
    trace = float(estimates.influence[~exact | exact.all()].mean()) * n
    if criterion == "aicc":
        return corrected_aic(family, sites, eta, trace, n)
    total = mean_loss(family, sites, eta) * n * (sites.weights.mean() if family.gaussian else 1)
    return total / (n - trace) ** 2 if n - trace > 1e-6 * n else np.inf
