"""Prepares a sample's columns for a likelihood on blocks, free of their units and their coding."""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Sample

_RANK_TOLERANCE = 1e-9
# A block has too few rows of each level to show a field in a factor with more columns than this.
_WIDEST_TERM = 32


def span(columns: Floats) -> Floats:
    """Return an orthonormal basis of columns whose lengths are at most 1."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _RANK_TOLERANCE]


def normalised(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def residualised(weighted: Floats, roots: Floats, x: Floats) -> Floats:
    """Remove a constant and x from columns that have been multiplied by the weights' `roots`."""
    unit = roots / np.linalg.norm(roots)
    x = x - x[0]  # A constant column is then exactly 0, and is not left as rounding.
    x -= (unit**2).T @ x
    x *= roots
    # The normal equations are several times quicker than factorising a large factor's columns.
    gram = x.T @ x
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))[:, None]
    coef = np.linalg.lstsq(gram / lengths / lengths.T, x.T @ weighted / lengths, _RANK_TOLERANCE)[0]
    return weighted - unit @ (unit.T @ weighted) - x @ (coef / lengths)


def winsorised(residuals: Floats, deviations: float) -> Floats:
    """Clip three times, since a gross outlier inflates the first standard deviation."""
    for _ in range(3):
        limit = deviations * np.sqrt(np.mean(residuals**2))
        residuals = np.clip(residuals, -limit, limit)
    return residuals


def whitened_terms(sample: Sample, roots: Floats) -> tuple[Floats, Floats]:
    """Return a column of ones and each term's columns, and which belong to which term.

    A term's columns are centred and uncorrelated, and their variances add up to 1. An interaction
    is also freed of its marginal terms, since its columns depend on how those are coded.
    """
    terms, margins = [np.ones((sample.n, 1))], sample.margins
    for name, columns in sample.terms.items():
        if len(columns) > _WIDEST_TERM:
            continue
        marginal = [j for margin in margins[name] for j in sample.terms[margin]]
        weighted = normalised(roots * sample.x[:, columns])
        basis = span(residualised(weighted, roots, sample.x[:, marginal]))
        if rank := basis.shape[1]:
            terms.append(basis / roots * np.sqrt(sample.n / rank))
    widths = [each.shape[1] for each in terms]
    return np.hstack(terms), np.repeat(np.eye(len(terms)), widths, axis=0)


def spread(count: int, among: int | Indices) -> Indices:
    """Return evenly spaced positions. In a k-d partition's order, they are a stratified sample."""
    return (2 * np.arange(count) + 1) * among // (2 * count)
