"""Finds a single row that makes up much of a sum over all rows, such as the dispersion."""

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Design
from gwselect._engine.criteria import loss_floor
from gwselect._findings import Finding

# One row dominates with this share of the sum; among few rows, with so many rows' worth of it.
DOMINANT, _DOMINANT_ROWS = 0.25, 25


def dominant(design: Design, parts: Floats, least: float) -> str:
    """Begin a sentence about the row that has this share of the parts, if one has. NaN is none."""
    sample, total = design.sample, np.nansum(parts)
    least = max(least, _DOMINANT_ROWS / max(np.isfinite(parts).sum(), 1))
    floor = loss_floor(sample.family, sample.targets()) * sample.weights.sum()
    if parts[row := int(np.nan_to_num(parts).argmax())] > max(least * total, floor):
        return f"Row {design.layout.labels([row])[0]} alone makes up {parts[row] / total:.0%} of"
    return ""


def dominant_in_dispersion(
    design: Design, eta: Floats, least: float = 2 * DOMINANT, of_global: bool = False
) -> list[Finding]:
    """Pearson's statistic divides by the variance, so a row with a tiny mean can be all of it."""
    family = design.sample.family
    if not family.has_dispersion or family.constant_variance or family.link.is_identity:
        return []
    if not (text := dominant(design, design.sample.pearson(eta), least)):
        return []
    whose = "the global model's" if of_global else "the"
    text += f" {whose} dispersion, since its response is far from its fitted mean. That widens all "
    advice = "Check its values, and whether a term should be a curve."
    return [Finding("dispersion_outlier", f"{text}{whose} standard errors.", advice, count=1)]
