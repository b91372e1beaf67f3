"""Finds the rows that sway a fit, by their held-out errors, since the fit has absorbed them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from gwselect._arrays import Floats, Indices, Mask
from gwselect._description import number
from gwselect._diagnostics import control
from gwselect._diagnostics.explained import Explained, of_the_map
from gwselect._engine import Design
from gwselect._engine.criteria import loss_floor
from gwselect._errors import listing
from gwselect._findings import Finding, checked
from gwselect._models.diagnostics import loss_name
from gwselect._models.dominant_rows import DOMINANT, dominant, dominant_in_dispersion
from gwselect._models.kernel import KernelModel

_NAMED = 10  # How many rows a finding lists.


def outlyingness(model: KernelModel) -> Floats:
    """Return each row's held-out deviance residual, in robust standard deviations; NaN if unknown.

    When one row is held out, a neighbouring outlier can hide it, or make it look like one. So all
    the suspects, with those that stand out from the global model, are judged again by a fit without
    any of them, as Hadi and Simonoff (1993) do.
    """
    sample = model.design.sample
    errors = sample.deviance_residuals(model.held_out_at_bandwidths)
    global_ = sample.deviance_residuals(model.global_model.eta)
    unit = _robust_sd(model.design, errors)
    sizes, suspicion = errors / unit, np.abs(global_) / _robust_sd(model.design, global_)
    suspects: Mask = suspicion > max(
        control.OUTLYING, np.quantile(suspicion, 1 - control.MOST_SUSPECTS)
    )
    suspects |= np.abs(sizes) > control.OUTLYING
    if 1 < suspects.sum() <= control.MOST_LEFT_OUT * sample.n:
        eta = np.full(sample.n, np.nan)
        eta[suspects] = model.predicted_without(suspects)
        apart = sample.deviance_residuals(eta) / unit
        sizes = np.where(np.isnan(apart), sizes, apart)
    return sizes


def _robust_sd(design: Design, errors: Floats) -> float:
    """Exact fits do not count towards it, and counts vary at least as their family says."""
    sample, sizes = design.sample, np.abs(errors)
    floor = np.sqrt(loss_floor(sample.family, sample.targets()) * sample.weights.mean())
    if not (inexact := sizes > floor).any():
        return np.inf
    found = float(np.median(sizes[inexact]) / ndtri(0.75))
    return found if sample.family.free_dispersion else max(found, 1)


def outlier_findings(model: KernelModel, sizes: Floats) -> list[Finding]:
    """Name the rows that sway the fit, or that it discounts; `sizes` are their `outlyingness`."""
    design = model.design
    if (robustness := model.robustness) is not None:
        return _discounted(design, robustness)
    found = dominant_in_dispersion(design, model.unshrunk_eta, DOMINANT)
    found = found or dominant_in_dispersion(design, model.global_model.eta, of_global=True)
    dominating = _dominant_in_error(design, model.held_out_at_bandwidths)
    outliers = [] if design.sample.is_binary else _outliers(model, np.abs(sizes))
    if dominating and dominating[0].flagged and outliers:  # They make one finding.
        (one,), (several,) = dominating, outliers
        both = replace(several, text=f"{one.text} {several.text}")
        return [both if several.count > 1 else replace(one, pvalue=several.pvalue), *found]
    return [*dominating, *outliers, *found]


def _outliers(model: KernelModel, sizes: Floats) -> list[Finding]:
    if not (total := int(np.isfinite(sizes).sum())):
        return []
    rows = np.argsort(-np.nan_to_num(sizes))[: np.sum(sizes > control.OUTLYING)]
    pvalue = min(2 * total * float(ndtr(-np.nanmax(sizes))), 1.0)  # Bonferroni's.
    if not len(rows):
        text = f"The largest held-out error is {np.nanmax(sizes):.1f} robust standard deviations."
        return [checked("outliers", False, text, "", pvalue)]
    design, one = model.design, len(rows) == 1
    labels, it = listing(design.layout.labels(rows), _NAMED), "it" if one else "them"
    text = (
        f"Row {labels} has a held-out error of {sizes[rows[0]]:.1f} robust standard deviations."
        if one
        else f"{{count}} rows have held-out errors of over {control.OUTLYING:g} robust standard "
        f"deviations, largest first: {labels}."
    )
    term, share = _map_made_by(model, rows)
    text += " (A held-out error is the residual from a fit without the row.)"
    text += f" The fit is pulled towards {it}, "
    text += (
        f"which accounts for {of_the_map(term, share)}."
        if share
        else "which can look like spatial variation."
    )
    advice = f"Check {'its' if one else 'their'} values, "
    if design.sample.family.is_linear:
        advice += f'or pass family="t", which gives {it} less weight.'
    else:
        advice += f"and compare a fit without {it}."
    found = Finding("outliers", text, advice, count=len(rows), total=len(sizes), pvalue=pvalue)
    return [replace(found, share=share)]


def _map_made_by(model: KernelModel, rows: Indices) -> tuple[str, float]:
    """Return the slope whose variation the outliers explain best, and that share, if it is much."""
    sample = model.design.sample
    if not sample.family.is_linear or len(rows) > control.MOST_LEFT_OUT * sample.n:
        return "", 0.0
    marked, errors = np.isin(np.arange(sample.n), rows), np.zeros(sample.n)
    errors[marked] = np.nan_to_num(sample.y[marked] - model.predicted_without(marked))
    shares = Explained.by_each(model, [errors])[0].shares
    term, share = max(shares.items(), key=lambda pair: pair[1], default=("", 0.0))
    return term, share * (share >= control.EXPLAINED)


def _dominant_in_error(design: Design, held_out: Floats) -> list[Finding]:
    """Name a row whose error alone can set the bandwidth, or the comparison of models."""
    sample, family = design.sample, design.sample.family
    if text := dominant(design, sample.deviance_residuals(held_out) ** 2, DOMINANT):
        text += f" the cross-validated {loss_name(sample)}, and can sway the bandwidth and the "
        advice = "Check its values, and compare a fit without it."
        return [Finding("outliers", text + "coefficients around it.", advice, count=1)]
    # A large count has a large error, with nothing amiss.
    squares = sample.weights * (sample.y - family.mean(held_out)) ** 2
    if text := dominant(design, squares, 2 * DOMINANT):
        text += (
            " the squared errors behind the cross-validated RMSE, so compare models by the "
            "cross-validated deviance instead."
        )
        return [Finding("dominant_row", text, count=1)]
    return []


def _discounted(design: Design, robustness: Floats) -> list[Finding]:
    if not (count := int(np.sum(robustness < control.DISCOUNTED))):
        return []
    rows = np.argsort(robustness)[: min(count, _NAMED)]
    each = map(
        "{} ({})".format, design.layout.labels(rows), (number(w, 2) for w in robustness[rows])
    )
    text = (
        f"{{count}} rows are discounted to a weight under {control.DISCOUNTED:g}, because their "
        f"residuals are large. The lowest are {', '.join(each)}."
    )
    advice = "local['weight'] has the weight of every row."
    return [Finding("discounted", text, advice, count=count, total=len(robustness))]
