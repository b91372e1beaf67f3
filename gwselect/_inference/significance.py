"""Corrections for testing a term at every location, and Moran's test of the residuals."""

from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import ndtr

from gwselect._arrays import Floats, Mask
from gwselect._space.geometry import Space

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


def nearest_weights(space: Space, known: Mask, k: int) -> csr_array:
    """Return row-standardised weights on each known row's k nearest others."""
    if space.distances is not None:
        marked = space.distances.nearest(k + 1)[known][:, known]
        marked.setdiag(0)
        return csr_array(marked / np.maximum(marked.sum(axis=1), 1)[:, None])
    points, n = space.points[known], int(known.sum())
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
