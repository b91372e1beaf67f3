"""Finds the absorbed coefficients that the intercept's fields can all but stand in for.

A predictor that is smooth over the map, its curve, or the random effect of a whole district is
confounded with the intercept's field. The data then say little of how the two share the fit, while
the field's own preconditioner M takes it as well determined. Conjugate gradients would stop before
they had found that direction, and standard errors would be far off. By Woodbury's identity the
inverse that is wanted is

    M⁻¹ + M⁻¹ F Σ F' M⁻¹,

where F = A'WB, and Σ is the posterior covariance of the absorbed coefficients. A rough Σ serves, so
it is that of an analysis of variance on the nested cells, and only its large part is kept.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array, hstack

from gwselect._arrays import Floats, Indices, Mask
from gwselect._multiscale.additive.absorbed import Absorbed
from gwselect._multiscale.additive.component import Iterated
from gwselect._multiscale.working_model import WorkingModel

_LEAST_INFLATION = 3.0  # Of a variance. Less than this costs conjugate gradients a step or two.
_MOST_INFLATION, _RIDGE = 1e7, 1e-9
_MARGIN = 2.0  # Too large a Σ costs a step, where too small a one costs accuracy.


def confounded(
    working: WorkingModel,
    absorbed: Absorbed,
    varying: Indices,
    fields: Sequence[Iterated],
) -> csr_array | Floats:
    """Return R such that RR' is what the fields add to Σ, the absorbed coefficients' covariance.

    R has a row for each coefficient, and a column for each combination whose variance the fields
    more than triple. `varying` are the columns of x whose fixed effects are not absorbed.
    """
    design, sd, blocked = working.explicit, absorbed.sd, absorbed.blocked
    dense, count = np.append(absorbed.rest, varying), len(absorbed.rest)
    taken, taken_blocked = np.zeros((len(dense), len(dense))), np.zeros(len(blocked))
    for sums, weights in (part for field in fields for part in field.explained(working)):
        taken += sums.dense_gram(weights, dense)
        taken_blocked += sums.sparse_squares(weights)[blocked] if len(blocked) else 0

    scale = np.append(sd[absorbed.rest], np.ones(len(varying)))
    among_others = np.append(absorbed.live, varying)
    before = design.gram[among_others][:, among_others] * np.outer(scale, scale)
    prior = np.append(absorbed.penalised[absorbed.rest], np.zeros(len(varying)))
    before += np.diag(prior + _RIDGE * (np.diag(before) + (np.diag(before) == 0)))
    # The fixed effects that vary are confounded with their fields too, but M allows for that.
    after = _schur(before - taken * np.outer(scale, scale), count)
    taken = (before := _schur(before, count)) - after
    # A Cholesky factor shows far more quickly than the eigenvalues that none of them is large.
    if not count or not dpotrf((1 - 1 / _LEAST_INFLATION) * before - taken)[1]:
        shares, directions = np.empty(0), np.empty((count, 0))
    else:
        shares, directions = eigh(taken, before)
    large, sizes = _excess(shares)
    of_dense = np.zeros((len(sd), large.sum()))
    of_dense[absorbed.rest] = directions[:, large] * sizes
    if not len(blocked):
        return of_dense

    own = 1 + np.einsum("kjj->kj", design.within_blocks).ravel() * sd[blocked] ** 2
    # M itself allows for a group that lies within one cell. Doing so twice costs many steps.
    random = working.domain.random_matrix.shape[1]
    known = np.zeros(random) + sum(field.allowed_for(working) for field in fields)
    left = np.clip(1 - known[blocked - (len(sd) - random)], 0, 1) ** 2
    large, sizes = _excess(taken_blocked * sd[blocked] ** 2 / own, left)
    if not large.any():
        return of_dense
    entries = sizes / np.sqrt(own[large]), (blocked[large], np.arange(len(sizes)))
    return hstack([csr_array(of_dense), csr_array(entries, (len(sd), len(sizes)))], "csr")


def _schur(information: Floats, count: int) -> Floats:
    """Return the information on the first coefficients, when the others are unknown."""
    cross, others = information[count:, :count], information[count:, count:]
    return information[:count, :count] - cross.T @ np.linalg.solve(others, cross)


def _excess(shares: Floats, counted: Floats | float = 1.0) -> tuple[Mask, Floats]:
    """Losing the share s of its information multiplies a variance by 1 / (1 − s).

    Mark those for which that factor is large, and return the standard deviation that each gains.
    Only the part `counted` of the growth counts.
    """
    inflation = 1 + counted * (1 / np.maximum(np.abs(1 - shares), 1 / _MOST_INFLATION) - 1)
    large = inflation > _LEAST_INFLATION
    return large, np.sqrt(_MARGIN * (inflation[large] - 1))
