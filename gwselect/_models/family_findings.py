"""Finds where the response departs from its family: outliers, skew, and the dispersion."""

import numpy as np
from scipy.special import ndtri

from gwselect._arrays import Floats, Indices, Mask
from gwselect._description import number
from gwselect._engine import Design, Sample
from gwselect._engine.criteria import loss_floor
from gwselect._errors import listing
from gwselect._families import suitable_families
from gwselect._findings import Finding, counted
from gwselect._models.diagnostics import IMPLAUSIBLE, loss_name
from gwselect._models.kernel import KernelModel

_OVERDISPERSED = 1.5  # Pearson's statistic, over its degrees of freedom.
# One row dominates with this share of the error; among few rows, with so many rows' worth of it.
_DOMINANT, _DOMINANT_ROWS = 0.25, 25
# An outlier's held-out error, in robust standard deviations. Normal errors never reach it, even
# where the noise is half as large again as elsewhere.
_OUTLYING = 6.0
_MOST_SUSPECTS = 0.01  # A larger share of the rows, left out together, could be a region.
_DISCOUNTED, _NAMED = 0.5, 10  # A robustness weight; and how many rows a note lists.
_SKEWED, _SIGNIFICANT = 0.5, 3.0  # A skewness; and a statistic over its standard error.
_SHORTFALL = 0.85  # The fitted total, over the observed one.


def family_findings(model: KernelModel, unshrunk: Floats) -> list[Finding]:
    sample, family = model.design.sample, model.design.sample.family
    found = _overdispersion(sample, unshrunk, model.goodness.enp)
    found += _skew(sample, model.eta) + _shortfall(sample, model.eta)
    notes = {"shape": family.shape_note, "deviance": family.deviance_note}
    found += [Finding(kind, text) for kind, text in notes.items() if text]
    if family.link.exponential:
        largest = f"the largest {'count' if family.is_count else 'response'}"
        text = f"Fitted means exceed {IMPLAUSIBLE} times {largest} at {{count}} locations"
        text, advice = f"{text}, and inflate the RMSE.", "A wider bandwidth steadies them."
        marked = model.eta > np.log(IMPLAUSIBLE * sample.y.max())
        found += counted("implausible_means", marked, text, advice)
    return found


def row_findings(model: KernelModel, unshrunk: Floats) -> list[Finding]:
    """Name the rows that sway the fit, or that it discounts."""
    if (robustness := model.robustness) is not None:
        return _discounted(model.design, robustness)
    found = dominant_in_dispersion(model.design, unshrunk, _DOMINANT)
    found = found or dominant_in_dispersion(model.design, model.global_model.eta, of_global=True)
    return [*_dominant_in_error(model.design, model.held_out), *_outliers(model), *found]


def _labels(design: Design, rows: Indices | list[int]) -> list[str]:
    return list(map(repr, design.layout.places.index[design.layout.rows[rows]].tolist()))


def _dominant(design: Design, parts: Floats, least: float) -> str:
    """Begin a sentence about the row that has this share of the parts, if one has. NaN is none."""
    sample, total = design.sample, np.nansum(parts)
    least = max(least, _DOMINANT_ROWS / max(np.isfinite(parts).sum(), 1))
    floor = loss_floor(sample.family, sample.targets()) * sample.weights.sum()
    if parts[row := int(np.nan_to_num(parts).argmax())] > max(least * total, floor):
        return f"Row {_labels(design, [row])[0]} alone makes up {parts[row] / total:.0%} of"
    return ""


def _dominant_in_error(design: Design, held_out: Floats) -> list[Finding]:
    """Name a row whose error alone can set the bandwidth, or the comparison of models."""
    sample, family = design.sample, design.sample.family
    deviances = family.weighted_deviance(sample.y, sample.weights, np.nan_to_num(held_out))
    if text := _dominant(design, np.where(np.isfinite(held_out), deviances, np.nan), _DOMINANT):
        text += f" the cross-validated {loss_name(sample)}, and can sway the bandwidth and the "
        advice = "Check its values, and compare a fit without it."
        return [Finding("outliers", text + "coefficients around it.", advice, count=1)]
    # A large count has a large error, with nothing amiss.
    squares = sample.weights * (sample.y - family.mean(held_out)) ** 2
    if text := _dominant(design, squares, 2 * _DOMINANT):
        text += " the squared errors behind the cross-validated RMSE: go by the deviance."
        return [Finding("outliers", text, count=1)]
    return []


def dominant_in_dispersion(
    design: Design, eta: Floats, least: float = 2 * _DOMINANT, of_global: bool = False
) -> list[Finding]:
    """Pearson's statistic divides by the variance, so a row with a tiny mean can be all of it."""
    family = design.sample.family
    if not family.has_dispersion or family.constant_variance or family.link.is_identity:
        return []
    if not (text := _dominant(design, design.sample.pearson(eta), least)):
        return []
    whose = "the global model's" if of_global else "the"
    text += f" {whose} dispersion, since its response is far from its fitted mean. That widens all "
    advice = "Check its values, and whether a term should be a curve."
    return [Finding("dispersion_outlier", f"{text}{whose} standard errors.", advice, count=1)]


def _in_robust_sds(errors: Floats, scale_of: Floats, floor: float) -> Floats:
    """Return the errors' sizes, by the median of `scale_of`; exact fits do not count towards it."""
    sizes = np.abs(scale_of)
    if not (inexact := sizes > floor).any():
        return np.zeros(len(errors))
    return np.nan_to_num(np.abs(errors)) * ndtri(0.75) / np.median(sizes[inexact])


def _outliers(model: KernelModel) -> list[Finding]:
    """Find them by held-out errors, since the fit has absorbed them.

    Outliers that are neighbours hide each other when one is held out. So those that stand out from
    the global model are also left out all at once, as Hadi and Simonoff (1993) do.
    """
    sample = model.design.sample
    if not sample.family.is_linear:
        return []
    roots = np.sqrt(sample.weights / sample.weights.mean())
    floor = np.sqrt(loss_floor(sample.family, sample.targets()))
    errors, global_ = (roots * (sample.y - eta) for eta in (model.held_out, model.global_model.eta))
    sizes, suspicion = (_in_robust_sds(each, each, floor) for each in (errors, global_))
    suspects: Mask = suspicion > max(_OUTLYING, np.quantile(suspicion, 1 - _MOST_SUSPECTS))
    if suspects.sum() > 1:
        apart = roots[suspects] * (sample.y[suspects] - model.predicted_without(suspects))
        sizes[suspects] = np.maximum(sizes[suspects], _in_robust_sds(apart, errors, floor))
    if not (count := int(np.sum(sizes > _OUTLYING))):
        return []
    worst = listing(_labels(model.design, np.argsort(-sizes)[:count]), _NAMED)
    text = (
        f"{{count}} rows have held-out errors of over {_OUTLYING:g} robust standard deviations, "
        f"largest first: {worst}. The fit bends towards them, and can show them as variation."
    )
    advice = 'Check their values, or pass family="t", which discounts them.'
    return [Finding("outliers", text, advice, count=count, total=sample.n)]


def _discounted(design: Design, robustness: Floats) -> list[Finding]:
    if not (count := int(np.sum(robustness < _DISCOUNTED))):
        return []
    rows = np.argsort(robustness)[: min(count, _NAMED)]
    each = map("{} ({})".format, _labels(design, rows), (number(w, 2) for w in robustness[rows]))
    text = f"{{count}} rows are discounted to a weight under {_DISCOUNTED:g}. The lowest are "
    advice = "local['weight'] has every row's."
    return [
        Finding(
            "discounted", f"{text}{', '.join(each)}.", advice, count=count, total=len(robustness)
        )
    ]


def _overdispersion(sample: Sample, eta: Floats, enp: float) -> list[Finding]:
    family = sample.family
    if family.has_dispersion or (family.has_trials and not (sample.y % 1).any()):
        return []
    ratio = np.nansum(sample.pearson(eta)) / max(np.isfinite(eta).sum() - enp, 1)
    if ratio <= _OVERDISPERSED:
        return []
    text = f"The response is over-dispersed (Pearson dispersion {number(ratio, 3)}), so too many "
    return [Finding("dispersion", text + "terms look important.", family.overdispersion_advice)]


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-300)


def _skew(sample: Sample, eta: Floats) -> list[Finding]:
    """A skewed predictor can skew the response, so the residuals must show it too.

    They do if they are skewed themselves, or if they grow with the mean.
    """
    known = np.isfinite(eta)
    y, eta, n = sample.y[known], eta[known], known.sum()
    if not sample.family.constant_variance or sample.y.min() < 0:
        return []
    residuals = sample.family.pearson_residuals(y, sample.weights[known], eta)
    if np.mean(residuals**2) <= loss_floor(sample.family, sample.targets()) * sample.weights.mean():
        return []
    skewness, own = (float(np.mean(_standardised(each) ** 3)) for each in (y, residuals))
    growth = np.mean(_standardised(np.abs(residuals)) * _standardised(eta))
    shown = max(own * np.sqrt(n / 6), growth * np.sqrt(n)) > _SIGNIFICANT
    if not (skewness > _SKEWED and shown):
        return []
    text = (
        f"The response is never negative, and is skewed (skewness {number(skewness, 2)}). Normal "
        "errors let its largest values steer the fit, and can give bounds below 0."
    )
    logged = ", or a log() of the response" * bool(y.min() > 0)
    return [
        Finding("skew", text, f"Try {suitable_families(sample.y)}{logged}; compare() can judge.")
    ]


def _shortfall(sample: Sample, eta: Floats) -> list[Finding]:
    """Only the Poisson's weights make the fitted means add up to the responses."""
    known = np.isfinite(eta)
    if not sample.family.link.exponential or sample.family.constant_variance:
        return []
    weights = sample.weights[known]
    share = weights @ sample.family.mean(eta[known]) / (weights @ sample.y[known] + 1e-300)
    if share > _SHORTFALL:
        return []
    text = (
        f"The fitted means add up to only {share:.0%} of the response, since this family lets the "
        "largest values count for little. Sums of its predictions will be too low."
    )
    advice = (
        'For totals use aggregate() or predict(type="mean") of a pooled multiscale_gwr, or else '
    )
    return [Finding("low_total", text, advice + 'family="quasipoisson".')]
