"""Finds where the response departs from its family: its dispersion, its zeros and its skew."""

import numpy as np
from scipy.special import ndtr

from gwselect._arrays import Floats
from gwselect._description import number, p_text
from gwselect._diagnostics import control
from gwselect._diagnostics.advice import pooled_function
from gwselect._engine import Sample, Targets
from gwselect._engine.criteria import loss_floor
from gwselect._families import Family, suitable_families
from gwselect._findings import Finding, checked, counted
from gwselect._inference.whitening import winsorised
from gwselect._models.diagnostics import IMPLAUSIBLE
from gwselect._models.kernel import KernelModel


def response_findings(model: KernelModel) -> list[Finding]:
    sample, family, known = model.design.sample, model.design.sample.family, np.isfinite(model.eta)
    rows, eta = sample.targets().take(known), model.eta[known]
    found = [*_overdispersion(model), *_excess_zeros(model), *_piled_at_zero(sample)]
    found += _skew(family, rows, eta) + _shortfall(model, rows, eta)
    notes = {"shape": family.shape_note, "deviance": family.deviance_note}
    found += [Finding(kind, text) for kind, text in notes.items() if text]
    if family.link.exponential:
        largest = f"the largest {'count' if family.is_count else 'response'}"
        text = f"Fitted means exceed {IMPLAUSIBLE} times {largest} at {{count}} locations"
        text += ", and inflate the RMSE."
        advice = "A wider bandwidth makes them less extreme."
        marked = model.eta > np.log(IMPLAUSIBLE * sample.y.max())
        found += counted("implausible_means", marked, text, advice)
    return found


def _overdispersion(model: KernelModel) -> list[Finding]:
    """Under the family, a row's part of Pearson's statistic has the variance 2 + its kurtosis."""
    sample, family, eta = model.design.sample, model.design.sample.family, model.unshrunk_eta
    if family.has_dispersion or sample.is_binary:
        return []
    parts = sample.pearson(eta)[np.isfinite(eta)]
    ratio = parts.sum() / (dof := max(len(parts) - model.goodness.enp, 1))
    # A few huge parts would hide themselves in their own variance, so that is of clipped ones.
    variance = np.var(winsorised(np.sqrt(parts), control.WINSOR) ** 2) * (len(parts) / dof) ** 2
    pvalue = float(ndtr((1 - ratio) * np.sqrt(dof / max(variance / ratio**2, 2))))
    failed = pvalue < control.LEVEL and ratio > control.OVERDISPERSED
    text = f"The Pearson dispersion is {number(ratio, 3)} ({p_text(pvalue)})."
    if failed:
        text = (
            f"The response is over-dispersed (Pearson dispersion {number(ratio, 3)}, where the "
            "family assumes 1), so too many terms look important, and noise can be mistaken for "
            "spatial variation."
        )
    return [checked("dispersion", failed, text, family.overdispersion_advice, pvalue)]


def _excess_zeros(model: KernelModel) -> list[Finding]:
    """The fit follows the zeros somewhat, so taking its means as known is on the safe side."""
    sample, family = model.design.sample, model.design.sample.family
    if not family.is_count or family.quasi or (sample.y % 1).any():
        return []
    # A fit's own means lean towards the zeros, and held-out ones are noisy.
    eta = (model.eta + model.held_out_at_bandwidths) / 2
    y, eta = sample.y[np.isfinite(eta)], eta[np.isfinite(eta)]
    if not len(y):
        return []
    probability = np.exp(-family.comparable_loss(0 * y, eta) / 2)
    excess = (y == 0) - probability
    pvalue = float(ndtr(-excess.sum() / np.sqrt(probability @ (1 - probability) + 1)))
    failed = pvalue < control.LEVEL and excess.mean() > control.EXCESS_ZEROS
    text = f"{np.sum(y == 0):,} counts are 0, where the model expects {probability.sum():,.0f}"
    text += f" ({p_text(pvalue)})."
    text += " Patches of zeros can be mistaken for varying coefficients." * bool(failed)
    other = '"tweedie"' if family.shape else '"negbin" or "tweedie"'
    advice = (
        f'Try family={other}; or fit two models, one with family="binomial" for whether the count '
        "is above 0, and one for the positive counts."
    )
    return [checked("zeros", failed, text, advice, pvalue)]


def _piled_at_zero(sample: Sample) -> list[Finding]:
    zeros = sample.y == 0
    if not sample.family.symmetric or sample.y.min() != 0 or zeros.mean() < control.PILED_AT_ZERO:
        return []
    text = (
        "{count} responses are exactly 0 and none is below, which does not suit a family with a "
        "symmetric error distribution."
    )
    return counted("zeros", zeros, text, f"Try {suitable_families(sample.y)}.")


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-300)


def _skew(family: Family, rows: Targets, eta: Floats) -> list[Finding]:
    """A skewed predictor can skew the response, so the residuals must show it too.

    They do if they are skewed themselves. A response that is never negative also shows it by
    residuals that grow with the mean.
    """
    if not family.constant_variance:
        return []
    residuals, n = family.pearson_residuals(rows.y, rows.weights, eta), len(eta)
    if np.mean(residuals**2) <= loss_floor(family, rows) * rows.weights.mean():
        return []
    z = _standardised(winsorised(residuals - np.median(residuals), control.WINSOR))
    skewness, own = (float(np.mean(each**3)) for each in (_standardised(rows.y), z))
    # Heavy tails make the skewness less certain than the normal's 6/n (Bai and Ng 2005).
    pvalue = 2 * float(ndtr(-abs(own) * np.sqrt(n / max(float(np.var(z**3 - 3 * z)), 6))))
    growth = np.mean(_standardised(np.abs(z)) * _standardised(eta))
    grows = float(ndtr(-growth * np.sqrt(n)))
    growing = grows < control.LEVEL / 2
    positive = rows.y.min() >= 0 and skewness > control.SKEWED and (own > 0 or growing)
    if positive:
        pvalue = min(2 * min(pvalue, grows), 1.0)
    failed = pvalue < control.LEVEL and (positive or abs(own) > control.SKEWED)
    text = f"The residuals have a skewness of {number(own, 2)} ({p_text(pvalue)})."
    advice = 'Transform the response, or pass family="t", which gives the long tail less weight.'
    if failed and positive:
        sign = "residuals that grow with the mean" if growing else "residuals that are skewed too"
        text = (
            f"The response is never negative, and is skewed (skewness {number(skewness, 2)}), "
            f"with {sign}. Under a normal model its largest values have too much influence on the "
            "fit, and prediction intervals can go below 0."
        )
        logged = ", or a log() of the response" * bool(rows.y.min() > 0)
        advice = f"Try {suitable_families(rows.y)}{logged}; compare() shows which predicts better."
    elif failed:
        text += " Under a normal model their long tail has too much influence on the fit."
    return [checked("skew", failed, text, advice, pvalue)]


def _shortfall(model: KernelModel, rows: Targets, eta: Floats) -> list[Finding]:
    """Only the Poisson's weights make the fitted means add up to the responses."""
    family = model.design.sample.family
    if not family.link.exponential or family.constant_variance:
        return []
    share = rows.weights @ family.mean(eta) / (rows.weights @ rows.y + 1e-300)
    if share > control.SHORTFALL:
        return []
    text = (
        f"The fitted means add up to only {share:.0%} of the response's observed total, since "
        "this family gives the largest values little weight. Sums of its predictions will be too "
        "low."
    )
    of = f" of {pooled_function(model)}" * (model.posterior is None)
    advice = f'For totals use aggregate() or predict(type="mean"){of}, or else '
    return [Finding("low_total", text, advice + 'family="quasipoisson".')]
