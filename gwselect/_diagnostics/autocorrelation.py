"""Finds residuals that neighbouring places share, on the whole or at one time, by Moran's I."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array
from scipy.special import ndtr

from gwselect._arrays import Floats, Indices, required
from gwselect._description import p_text
from gwselect._diagnostics import control
from gwselect._diagnostics.advice import pooled_function
from gwselect._engine import Sample
from gwselect._findings import Finding, checked
from gwselect._inference.significance import among_nearest, moran, residuals_on_map
from gwselect._models.kernel import KernelModel
from gwselect._space.geometry import place_numbers


def neighbouring_residuals(model: KernelModel) -> tuple[Floats, csr_array]:
    """Return a residual for each place or group, and the weights of its neighbours."""
    rows, residuals = residuals_on_map(model.design, model.eta)
    if rows.distances is None and rows.groups is None:  # Repeated sites have their own check.
        rows = replace(rows, groups=rows.units())
    return among_nearest(rows, residuals, control.NEIGHBOURS)


def autocorrelation(model: KernelModel, values: Floats, weights: csr_array) -> list[Finding]:
    """A narrow fit pushes its neighbours' residuals apart, so only a positive I is a fault."""
    if len(values) < control.FEWEST_PLACES or model.fits_exactly:
        return []
    found = moran(values, weights)
    if np.isnan(pvalue := float(ndtr(-found["z"]))):
        return []
    failed = pvalue < control.MORAN_LEVEL and found["statistic"] >= control.LEAST_MORAN
    test = f"Moran's I {found['statistic']:.2f}, z = {found['z']:.1f}"
    text, advice = f"The residuals of neighbouring places have {test} ({p_text(pvalue)}).", ""
    if failed:
        text = (
            f"The residuals of neighbouring places are positively correlated ({test}), so "
            "something that varies over the map is missing from the model. The slopes can absorb "
            "its pattern, and their standard errors are too small."
        )
        advice = (
            f"Use {pooled_function(model)}, whose intercept has a bandwidth of its own and can "
            "follow such a pattern."
        )
        if model.posterior is not None:
            advice = (
                "If you gave the intercept's bandwidth, let the fit choose it instead. Otherwise "
                "add a predictor, or a random effect for regions, that accounts for what "
                "neighbours share."
            )
    return [checked("autocorrelation", failed, text, advice, pvalue)]


def common_shocks(sample: Sample, eta: Floats) -> list[Finding]:
    """Test the within-place residuals, with neighbours taken within each time.

    A test of each place's mean residual would miss such shocks, which average out over time.
    """
    if sample.space.times is None or sample.space.distances is not None:
        return []
    known = np.isfinite(eta)
    targets = sample.targets().take(known)
    residuals = sample.family.pearson_residuals(targets.y, targets.weights, eta[known])
    places = place_numbers(targets.points)
    visits = np.bincount(places)
    within = residuals - (np.bincount(places, residuals) / visits)[places]
    times = _rows_by_time(
        required(targets.times), np.flatnonzero(visits[places] >= control.FEWEST_VISITS)
    )
    parts = []
    for rows in times:
        if (own := targets.take(rows)).units().max() + 1 >= control.FEWEST_PLACES:
            parts.append(among_nearest(own, within[rows], control.NEIGHBOURS))
    if len(parts) < control.FEWEST_VISITS:
        return []
    values, weights = zip(*parts, strict=True)
    found = moran(np.concatenate(values), block_diag(weights, "csr"))
    if not (found["statistic"] >= control.SHOCK_MORAN and found["z"] >= control.SHOCK_Z):
        return []
    text = (
        "At one time, the residuals of neighbouring places are positively correlated (Moran's I "
        f"{found['statistic']:.2f}), as when a region shares a good or a bad year. groups= does "
        "not allow for this, and moran() does not detect it. It can be mistaken for an effect "
        "that changes over time, and it makes the coefficients' standard errors too small and "
        "their intervals too narrow."
    )
    advice = "Add a random effect for region and time, such as (1|region:year), in multiscale_gwr."
    return [Finding("common_shocks", text, advice, pvalue=found["pvalue"] / 2)]


def _rows_by_time(times: Floats, rows: Indices) -> list[Indices]:
    """Split the rows by their time; keep the times that have many, evenly thinned if need be."""
    rows = rows[np.argsort(times[rows], kind="stable")]
    _, starts, sizes = np.unique(times[rows], return_index=True, return_counts=True)
    full = np.flatnonzero(sizes >= control.FEWEST_PLACES)
    step = max(min(sizes[full].sum() // control.SHOCK_ROWS, len(full) // control.FEWEST_VISITS), 1)
    return [rows[starts[i] : starts[i] + sizes[i]] for i in full[::step]]
