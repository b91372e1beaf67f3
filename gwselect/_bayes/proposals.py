"""The multivariate t approximation of the posterior from which moves are proposed.

It starts as Laplace's approximation, centred at the mode with the inverse Hessian as its scale, and
is refitted to the draws during warm-up. The t's heavy tails keep an independence sampler from
sticking in the posterior's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gwselect._arrays import Floats

_DF = 5.0


@dataclass(frozen=True)
class Proposal:
    """A multivariate t with scale matrix root @ root.T."""

    centre: Floats
    root: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal * np.sqrt(_DF / rng.chisquare(_DF, (count, 1)))

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant."""
        standard = np.linalg.solve(self.root, (points - self.centre).T)
        return -0.5 * (_DF + len(self.centre)) * np.log1p((standard**2).sum(axis=0) / _DF)

    def refitted(self, points: Floats, effective: float) -> "Proposal":
        """Match the points' moments, shrunk towards this proposal's if few are `effective`."""
        weight = effective / (effective + 2 * len(self.centre))
        centre = points.mean(axis=0)
        scatter = (points - centre).T @ (points - centre) / len(points)
        scale = weight * 0.9 * scatter + (1 - weight) * self.root @ self.root.T
        return Proposal(weight * centre + (1 - weight) * self.centre, np.linalg.cholesky(scale))


def laplace(log_density: Callable[[Floats], Floats], start: Floats) -> Proposal:
    """Return a proposal from the mode and the curvature of a density that takes batches."""
    size = len(start)
    axes = np.eye(size)

    def cost(points: Floats) -> Floats:
        return np.minimum(-log_density(points), 1e30)

    def cost_and_slope(point: Floats) -> tuple[float, Floats]:
        values = cost(np.vstack([point, point + 1e-5 * axes]))
        return values[0], (values[1:] - values[0]) / 1e-5

    options = {"maxiter": 60, "ftol": 1e-6}
    mode = optimize.minimize(cost_and_slope, start, jac=True, method="L-BFGS-B", options=options).x

    step = 0.02
    rows, columns = np.tril_indices(size)
    singles = cost(np.vstack([mode, mode + step * axes]))
    doubles = cost(mode + step * (axes[rows] + axes[columns]))
    hessian = np.zeros((size, size))
    hessian[rows, columns] = doubles - singles[1 + rows] - singles[1 + columns] + singles[0]
    curvatures, directions = np.linalg.eigh(hessian / step**2, UPLO="L")
    # The bounds cover flat directions, and a search that stopped short of the mode.
    scale = (directions / np.clip(curvatures, 0.25, 1e6)) @ directions.T
    return Proposal(mode, np.linalg.cholesky(scale))
