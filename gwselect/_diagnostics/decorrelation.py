"""Decorrelates a fit's rows, on the assumption that every coefficient may vary over the map.

A test on a fit's own residuals cannot tell a missing term from variation that the fit has smoothed
away, and a narrow fit has absorbed much of a missing term. So the tests use generalised least
squares under a model of their own, the same for every kind of fit. The map is cut into blocks that
are taken as independent, each with unknown coefficients. Within a block, the working response has
the covariance of a spatially varying coefficient model (Gelfand et al. 2003),

    V = Σₖ Σₜ θₖₜ Kₖ ∘ (zₜ zₜ') + σ² W⁻¹ + τ I,

where zₜ holds the columns of term t, and the Kₖ are correlations in space, in time and within
groups. Their ranges are fixed. The variances are estimated by restricted maximum likelihood, with
the multiplicative update of Fellner and Schall (Wood and Fasiolo 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices
from gwselect._diagnostics import control
from gwselect._engine import Sample
from gwselect._inference.whitening import spread, whitened_terms
from gwselect._multiscale.kd_partition import KDPartition

_LEAST_NOISE = 1e-6  # Of the residuals' variance. It keeps V positive definite.


class Variances(NamedTuple):
    fields: Floats  # θ, as (correlations, terms).
    noise: Floats  # σ² and τ.


class _Block(NamedTuple):
    """Every array has been multiplied by the roots of its rows' weights."""

    correlations: Floats  # (correlations, rows, rows)
    z: Floats
    noise: Floats  # A column for σ², and one for τ.
    residuals: Floats

    def inverse_root(self, variances: Variances, membership: Floats) -> Floats:
        """Return the inverse of V's Cholesky factor."""
        z, by_column = self.z, variances.fields @ membership.T
        covariance = control.DIFFUSE * z @ z.T
        for correlation, own in zip(self.correlations, by_column, strict=True):
            covariance += correlation * ((z * own) @ z.T)
        noise = self.noise @ variances.noise + _LEAST_NOISE
        covariance[np.diag_indices(len(z))] += noise
        return dtrtri(dpotrf(covariance.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]

    def moments(self, variances: Variances, membership: Floats) -> Floats:
        """Return r'P D P r and tr(P D), for the derivative D of V by each variance."""
        root = self.inverse_root(variances, membership)
        precision, z = root.T @ root, self.z
        alpha = precision @ self.residuals
        scores = z * alpha[:, None]
        squares = np.sum(scores * (self.correlations @ scores), axis=1) @ membership
        traces = np.sum(z * ((self.correlations * precision) @ z), axis=1) @ membership
        of_noise = np.stack([alpha**2, np.diag(precision)]) @ self.noise
        return np.hstack([[squares.ravel(), traces.ravel()], of_noise])


@dataclass(frozen=True, eq=False)
class Decorrelation:
    sample: Sample  # A linear one, whose response is the residual of the global model.
    blocks: Sequence[Indices]  # The rows of each.
    units: Indices  # Each row's group, or else its place.
    width: float  # Of a typical block.
    z: Floats
    membership: Floats  # (columns of z, terms): 1 where the column is the term's.
    roots: Floats  # Of the weights, as a column.

    @classmethod
    def of(cls, sample: Sample) -> Self:
        roots = np.sqrt(sample.weights / sample.weights.mean())[:, None]
        z, membership = whitened_terms(sample, roots)
        size = np.clip(
            control.BLOCK_ROWS_PER_COLUMN * z.shape[1], control.BLOCK_ROWS, control.MOST_BLOCK_ROWS
        )
        partition = KDPartition.of(sample.space, sample.y**2)
        # The rows of one place are ordered by what no order or coding of the data can change.
        order = np.lexsort([sample.y.round(9), partition.place_of])
        blocks = np.array_split(order, 1 << max(int(sample.n // size).bit_length() - 1, 0))
        points = sample.space.points
        radii = [np.sqrt(points[rows].var(axis=0).sum()) for rows in blocks]
        width = 2.5 * float(np.median(radii) or max(radii) or 1)  # A square's side.
        return cls(sample, blocks, sample.targets().units(), width, z * roots, membership, roots)

    def _block(self, rows: Indices) -> _Block:
        space = self.sample.space
        apart = cdist(space.points[rows], space.points[rows]) / self.width
        found = [np.exp(-apart / each) for each in control.ROUGH_RANGES]
        found.append((1 + apart / control.SMOOTH_RANGE) * np.exp(-apart / control.SMOOTH_RANGE))
        if self.units.max() + 1 < self.sample.n:
            found.append(self.units[rows, None] == self.units[rows])
        if space.times is not None:
            lags = np.abs(space.times[rows, None] - space.times[rows]) / (np.ptp(space.times) or 1)
            # A drift that the block shares, one that differs between places, and shocks at a time.
            found += [np.exp(-lags), np.exp(-lags) * found[0], (lags == 0) * found[0]]
        roots = self.roots[rows]
        noise = np.hstack([np.ones_like(roots), roots**2])
        return _Block(np.array(found), self.z[rows], noise, roots[:, 0] * self.sample.y[rows])

    def variances(self) -> Variances:
        wanted = min(-(-control.VARIANCE_ROWS // len(self.blocks[0])), len(self.blocks))
        blocks = [self._block(self.blocks[i]) for i in spread(wanted, len(self.blocks))]
        shape = len(blocks[0].correlations), self.membership.shape[1]
        found = Variances(np.full(shape, 1 / shape[0] / max(shape[1] - 1, 1)), np.full(2, 0.25))
        found.fields[:, 0] = 1 / shape[0]
        for _ in range(control.VARIANCE_STEPS):
            squares, traces = np.sum([each.moments(found, self.membership) for each in blocks], 0)
            # A field that a block's own coefficients take up has no information, and stays.
            ratios = (squares.clip(0) + _LEAST_NOISE) / (traces.clip(0) + _LEAST_NOISE)
            found = Variances(found.fields * ratios[:-2].reshape(shape), found.noise * ratios[-2:])
        return found

    def applied(self, columns: Floats) -> Floats:
        """Return L⁻¹ times the weighted columns, where V = LL'. Each row keeps its position."""
        variances, out = self.variances(), self.roots * columns
        for rows in self.blocks:
            out[rows] = self._block(rows).inverse_root(variances, self.membership) @ out[rows]
        return out
