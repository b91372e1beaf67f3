"""Approximates wide local GLMs in a bandwidth search, by one Newton step from a nearby fit.

Each run of nearby targets has one exact fit, at its middle. The other targets take

    b = (X'WX)⁻¹ X'Wz,

with that fit's working weights and working response z, under their own kernels. The Gaussian sums
and solvers compute b without listing a neighbour. A target whose step is long, or whose neighbours
carry little information, is fitted exactly. The closest published method is the one-step local
quasi-likelihood estimator of Fan and Chen (1999).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Detail, Estimates, Neighborhoods
from gwselect._engine.linear import in_data_units, solve
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._estimators.stabilised_refit import Solver, with_stabilised_refit
from gwselect._estimators.steps import fit_pilot
from gwselect._space.geometry import LEAF
from gwselect._space.records import Products

_WIDEST_RUN = 0.7  # Its diagonal, in radii: about a sixteenth of a neighbourhood.
_MAX_STEP = 0.2  # The root mean square change in the neighbours' linear predictors.
_MAX_OWN_STEP = 0.2  # The change in the target's own linear predictor.
_MIN_INFORMATION = 6.0  # Working weight per column. With less, the likelihood is too skewed.


def solve_block(fit: Solver, around: Neighborhoods, degree: int, detail: Detail) -> Estimates:
    """Apply `fit` to a block: in one step where that is allowed, and stabilised if it diverges."""
    solver = partial(with_stabilised_refit, fit)
    approximate = not (around.sample.family.is_linear or degree)
    if not (approximate and isinstance(around, KernelNeighborhoods) and around.approximate):
        return solver(around, detail)
    # Without an intercept the sums would not hold the total weight, by which steps are judged.
    if not (around.sample.intercept and (run := _run_length(around))):
        return solver(around, detail)
    coefs, usable = _middle_fits(around, run)
    if not usable.any():
        return solver(around, detail)
    working, inexact = around.working_products(run, coefs)
    own = np.arange(len(inexact)) // run
    with np.errstate(invalid="ignore", over="ignore"):  # An outlier's mean can overflow.
        trusted = ~inexact & usable[own] & _trusted(around, working, coefs[own])
    if trusted.all():
        return solver(replace(around, working=working), detail)
    if not trusted.any():
        return solver(around, detail)
    # Solve the whole block by its sums, with a trusted target as a placeholder for each of the
    # others; then overwrite those with exact fits.
    sources = np.where(trusted, np.arange(len(trusted)), trusted.argmax())
    estimates = solver(replace(around, working=working).take(sources), detail)
    estimates.put(~trusted, solver(around.take(~trusted), detail))
    return estimates


def _run_length(around: KernelNeighborhoods) -> int:
    """Return the largest node of the targets' tree that is typically small beside the radius."""
    points, longest, run = around.targets.points, 0, LEAF
    while run <= len(points):
        starts = np.arange(0, len(points), run)
        sides = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        if np.median(np.linalg.norm(sides, axis=1) / around.radius[starts]) > _WIDEST_RUN:
            break
        longest, run = run, 2 * run
    return longest


def middles_of(points: Floats, run_of: Indices) -> Indices:
    """Return the point that is nearest to the centre of each run."""
    sizes = np.bincount(run_of)
    starts = np.cumsum(sizes) - sizes
    centres = np.add.reduceat(points, starts) / sizes[:, None]
    return np.lexsort([((points - centres[run_of]) ** 2).sum(axis=1), run_of])[starts]


def _middle_fits(around: KernelNeighborhoods, run: int) -> tuple[Floats, Mask]:
    """Return the coefficients at each run's middle, and whether a step from there may do."""
    middles = around.take(middles_of(around.targets.points, np.arange(len(around.radius)) // run))
    pilot = fit_pilot(middles, 0, Detail.INFLUENCE)
    blank, glms = np.zeros(pilot.estimable.shape, bool), pilot.glms
    coefs = in_data_units(pilot.coef, pilot.centre, middles.targets, blank)[0]
    assert glms is not None
    # The others of a run have about the information of its middle.
    hopeless = glms.information[:, 0, 0] < _MIN_INFORMATION * pilot.squares.rank / 2
    return coefs, glms.converged & ~(hopeless | glms.stabilised | glms.diverged | pilot.too_few)


def _trusted(around: KernelNeighborhoods, working: Products, coefs: Floats) -> Mask:
    """Mark the targets whose step is short, and whose neighbours carry enough information."""
    x = around.targets.x
    fit = solve(working, np.ones(x.shape, bool), x)
    step = fit.coef - coefs
    step[:, 0] += working.centre[:, -1] - np.einsum("tj,tj->t", coefs, working.centre[:, :-1])
    length = np.einsum("tj,tjm,tm->t", step, working.gram[:, :-1, :-1], step)
    total = working.gram[:, 0, 0]
    # It is the target's own mean that is scored, and its x may be far from its neighbours'.
    own = np.einsum("tj,tj->t", step, x - working.centre[:, :-1])
    short = (length < _MAX_STEP**2 * total) & (np.abs(own) < _MAX_OWN_STEP)
    return short & (total > _MIN_INFORMATION * fit.rank)
