"""The adaptive group lasso of one neighbourhood, by Clarabel, a generic solver of cone programs."""

from typing import NamedTuple

import clarabel
import numpy as np
import statsmodels.api as sm
from scipy import sparse
from scipy.linalg import block_diag

from reference.plain import wls


class Point(NamedTuple):
    strength: float
    score: float
    df: float
    kept: list
    coef: np.ndarray  # Of the terms' own columns, without their gradients.


def minimum(x, y, w, sizes, penalties):
    """Minimise Σ w (y − xb)² + Σ penalty[j] ‖b_j‖, with a bound t_j ≥ ‖b_j‖ for each group."""
    p, count, starts = x.shape[1], len(sizes), np.cumsum([0, *sizes])
    quadratic = block_diag(2 * x.T @ (x * w[:, None]), np.zeros((count, count)))
    slopes, cones = -2 * x.T @ (w * y), np.flatnonzero(penalties)
    # A penalty far beyond the one that empties a group would only spoil the solver's scaling.
    linear = np.append(slopes, np.minimum(penalties, 10 * np.linalg.norm(slopes)))
    quadratic[p:, p:] += np.diag(np.equal(penalties, 0))  # An unused bound must not be free.
    rows = [k for j in cones for k in (p + j, *range(starts[j], starts[j + 1]))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-13
    settings.max_step_fraction = 0.9  # With longer steps it can stall on a cone's edge.
    constraints = sparse.csc_matrix(-np.eye(p + count)[rows]), np.zeros(len(rows))
    shapes = [clarabel.SecondOrderConeT(sizes[j] + 1) for j in cones]
    objective = sparse.csc_matrix(np.triu(quadratic)), linear
    return np.array(
        clarabel.DefaultSolver(*objective, *constraints, shapes, settings).solve().x[:p]
    )


class LocalProblem:
    """`terms` has each term's columns, the intercept's first; `margins`, the terms within it."""

    def __init__(self, terms, y, w, margins=None, offsets=None, family=None, keep=()):
        near, margins = w > 0, margins or {}
        self.y, self.w, self.family = y[near], w[near], family or sm.families.Gaussian()
        own = np.column_stack(list(terms.values()))[near]
        factors = np.column_stack([np.ones(len(y)), *([] if offsets is None else [offsets])])[near]
        self.design, self.p = np.hstack([own * f[:, None] for f in factors.T]), own.shape[1]
        wide = {
            name: np.hstack([x.reshape(len(y), -1)[near] * f[:, None] for f in factors.T])
            for name, x in terms.items()
        }
        (first, *_), roots, bases = wide, np.sqrt(self.w)[:, None], []
        for name, x in wide.items():
            if name != first:
                others = np.hstack([wide[each] for each in (first, *margins.get(name, ()))])
                x = x - others @ np.linalg.lstsq(others * roots, x * roots)[0]
            bases.append(np.linalg.qr(x * roots)[0] / roots)
        self.names, self.x, self.sizes = list(wide), np.hstack(bases), [x.shape[1] for x in bases]
        self.free = np.isin(self.names, [first, *keep])
        self.pilot = sm.GLM(self.y, self.x, self.family, var_weights=self.w).fit(tol=1e-13)
        self.variance, self.mass = 1.0, self.w.sum()
        if not isinstance(self.family, sm.families.Poisson | sm.families.Binomial):
            self.variance = self.pilot.pearson_chi2 / (self.mass - self.x.shape[1])

    def norms(self, coef):
        return np.array([np.linalg.norm(b) for b in np.split(coef, np.cumsum(self.sizes)[:-1])])

    def at(self, strength, tuning="aic"):
        family, coef = self.family, self.pilot.params
        full = self.norms(coef)
        for _ in range(200 if strength else 0):
            eta, before = self.x @ coef, coef
            mean = family.link.inverse(eta)
            working = eta + (self.y - mean) * family.link.deriv(mean), self.w * family.weights(mean)
            coef = minimum(self.x, *working, self.sizes, ~self.free * strength / full**2)
            if np.abs(coef - before).max() < 1e-6 or isinstance(
                family.link, sm.families.links.Identity
            ):
                break
        kept = self.free | (self.norms(coef) > 1e-4)
        shares = np.where(self.free, 1, self.norms(coef) / full)
        df = kept @ (1 + (np.array(self.sizes) - 1) * shares)
        cost = {"aic": 2, "bic": np.log(self.mass), "aicc": 2 * self.mass / (self.mass - df - 1)}
        deviance = family.deviance(self.y, family.link.inverse(self.x @ coef), self.w)
        score, names = deviance / self.variance + cost[tuning] * df, np.array(self.names)[kept]
        own = wls(self.design, self.x @ coef, self.w)[: self.p]
        return Point(strength, score, df, names.tolist(), own)

    def path(self, start, tuning):
        """Return λ = 0, and 16 points a decade from `start`, until only free terms are left."""
        points = [self.at(0, tuning)]
        while len(points[-1].kept) > self.free.sum():
            points.append(self.at(start * 10 ** ((len(points) - 1) / 16), tuning))
        return points
