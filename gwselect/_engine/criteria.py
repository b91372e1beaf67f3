"""Scores of a whole map of local models."""

from typing import Literal, NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.records import Detail, Estimates, Targets
from gwselect._families import Family

CriterionName = Literal["cv", "cv_abs", "aic", "aicc", "gcv"]


class Criterion(NamedTuple):
    """What a score needs of the local fits, and what a summary and a plot call it."""

    prose: str
    axis: str
    leave_out: bool = False
    detail: Detail = Detail.ESTIMATES


CRITERIA = {
    "cv": Criterion("cross-validation", "Cross-validated mean loss", leave_out=True),
    "cv_abs": Criterion(
        "cross-validation of absolute errors", "Cross-validated mean absolute error", leave_out=True
    ),
    "aic": Criterion("the total AIC", "Total AIC"),
    "aicc": Criterion("AICc", "AICc", detail=Detail.INFLUENCE),
    "gcv": Criterion("generalised cross-validation", "GCV", detail=Detail.INFLUENCE),
}


def rounding_error(targets: Targets) -> float:
    """Return the residual size below which a fit is perfect, and scores must tie."""
    return float(1e-9 * np.std(targets.y) + 4e-15 * np.abs(targets.y).max()) + 1e-150


def _exact_variance(targets: Targets) -> float:
    """Return the local variance at or below which a target fits exactly."""
    return float(rounding_error(targets) ** 2 * targets.weights.mean())


def mean_loss(family: Family, targets: Targets, eta: Floats, absolute: bool = False) -> float:
    """Return the weighted mean deviance, or absolute error, of predictions."""
    floor = rounding_error(targets)
    if absolute:
        return max(
            float(np.average(np.abs(targets.y - family.mean(eta)), weights=targets.weights)), floor
        )
    total = float(targets.weights @ family.deviance(targets.y, eta))
    # A deviance already counts its trials; Gaussian weights have no scale of their own.
    return max(total / (targets.weights.sum() if family.gaussian else len(targets)), floor**2)


def corrected_aic(family: Family, targets: Targets, eta: Floats, trace: float, n: int) -> float:
    """Return the AICc of n observations, of which `targets` may be a sample."""
    loss = mean_loss(family, targets, eta)
    if not family.has_dispersion:
        return n * loss + 2 * trace * n / (n - trace - 1) if n - trace > 1 else np.inf
    if n - trace <= 2 + 1e-9:
        return np.inf
    if family.gaussian:
        loss *= targets.weights.mean() / np.exp(np.log(targets.weights).mean())
    return float(n * np.log(2 * np.pi * loss) + n * (n + trace) / (n - 2 - trace))


def total_aic(family: Family, targets: Targets, estimates: Estimates, eta: Floats) -> float:
    """Return Σ [log σ² + r²/σ² + 2 df/m] over the targets."""
    variance = estimates.sigma2
    if np.isnan(variance).any():
        return np.inf
    # An exact local fit would score minus infinity, and pull the bandwidth down to nothing.
    floor = _exact_variance(targets)
    variance = np.where(variance > floor, variance, max(variance.mean(), floor))
    misfit = targets.weights * family.deviance(targets.y, eta) / variance
    return float(np.sum(np.log(variance) + misfit + 2 * estimates.df / estimates.mass))


def score(
    criterion: str, family: Family, targets: Targets, estimates: Estimates, refit: bool, n: int
) -> float:
    """Score estimates at the targets; they must be made as `CRITERIA` says."""
    if not estimates.fitted.all():
        return np.inf
    eta = estimates.eta(refit)
    if CRITERIA[criterion].leave_out:
        return mean_loss(family, targets, eta, absolute=criterion == "cv_abs")
    if criterion == "aic":
        return total_aic(family, targets, estimates, eta) * n / len(targets)
    # Where the response is constant a few terms fit it exactly. Counting what those places
    # save would pay for interpolating all the others.
    exact = estimates.sigma2 <= _exact_variance(targets)
    trace = float(estimates.influence[~exact | exact.all()].mean()) * n
    if criterion == "aicc":
        return corrected_aic(family, targets, eta, trace, n)
    total = mean_loss(family, targets, eta) * n * (targets.weights.mean() if family.gaussian else 1)
    return total / (n - trace) ** 2 if n - trace > 1e-6 * n else np.inf
