"""The criteria by which a bandwidth is chosen: scores of a whole map of local models.

    cv, cv_abs  the weighted mean deviance, or absolute error, of leave-one-out predictions
    aic         Σᵢ [log σᵢ² + rᵢ²/σᵢ² + 2 dfᵢ/mᵢ]
    aicc        n log(2π RSS/n) + n (n + tr S) / (n − 2 − tr S)
    gcv         RSS / (n − tr S)²

S is the hat matrix, and σᵢ², dfᵢ and mᵢ are the variance, degrees of freedom and sample size of row
i's local model. The total AIC is from Brooks (2013), AICc from Hurvich, Simonoff and Tsai (1998),
and GCV from Craven and Wahba (1979). With a fixed dispersion, AICc is the deviance plus 2n tr S /
(n − 1 − tr S). The gamma, Tweedie and t families put their own likelihood for the normal's.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine.records import Detail, Estimates, Targets
from gwselect._families import Family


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


def loss_floor(family: Family, targets: Targets) -> float:
    """Return one row's deviance below which a fit is perfect, and scores must tie."""
    if family.link.is_identity:
        return rounding_error(targets) ** 2
    # The link's scale has no units; a deviance is its squared error times the information.
    return 1e-18 * family.working_weight_bound(float(np.abs(targets.y).mean())) + 1e-300


def _exact_variance(family: Family, targets: Targets) -> float:
    """Return the local variance at or below which a target fits exactly."""
    return float(loss_floor(family, targets) * targets.weights.mean())


def row_losses(family: Family, targets: Targets, eta: Floats, absolute: bool = False) -> Floats:
    """Return each prediction's part of the weighted mean deviance, or absolute error."""
    y, weights = targets.y, targets.weights
    if absolute:
        return weights * np.abs(y - family.mean(eta)) / weights.sum()
    return family.weighted_deviance(y, weights, eta) / _divisor(family, targets)


def _divisor(family: Family, targets: Targets) -> float:
    # A binomial's weights are numbers of trials, and count as they are. With a free dispersion they
    # are only relative, so they are normalised.
    return float(targets.weights.sum()) if family.free_dispersion else len(targets)


def mean_loss(family: Family, targets: Targets, eta: Floats, absolute: bool = False) -> float:
    """Return the weighted mean deviance, or absolute error, of predictions."""
    floor = rounding_error(targets) if absolute else loss_floor(family, targets)
    return max(float(row_losses(family, targets, eta, absolute).sum()), floor)


def deviance_constant(family: Family, targets: Targets) -> float:
    """Return the constant that makes `mean_loss` comparable between values of θ."""
    return float(targets.weights @ family.saturated_offset(targets.y)) / _divisor(family, targets)


def corrected_aic(family: Family, targets: Targets, eta: Floats, trace: float, n: int) -> float:
    """Return the AICc of n observations, of which `targets` may be a sample."""
    loss, floor = mean_loss(family, targets, eta), n * deviance_constant(family, targets)
    trace += family.estimates_shape
    if not family.has_dispersion:
        return n * loss + floor + 2 * trace * n / (n - trace - 1) if n - trace > 1 else np.inf
    if n - trace <= 2 + 1e-9:
        return np.inf
    penalty, weights = n * (n + trace) / (n - 2 - trace), targets.weights
    if family.free_dispersion:
        if not family.constant_variance and loss > loss_floor(family, targets):
            likelihood = family.log_likelihood(targets.y, weights, eta, weights) / len(targets)
            return float(penalty - n * (2 * likelihood + 1))
        loss *= weights.mean() / np.exp(np.log(weights).mean())
    return float(n * np.log(2 * np.pi * loss) + floor + penalty)


def total_aic(family: Family, targets: Targets, estimates: Estimates, eta: Floats) -> float:
    """Return Σ [log σ² + r²/σ² + 2 df/m] over the targets."""
    variance = estimates.sigma2
    if np.isnan(variance).any():
        return np.inf
    # An exact local fit would score minus infinity, and drive the bandwidth down to nothing.
    floor = _exact_variance(family, targets)
    variance = np.where(variance > floor, variance, max(variance.mean(), floor))
    misfit = family.weighted_deviance(targets.y, targets.weights, eta) / variance
    misfit += targets.weights * family.saturated_offset(targets.y)
    return float(np.sum(np.log(variance) + misfit + 2 * estimates.df / estimates.mass))


def aic_gain(criterion: str, n: int, before: float, after: float) -> float:
    """Return the fall between two scores of an in-sample criterion, on the scale of an AIC."""
    return n * float(np.log(before / after)) if criterion == "gcv" else before - after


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
    # Where the response is constant, few columns are selected and they fit exactly. The low
    # influence of those targets would offset the penalty for overfitting all the others, so they
    # are left out of the mean.
    exact = estimates.sigma2 <= _exact_variance(family, targets)
    trace = float(estimates.influence[~exact | exact.all()].mean()) * n
    if criterion == "aicc":
        return corrected_aic(family, targets, eta, trace, n)
    scale = targets.weights.mean() if family.free_dispersion else 1
    total = mean_loss(family, targets, eta) * n * scale
    return total / (n - trace) ** 2 if n - trace > 1e-6 * n else np.inf
