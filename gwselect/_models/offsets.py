"""Notices an exposure that was given as an offset without its logarithm.

Under a log link, the global model is fitted with the offset as it is and with its logarithm. The
two have the same parameters, so their deviances can be compared directly.
"""

from dataclasses import replace

import numpy as np

from gwselect._engine import Design, Runner, Sample
from gwselect._estimators.unpenalised import global_fit
from gwselect._findings import Finding

# The logarithm must lower the deviance by this share, and by so many times the dispersion.
_LEAST_SHARE, _LEAST_FALL = 0.05, 10


def unlogged_offsets(design: Design, runner: Runner) -> list[Finding]:
    sample, found = design.sample, []
    for name, values in design.observations.bare_offsets.items():
        values = values[design.layout.rows]
        if not sample.family.link.exponential or values.min() < 0 or not np.ptp(values):
            continue
        positive = values > 0  # An exposure of 0 has no logarithm, so its row is left out of both.
        rows = replace(sample.targets(), weights=sample.weights * positive)
        logged = sample.offset - values + np.log(np.where(positive, values, 1))
        (given, _), (better, pearson) = (
            _misfit(Sample.of(sample.space, own, sample.intercept, sample.family), runner)
            for own in (rows, replace(rows, offset=logged))
        )
        dispersion = pearson / max(positive.sum() - sample.p, 1)
        if given - better > max(_LEAST_SHARE * better, _LEAST_FALL * dispersion):
            text = (
                f"The {name} looks like an exposure that was not logged: its logarithm lowers the "
                f"global model's deviance from {given:.4g} to {better:.4g}. An offset is added on "
                "the link scale, so without the logarithm it distorts every coefficient."
            )
            advice = "If it holds expected counts, populations or areas, use its log()."
            found.append(Finding("offset", text, advice))
    return found


def _misfit(sample: Sample, runner: Runner) -> tuple[float, float]:
    """Return the global model's deviance and Pearson's statistic; infinity if it fails."""
    coef, eta = global_fit(sample, runner)
    if np.isnan(coef).all():
        return np.inf, np.inf
    deviance = sample.family.weighted_deviance(sample.y, sample.weights, eta)
    return float(np.nansum(deviance)), float(np.nansum(sample.pearson(eta)))
