"""What the panels of `check().plot()` show."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gwselect._arrays import Floats, Indices
from gwselect._description import p_text
from gwselect._diagnostics import control
from gwselect._diagnostics.autocorrelation import neighbouring_residuals
from gwselect._diagnostics.checks import Checks
from gwselect._diagnostics.explained import Explained
from gwselect._diagnostics.missing_terms import MissingTerm
from gwselect._diagnostics.subsample import tested_rows
from gwselect._inference.significance import moran
from gwselect._models.kernel import KernelModel
from gwselect._models.moments import column_means
from gwselect._plots.panels import MapPanel, ScatterPanel, panels_of

_LABELLED, _SIMULATED = 3, 8  # Outliers; and data sets behind a GLM's reference quantiles.
_ROWS_PER_BIN, _MEAN_BINS, _SLOPE_BINS = 25, 20, 8
_FAR = 4.0  # Standard deviations.
_RESIDUAL = "Held-out deviance residual (robust SDs)"


def page_of(checks: Checks, flagged: set[str]) -> list[ScatterPanel | MapPanel]:
    """A panel is left out if the fit has nothing for it, such as a pair of predictors."""
    model, sizes = checks.model, checks.outlyingness
    layout, rows = model.design.layout, tested_rows(model)
    outlying = np.flatnonzero(np.abs(sizes) > control.OUTLYING)
    outlying = outlying[np.argsort(-np.abs(sizes[outlying]))][
        : len(sizes) * ("outliers" in flagged)
    ]
    shown = np.union1d(rows[np.isfinite(sizes[rows])], outlying)
    named = dict(
        zip(np.searchsorted(shown, outlying[:_LABELLED]), layout.labels(outlying), strict=False)
    )
    fitted = "Held-out prediction" + " (link scale)" * (
        not model.design.sample.family.link.is_identity
    )
    points = np.nan_to_num(model.held_out_at_bandwidths[shown]), sizes[shown]
    page: list[ScatterPanel | MapPanel] = [
        ScatterPanel(
            "Residuals against predictions",
            (fitted, _RESIDUAL),
            points,
            "outliers" in flagged,
            named=named,
            means=_bin_means(*points, np.ones(len(shown))),
        ),
        _quantiles(model, rows, bool(flagged & {"skew", "dispersion", "zeros", "outliers"})),
    ]
    if layout.places.mapped:
        (panel,) = panels_of("std_resid", pd.DataFrame(layout.by_place(sizes)))
        page.append(MapPanel(layout.places, replace(panel, title="Held-out residuals")))
    for kind, draw in ("curve", _curve), ("interaction", _interaction):
        tests = [each for each in checks.missing_terms if each.kind == kind]
        page += [draw(model, each) for each in tests[:1]]
    return [*page, _neighbours(model, "autocorrelation" in flagged)]


def _quantiles(model: KernelModel, rows: Indices, flagged: bool) -> ScatterPanel:
    """Deviance residuals need not be normal, so a GLM's are set against simulated ones."""
    sample, dispersion = model.design.sample, model.goodness.dispersion.value
    family, eta, weights = sample.family, model.eta[rows], sample.weights[rows]
    # Pearson's estimate would give a Tweedie with heavy tails far too many zeros.
    dispersion = np.nan_to_num(
        family.dispersion_of_zeros(sample.y[rows], weights, eta), nan=dispersion
    )
    unit = np.sqrt(dispersion) or 1.0
    # In a large fit the extreme rows, which matter most, may not be among these.
    every = np.sort(sample.deviance_residuals(model.eta)[np.isfinite(model.eta)])
    own = every[np.round(np.linspace(0, len(every) - 1, len(rows))).astype(int)] / unit
    levels = (np.linspace(0, len(every) - 1, len(rows)) + 0.5) / len(every)
    if family.is_linear or not np.isfinite(dispersion):
        # The residuals of a flexible fit are smaller than its errors.
        labels = "Normal quantile", "Residual / SD"
        points = ndtri(levels), own / (np.sqrt(np.mean(every**2)) / unit or 1)
    else:
        rng, eta, weights = np.random.default_rng(0), *np.tile([eta, weights], _SIMULATED)
        drawn = np.empty(len(eta))
        for weight, members in pd.Series(weights).groupby(weights).indices.items():
            drawn[members] = family.outcomes(eta[members], weight, dispersion, rng)
        with np.errstate(all="ignore"):
            sizes = np.sqrt(family.weighted_deviance(drawn, weights, eta).clip(0))
        signed = np.sign(drawn - family.mean(eta)) * sizes / unit
        labels = "Quantile simulated from the fitted model", "Deviance residual"
        points = np.quantile(signed[np.isfinite(signed)], levels), own
    ends = points[0][[0, -1]]
    return ScatterPanel("Distribution of the residuals", labels, points, flagged, (ends, ends))


def _curve(model: KernelModel, term: MissingTerm) -> ScatterPanel:
    """Draw the partial residuals about the curve that a straight line leaves out."""
    sample, (name,) = model.design.sample, term.terms
    effect = term.test.effect(sample)
    explained = term.explained or Explained.by_each(model, [effect])[0]
    x, curve = sample.x[explained.rows, sample.terms[name][0]], effect[explained.rows]
    order, weights = np.argsort(x), model.working_model[1][explained.rows]
    partial = curve + np.nan_to_num(explained.residuals)
    return ScatterPanel(
        f"A curve in {name}? {p_text(term.test.pvalue)}",
        (name, "Departure from a straight line"),
        (x, partial),
        term.test.flagged,
        (x[order], curve[order]),
        means=_bin_means(x, partial, weights),
        # A working residual of little weight can be huge.
        limit=_FAR * np.sqrt(np.average(partial**2, weights=weights))
        if np.ptp(weights)
        else np.inf,
    )


def _interaction(model: KernelModel, term: MissingTerm) -> ScatterPanel:
    """Draw one predictor's slope against the other: as mapped, and in bins of partial residuals."""
    sample, effect = model.design.sample, term.test.effect(model.design.sample)
    explained = term.explained or Explained.by_each(model, [effect])[0]
    names, first = model.design.layout.estimable_names, term.test.candidate.terms[0]
    own, other = (sample.terms[name] for name in term.terms)
    # The coefficients are those of standardised columns, with the first term's running slowest.
    coef = term.test.coef.reshape(len(sample.terms[first]), -1)
    coef = coef if term.terms[0] == first else coef.T
    i, j = np.unravel_index(np.abs(coef).argmax(), coef.shape)
    rows, rate = explained.rows, coef[i, j] / sample.scales[own[i]] / sample.scales[other[j]]
    x, z, slopes = sample.x[rows, own[i]], sample.x[rows, other[j]], model.coef[rows, own[i]]
    average = float(np.nan_to_num(column_means(slopes[:, None])[0]))
    residuals, weights = np.nan_to_num(explained.residuals), model.working_model[1][rows]
    means = []
    for members in _bins(z, _SLOPE_BINS):
        w = weights[members]
        centred, middle = x[members] - np.average(x[members], weights=w), z[members].mean()
        if np.ptp(centred):
            left = (w * centred) @ residuals[members] / (w @ centred**2)
            means.append((middle, average + rate * (middle - z.mean()) + left))
    return ScatterPanel(
        f"An interaction? {p_text(term.test.pvalue)}",
        (names[other[j]], f"Slope of {names[own[i]]}"),
        (z, slopes),
        term.test.flagged,
        (_ends(z), average + rate * (_ends(z) - z.mean())),
        means=np.reshape(means, (-1, 2)).T,
        zero=False,
    )


def _bins(x: Floats, most: int) -> list[Indices]:
    """Cut at quantiles, keeping ties together."""
    count = int(np.clip(len(x) // _ROWS_PER_BIN, 2, most))
    cuts = np.unique(x) if len(np.unique(x)) <= count else np.quantile(x, np.arange(count) / count)
    return list(pd.Series(x).groupby(np.searchsorted(cuts, x, "right")).indices.values())


def _bin_means(x: Floats, y: Floats, weights: Floats) -> Floats:
    bins = _bins(x, _MEAN_BINS) if len(x) else []
    return np.reshape([np.average([x[b], y[b]], 1, weights[b]) for b in bins], (-1, 2)).T


def _neighbours(model: KernelModel, flagged: bool) -> ScatterPanel:
    """Moran's scatter plot, whose line has the slope I."""
    values, weights = neighbouring_residuals(model)
    values = (values - values.mean()) / (values.std() or 1)
    statistic, step = moran(values, weights)["statistic"], len(values) // control.TESTED_ROWS + 1
    return ScatterPanel(
        f"Moran's I of the residuals: {statistic:.2f}",
        ("Residual / SD", "Mean residual of the neighbours"),
        (values[::step], (weights @ values)[::step]),
        flagged,
        (_ends(values), statistic * _ends(values)),
    )


def _ends(values: Floats) -> Floats:
    return np.array([values.min(), values.max()]) if len(values) else np.zeros(2)
