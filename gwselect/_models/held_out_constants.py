"""Takes a place's own rows out of a mixed model's constants, without fitting them again.

Let the place's held-out predictions move by A d when the constants move by d, and let the constants
move by B'c when its responses move by c. Replacing its responses by their predictions removes its
influence, and turns its errors e into (I − AB')⁻¹ e. This is the deletion formula of least squares
(Cook and Weisberg 1982) for a block of rows. If the matrix is singular, as for the only row of a
factor's level, the other places cannot predict this one.
"""

import numpy as np
from scipy.linalg import orth

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Sample, Targets

_SINGULAR = 1e-6


def without_own_influence(
    sample: Sample, targets: Targets, held_out: Floats, fitted: Floats, a: Floats, b: Floats
) -> Floats:
    """Correct linear predictors that were `held_out` of the local models alone.

    `a` and `b` have a row per target. A GLM is corrected on its working response at `fitted`.
    """
    y, weights = sample.y[targets.rows], sample.weights[targets.rows]
    response = fitted + sample.family.working_residual(y, weights, fitted)
    errors = np.nan_to_num(response - held_out)
    return held_out + errors - left_out_errors(errors, a, b, targets.units())


def indispensable(columns: Floats, places: Indices) -> Mask:
    """Mark the rows of each place without which some constant has no estimate."""
    basis = orth(np.column_stack([np.ones(len(columns)), _standardised(columns)]))
    return np.isnan(left_out_errors(np.zeros(len(columns)), basis, basis, places))


def _standardised(columns: Floats) -> Floats:
    centred = columns - columns[0]
    return centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)


def left_out_errors(errors: Floats, a: Floats, b: Floats, places: Indices) -> Floats:
    """Return (I - AB')⁻¹ e for each place."""
    order, sizes = np.argsort(places, kind="stable"), np.bincount(places)
    starts, out = np.cumsum(sizes) - sizes, np.empty(len(errors))
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        own_a, own_b, e = a[rows], b[rows], errors[rows, None]
        if size <= a.shape[1]:
            out[rows] = _solved(own_a @ own_b.mT, e)[..., 0]
        else:  # The same by Woodbury's identity, with matrices as small as the constants are few.
            out[rows] = (e + own_a @ _solved(own_b.mT @ own_a, own_b.mT @ e))[..., 0]
    return out


def _solved(matrices: Floats, right: Floats) -> Floats:
    """Return (I - M)⁻¹ right for each M."""
    values = matrices[:, 0] if matrices.shape[1] == 1 else np.linalg.eigvals(matrices)
    singular = np.abs(1 - values).min(axis=1)[:, None, None] < _SINGULAR
    solved = np.linalg.solve(np.eye(matrices.shape[1]) - matrices * ~singular, right)
    return np.where(singular, np.nan, solved)
