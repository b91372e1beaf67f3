"""Corrections for testing a coefficient at every location, and Moran's test of the residuals.

The corrections are Benjamini and Hochberg's, Benjamini and Yekutieli's, Bonferroni's, and that of
da Silva and Fotheringham (2016), which tests at α p / enp. Moran's I is (n / ΣW) z'Wz / z'z.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import ndtr

from gwselect._arrays import Floats, Mask
from gwselect._engine import Design, Targets
from gwselect._estimators.clustered import membership
from gwselect._memory import check_memory

Correction = Literal["fdr_bh", "fdr_by", "bonferroni", "da_silva", "none"]


def reject(pvalues: Floats, tested: Mask, alpha: float, method: Correction, enp: float) -> Mask:
    """Correct each term's map on its own; a place that dropped the term counts with p = 1."""
    from statsmodels.stats.multitest import fdrcorrection

    pvalues = np.where(np.isnan(pvalues), 1, pvalues)
    if method == "none":
        return pvalues <= alpha
    if method == "da_silva":
        return pvalues <= alpha * min(pvalues.shape[1] / enp, 1)
    if method == "bonferroni":
        return pvalues * np.maximum(tested.sum(axis=0), 1) <= alpha
    rejected = np.zeros(pvalues.shape, bool)
    dependence = "indep" if method == "fdr_bh" else "negcorr"
    for term in np.flatnonzero(tested.any(axis=0)):
        rows = tested[:, term]
        rejected[rows, term] = fdrcorrection(pvalues[rows, term], alpha, dependence)[0]
    return rejected


def residuals_on_map(design: Design, eta: Floats) -> tuple[Targets, Floats]:
    """Return the rows that have a model, at their own coordinates, and their Pearson residuals."""
    known, points = np.isfinite(eta), design.map_points[design.layout.rows]
    rows = replace(design.sample.targets(), points=points).take(known)
    return rows, design.sample.family.pearson_residuals(rows.y, rows.weights, eta[known])


def among_nearest(targets: Targets, residuals: Floats, k: int) -> tuple[Floats, csr_array]:
    """Return the values to test, and row-standardised weights on each one's k nearest others.

    With groups or times there is a value for each group or place: visits to one site would
    otherwise be each other's neighbours.
    """
    pooled = targets.groups is not None or targets.times is not None
    units = targets.units() if pooled else np.arange(len(targets))
    firsts, sizes = np.unique(units, return_index=True)[1], np.bincount(units)
    values, k = np.bincount(units, residuals) / np.sqrt(sizes), min(k, len(sizes) - 1)
    links = len(sizes) * (k + 1) * (1 if targets.distances is None else sizes.mean())
    check_memory(
        12 * links, f"Moran's I on {k:,} neighbours", "Ask for fewer neighbours with weights=."
    )
    if targets.distances is None:
        return values, _nearest_weights(targets.points[firsts], k)
    rows = targets.distances[firsts].nearest(round((k + 1) * sizes.mean()))[:, targets.rows]
    marked = (rows @ membership(units) > 0).astype(float).tolil()
    marked.setdiag(0)
    return values, csr_array(marked / np.maximum(marked.sum(axis=1), 1)[:, None])


def _nearest_weights(points: Floats, k: int) -> csr_array:
    n = len(points)
    near = KDTree(points).query(points, k + 1)[1]
    others = near != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False  # More than k others share the point's coordinates.
    return csr_array((np.full(n * k, 1 / k), near[others], np.arange(n + 1) * k), shape=(n, n))


def moran(values: Floats, weights: Any) -> dict[str, float]:
    """Return Moran's I, and its two-sided test under randomisation (Cliff and Ord)."""
    n, z = len(values), values - values.mean()
    s0 = weights.sum()
    s1 = ((weights + weights.T).data ** 2).sum() / 2
    s2 = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        statistic, expected = n / s0 * (z @ (weights @ z)) / (z @ z), -1 / (n - 1)
        kurtosis = n * (z**4).sum() / (z @ z) ** 2
        moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        moment -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
        variance = moment / ((n - 1.0) * (n - 2) * (n - 3) * s0**2) - expected**2
        score = (statistic - expected) / np.sqrt(variance)
    return {
        "statistic": statistic,
        "expected": expected,
        "z": score,
        "pvalue": 2 * ndtr(-abs(score)),
    }
