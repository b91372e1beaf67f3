"""The posterior density of (T, φ, τ²), with the surfaces and their means integrated out.

Given these and the means μ, y ~ N(xμ, Ψ) with Ψ = H(φ) ∘ (x T x') + τ² I (Wheeler 2006,
equation 3.14). The sampler moves in unconstrained coordinates without units:

    0     the normal quantile of φ under its prior, which tames the long flat tail towards
          φ = 0 that a gamma prior of small shape has on the log scale
    1     log τ², relative to the least-squares residual variance
    2...  the lower triangle of the matrix logarithm of T, relative to its prior scale and
          to 1 + φ / lag, because the data fix T / φ far better than T or φ
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from gwselect._arrays import Floats
from gwselect._bayes.priors import Priors

_CORNER = 1e100  # On the border's diagonal; so large that the bordered Ψ stays positive definite.
_BATCH_CELLS = 100_000


def correlation(distances: Floats, phi: Floats | float, out: Floats | None = None) -> Floats:
    """Return exp(−distances / φ), kept clear of subnormal numbers, which are slow."""
    exponent = np.multiply(distances, -1 / phi, out=out)
    exponent.clip(-60.0, 0.0, out=exponent)
    return np.exp(exponent, out=exponent)


def _batch_size(n: int) -> int:
    return max(1, min(16, _BATCH_CELLS // n**2))


def work_space(n: int, p: int) -> int:
    """Return how many numbers a `Posterior` holds while it evaluates."""
    return 5 * _batch_size(n) * (n + p + 1) ** 2


class Parameters(NamedTuple):
    """A batch of parameter values; T is root @ root.T in the basis of its prior scale."""

    phi: Floats
    tau2: Floats
    root: Floats
    log_prior: Floats


class Posterior:
    """Evaluates batches of points. It owns work space, so each thread needs its own."""

    def __init__(self, x: Floats, y: Floats, distances: Floats, priors: Priors) -> None:
        n, p = x.shape
        self.priors = priors
        self.size = 2 + p * (p + 1) // 2
        self._distances = distances
        self._lag = float(np.quantile(distances[distances > 0], 0.05))
        self._pairs = np.tril_indices(p, -1)
        self._entries = np.zeros((p, p), dtype=int)
        self._entries[np.tril_indices(p)] = np.arange(2, self.size)

        # The prior of μ is p more observations. Orthonormal columns keep the small system
        # for μ well conditioned whatever the units and the collinearity.
        data_rows = np.column_stack([x @ priors.mean_root, y - x @ priors.mean])
        stacked = np.vstack([data_rows, np.eye(p, p + 1)])
        q, self._r = np.linalg.qr(stacked)
        self._unit = abs(self._r[p, p]) / np.sqrt(n)
        self._prior_gram = self._unit**2 * q[n:].T @ q[n:]
        self._design = x @ priors.T_scale_root / self._unit

        # Bordering Ψ with q makes one Cholesky factorisation do the triangular solves too. That
        # suits threads: NumPy's factorisation releases the GIL, and SciPy's solvers do not.
        batch = _batch_size(n)
        self._bordered = np.zeros((batch, n + p + 1, n + p + 1))
        self._bordered[:, n:, :n] = q[:n].T
        self._bordered[:, :n, n:] = q[:n]
        self._bordered[:, n:, n:] = _CORNER * np.eye(p + 1)
        self._work = np.empty((2, batch, n, n))

    def start(self) -> Floats:
        """Return a point that splits the residual variance between surfaces and noise."""
        point = np.zeros(self.size)
        quantile = special.gammainc(self.priors.phi_shape, self.priors.phi_rate * 2 * self._lag)
        point[0] = special.ndtri(np.clip(quantile, 0.02, 0.98))
        point[1] = np.log(0.5)
        shares = np.mean(self._design**2, axis=0) * self._design.shape[1]
        point[np.diag(self._entries)] = np.log(0.2 / shares)
        return point

    def parameters(self, points: Floats) -> Parameters:
        """Map (k, size) points to parameters, with the log prior density of the points."""
        priors, p = self.priors, len(self._entries)
        z, log_tau2 = points[:, 0], points[:, 1]
        tail = special.ndtr(-np.abs(z))
        gamma = np.where(
            z < 0,
            special.gammaincinv(priors.phi_shape, tail),
            special.gammainccinv(priors.phi_shape, tail),
        )
        phi = np.maximum(gamma / priors.phi_rate, 1e-100 * self._lag)
        tau2 = np.exp(log_tau2) * self._unit**2
        logs, vectors = np.linalg.eigh(points[:, self._entries], UPLO="L")
        logs += np.log1p(phi / self._lag)[:, None]
        log_prior = (
            self._log_jacobian(log_tau2, logs)
            - 0.5 * (z * z + ((priors.T_df + p + 1) * logs + np.exp(-logs)).sum(axis=1))
            - (priors.tau2_shape + 1) * log_tau2
            - priors.tau2_scale / tau2
        )
        return Parameters(phi, tau2, vectors * np.exp(0.5 * logs)[:, None], log_prior)

    def _log_jacobian(self, log_tau2: Floats, logs: Floats) -> Floats:
        """Return the log Jacobian of the maps from log τ² and log T, given log T's eigenvalues."""
        high, low = logs[:, self._pairs[0]], logs[:, self._pairs[1]]
        divided_differences = high + np.log(special.exprel(low - high))
        return log_tau2 + logs.sum(axis=1) + divided_differences.sum(axis=1)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return each point's log density, and the factor that `draw_means` takes."""
        batch = len(self._bordered)
        if len(points) <= batch:
            try:
                with np.errstate(all="ignore"):
                    density, factors = self._evaluate(points)
                return np.where(np.isfinite(density), density, -np.inf), factors
            except np.linalg.LinAlgError:  # So far into the tails that Ψ is singular.
                if len(points) == 1:
                    return np.array([-np.inf]), np.full((1, *self._r.shape), np.nan)
                batch = 1
        parts = [self.evaluate(points[i : i + batch]) for i in range(0, len(points), batch)]
        return np.concatenate([d for d, _ in parts]), np.concatenate([f for _, f in parts])

    def _evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        k, (n, p) = len(points), self._design.shape
        phi, tau2, root, log_prior = self.parameters(points)
        loadings = self._design @ root
        spatial = correlation(self._distances, phi[:, None, None], out=self._work[0, :k])
        local = np.matmul(loadings, loadings.mT.copy(), out=self._work[1, :k])
        bordered = self._bordered[:k]
        np.multiply(spatial, local, out=bordered[:, :n, :n])
        np.einsum("kii->ki", bordered)[:, :n] += tau2[:, None] / self._unit**2
        # The transpose is the same matrix, laid out as LAPACK reads it.
        lower = np.linalg.cholesky(bordered.mT)
        whitened = lower[:, n:, :n]
        factors = np.linalg.cholesky(whitened @ whitened.mT + self._prior_gram)
        half_log_det = np.log(lower.diagonal(0, 1, 2)[:, :n]).sum(axis=1)
        half_log_det += np.log(factors.diagonal(0, 1, 2)[:, :p]).sum(axis=1)
        return log_prior - half_log_det - 0.5 * n * factors[:, p, p] ** 2, factors

    def draw_means(self, factors: Floats, rng: np.random.Generator) -> Floats:
        """Draw μ from its normal conditional at each evaluated point."""
        p, r = len(self._entries), self._r
        noise = self._unit * rng.standard_normal((len(factors), p))
        target = r[p, p] * factors[:, p, :p] + noise
        rotated = np.linalg.solve(factors[:, :p, :p].mT, target[..., None])[..., 0] + r[:p, p]
        return self.priors.mean + (self.priors.mean_root @ solve_triangular(r[:p, :p], rotated.T)).T
