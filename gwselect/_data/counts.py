"""Notices weights and responses that a binomial or count model would misread.

These families have no dispersion to estimate, so the scale of the weights and of the counts says
how much information the data holds. Survey weights, or a rate in place of a count, would then make
the standard errors too small or too large.
"""

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._families import Family

_MAX_WEIGHT_FACTOR = 2  # The factor by which weights may misstate the number of observations.


def _are_whole(values: Floats) -> Mask:
    return np.abs(values - np.round(values)) < 1e-4 * np.minimum(values, 1) + 1e-12


def count_notes(label: str, y: Floats, weights: Floats, family: Family) -> list[str]:
    """Describe any misreading; `weights` are the user's own, without the trials of a cbind()."""
    if family.has_dispersion:
        return []
    if family.has_trials:
        binary = bool(((y == 0) | (y == 1)).all())
        return _weight_notes(weights, "trials", "write cbind(yes, no)") if binary else []
    if not family.is_count:
        return _weight_notes(weights, "repeats", "the fit is right as it is")
    positive = y > 0
    if _are_whole(y[positive]).mean() >= 0.9:
        return _weight_notes(weights, "repeats", "the fit is right as it is")
    # A rate times its exposure is a count, or near one if the rate was rounded.
    counts = (y * weights)[positive]
    exposed = weights.mean() > _MAX_WEIGHT_FACTOR and np.ptp(weights) > 0 and counts.min() > 0.5
    if exposed or _are_whole(counts).mean() >= 0.9:
        return []
    return [
        f"{label} is not whole numbers (its mean is {y.mean():.3g}), but was read as counts of "
        "events, so its unit of measurement affects the standard errors and how many terms are "
        "selected. Model the counts, with offset(log(exposure)) in the formula, or pass "
        "quasi=True."
    ]


def _weight_notes(weights: Floats, meaning: str, if_meant: str) -> list[str]:
    mean = weights.mean()
    if 1 / _MAX_WEIGHT_FACTOR <= mean <= _MAX_WEIGHT_FACTOR:
        return []
    return [
        f"The weights (mean {mean:.4g}) were read as numbers of {meaning}, as if the "
        f"{len(weights):,} rows were {weights.sum():,.0f} observations, so too "
        f"{'many' if mean > 1 else 'few'} terms may be selected and look significant. If they are "
        "survey or importance weights, divide them by their mean, or pass quasi=True."
        + f" If they are {meaning}, {if_meant}."
        * bool(_are_whole(weights).all())
    ]
