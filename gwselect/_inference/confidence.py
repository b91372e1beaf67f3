"""Confidence intervals for the mean at new rows: Wald intervals on the link scale.

The variance is v_g + r (v − v_g). Here v is the model's own, v_g the part that a global model would
have too, and r the mean squared Pearson residual near the row, over that of the whole map. This
allows for heteroskedasticity, with a kernel estimate of the variance function.
"""

from dataclasses import replace
from operator import methodcaller

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Bandwidth, Smoother, Targets
from gwselect._models.base import Model
from gwselect._models.goodness import StandardErrors

_FEWEST_NEIGHBOURS, _PER_ROOT = 60, 3  # The noise is measured among at least 60, or 3√n, rows.
_PSEUDO_ROWS = 2  # With the whole map's noise.


def confidence_bounds(
    model: Model,
    targets: Targets,
    eta: Floats,
    errors: StandardErrors,
    alpha: float,
    outcomes: Floats | None,
) -> Floats:
    """Return the bounds of the linear predictor, (2, targets).

    A mean is no less certain than a new outcome, so any bounds of `outcomes` are the limit.
    """
    sample, variance, dispersion = model.design.sample, errors.values[:, 0] ** 2, errors.dispersion
    # The global model's part of the variance comes from all rows, so it is not rescaled.
    shared = np.minimum(dispersion.value * model.global_model.leverage(targets.x), variance)
    if sample.family.has_dispersion and sample.space.groups is None:  # Clustered errors are local.
        variance = shared + (variance - shared) * _relative_noise(model, targets)
    critical, sides = np.ravel(dispersion.critical(alpha)), np.array([[-1], [1]])
    margins = critical * np.sqrt(variance)
    if outcomes is not None:
        limits = np.fmax(sides * (outcomes - eta), critical * np.sqrt(shared))
        margins = np.where(np.isnan(outcomes), margins, np.minimum(margins, limits))
    return eta + sides * margins


def _relative_noise(model: Model, targets: Targets) -> Floats:
    """Return the mean squared residual around each target, over that of the whole map."""
    sample, known = model.design.sample, np.isfinite(model.eta)
    squares = np.where(known, sample.pearson(model.eta), 0)
    squares /= squares[known].mean() + 1e-300
    summands = sample.linear(np.ones((sample.n, 1)), squares, known.astype(float))
    count = min(max(_FEWEST_NEIGHBOURS, round(_PER_ROOT * np.sqrt(sample.n))), sample.n)
    smoother = Smoother(replace(summands, intercept=False, paired=False), Bandwidth(count))
    with model.workers.runner("Standard errors") as runner:
        rows, total = smoother.stack(methodcaller("totals"), targets, runner).T
    return (total + _PSEUDO_ROWS) / (rows + _PSEUDO_ROWS)
