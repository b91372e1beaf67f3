"""A block composite likelihood for residuals whose coefficients are anisotropic random fields.

Blocks are taken as independent (Caragea and Smith 2007). Within one, the residuals r are Gaussian
with the covariance of a spatially varying coefficient model (Gelfand et al. 2003),

    Kᵢₖ = (1 + dᵢₖ/ρ) exp(−dᵢₖ/ρ) Σₜ λₜ zᵢₜ'zₖₜ + [i = k] Σⱼ τⱼ vᵢⱼ,
    d²  = √(1 + a² + b²) (x² + y²) − a (y² − x²) − b 2xy,

where zₜ holds the columns of term t, vⱼ is a known pattern of noise variance, and (x, y) leads from
place i to place k. With (a, b) = sinh(log ratio) (cos 2θ, sin 2θ), d is the distance on the map
that is stretched for a long axis at the bearing θ. Unlike θ, (a, b) is smooth at a ratio of 1. The
correlation is Matérn's of order 3/2; the exponential more often finds anisotropy in smooth
fields that have none.

The parameters are (a, b, log ρ, log λ, log τ). The loss is ½ Σ (log det K + r'K⁻¹r). With α = K⁻¹r
and Kₘ the derivative by parameter m, its gradient is ½ Σ tr((K⁻¹ − αα') Kₘ), and the average
information (Gilmour, Thompson and Cullis 1995) is ½ Σ (Kₘα)' K⁻¹ (Kₙα).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from gwselect._arrays import Floats

_CHUNK = 2**15  # Entries of K at a time, so that the arrays stay in the processor's cache.
_JITTER = 1e-8  # Keeps K positive definite where a smooth response has no noise.


class Evaluation(NamedTuple):
    loss: float
    gradient: Floats
    information: Floats


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each array but the last is shaped (blocks, places, ...)."""

    plane: Floats
    residuals: Floats
    z: Floats
    noise: Floats  # A column for each pattern v.
    membership: Floats  # (columns of z, terms): 1 where the column is the term's.

    @cached_property
    def _squares(self) -> Floats:
        """The three parts of d², shaped (blocks, places, 3, places)."""
        x, y = (axis[:, :, None] - axis[:, None] for axis in np.moveaxis(self.plane, 2, 0))
        return np.stack([x * x + y * y, x * x - y * y, -2 * x * y], axis=2)

    def evaluate(self, parameters: Floats) -> Evaluation:
        count, size = self.residuals.shape
        step = max(_CHUNK // size**2, 1)
        parts = [self._part(parameters, slice(i, i + step)) for i in range(0, count, step)]
        return Evaluation._make(map(sum, zip(*parts, strict=True)))

    def _part(self, parameters: Floats, some: slice) -> Evaluation:
        squares, z, noise = self._squares[some], self.z[some], self.noise[some]
        residuals, diagonal = self.residuals[some, :, None], np.arange(z.shape[1])
        (a, b, log_range), terms = parameters[:3], self.membership.shape[1]
        variances, nuggets = np.split(np.exp(parameters[3:]), [terms])

        # (d/ρ)² is linear in the squares; `chain` has its coefficients' derivatives by a, b, log ρ.
        cosh, scale = np.sqrt(1 + a * a + b * b), np.exp(-2 * log_range)
        metric = scale * np.array([cosh, a, b])
        chain = scale * np.array([[a / cosh, b / cosh, -2 * cosh], [1, 0, -2 * a], [0, 1, -2 * b]])
        distances = np.sqrt(metric @ squares)
        decay, products = np.exp(-distances), (z * (self.membership @ variances)) @ z.mT
        slopes = decay * products  # −2 times the derivative of K by (d/ρ)².
        correlations = (1 + distances) * decay
        correlations[:, diagonal, diagonal] += _JITTER
        covariances = correlations * products
        covariances[:, diagonal, diagonal] += noise @ nuggets

        inverse, half_log_det = _inverted(covariances)
        alpha = inverse @ residuals
        excess = inverse - alpha * alpha.mT

        # For each parameter, the trace of `excess` times Kₘ by row, and the working variate Kₘα.
        sides = np.stack([excess * slopes, alpha.mT * slopes], axis=2)
        by_metric = sides @ squares.mT @ (-chain / 2)
        by_term, by_noise = self.membership * variances, noise * nuggets
        traces = [
            by_metric[:, :, 0],
            (z * ((excess * correlations) @ z)) @ by_term,
            excess[:, diagonal, diagonal, None] * by_noise,
        ]
        variates = np.concatenate(
            [by_metric[:, :, 1], (z * (correlations @ (z * alpha))) @ by_term, alpha * by_noise], 2
        )
        return Evaluation(
            half_log_det + float(np.sum(residuals * alpha)) / 2,
            np.concatenate(traces, axis=2).sum(axis=(0, 1)) / 2,
            (variates.mT @ inverse @ variates).sum(axis=0) / 2,
        )


def _inverted(matrices: Floats) -> tuple[Floats, float]:
    """Return the inverses, and half the sum of the log determinants, from one factorisation."""
    roots = np.array([dtrtri(dpotrf(each.T, lower=1)[0], lower=1)[0].T for each in matrices])
    return roots @ roots.mT, -float(np.log(np.diagonal(roots, axis1=1, axis2=2)).sum())
