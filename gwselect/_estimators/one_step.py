"""A search's short cut for wide local GLMs: one step of Newton's method from a nearby fit.

Each run of targets has one exact fit, at its middle. About that fit the likelihood is nearly a
weighted sum of squares, which the Gaussian sums and solvers handle without listing a neighbour.
A target whose step is long, or whose neighbours say little, is fitted exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Detail, Estimates, Neighborhoods
from gwselect._engine.linear import in_data_units, solve
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._estimators.steps import fit_pilot
from gwselect._space.geometry import LEAF
from gwselect._space.records import Products

_WIDEST_RUN = 0.7  # Its diagonal, in radii: about a sixteenth of a neighbourhood.
_LONGEST_STEP = 0.2  # The root mean square change in the neighbours' linear predictors.
_LONGEST_OWN_STEP = 0.2
_LEAST_INFORMATION = 6.0  # Working weight per term. With less, the likelihood is too skewed.

Solver = Callable[[Neighborhoods, Detail], Estimates]


def in_one_step(solver: Solver, around: Neighborhoods, degree: int, detail: Detail) -> Estimates:
    """Return what `solver` does, or nearly that if the neighbourhoods may be rough."""
    if (
        not (isinstance(around, KernelNeighborhoods) and around.rough)
        or around.sample.family.is_linear
        or degree
    ):
        return solver(around, detail)
    # Without an intercept the sums would not hold the total weight, by which steps are judged.
    if not (around.sample.intercept and (run := _run_length(around))):
        return solver(around, detail)
    coefs, usable = _middle_fits(around, run)
    working, doubtful = around.working_products(run, coefs)
    own = np.arange(len(doubtful)) // run
    with np.errstate(invalid="ignore", over="ignore"):  # An outlier's mean can overflow.
        near = ~doubtful & usable[own] & _trusted(around, working, coefs[own])
    if near.all():
        return solver(replace(around, working=working), detail)
    if not near.any():
        return solver(around, detail)
    # The places of the exact fits are first filled by a target whose sums are sound.
    stand_ins = np.where(near, np.arange(len(near)), near.argmax())
    estimates = solver(replace(around, working=working).take(stand_ins), detail)
    estimates.put(~near, solver(around.take(~near), detail))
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


def _middle_fits(around: KernelNeighborhoods, run: int) -> tuple[Floats, Mask]:
    """Return each run's coefficients, and whether they are an ordinary maximum."""
    points = around.targets.points
    starts, own = np.arange(0, len(points), run), np.arange(len(points)) // run
    centres = np.add.reduceat(points, starts) / np.bincount(own)[:, None]
    middles = around.take(np.lexsort([((points - centres[own]) ** 2).sum(axis=1), own])[starts])
    pilot = fit_pilot(middles, 0, Detail.ESTIMATES)
    blank, glms = np.zeros(pilot.estimable.shape, bool), pilot.glms
    coefs = in_data_units(pilot.coef, pilot.centre, middles.targets, blank)[0]
    assert glms is not None
    return coefs, glms.converged & ~(glms.stabilised | glms.runaway | pilot.too_few)


def _trusted(around: KernelNeighborhoods, working: Products, coefs: Floats) -> Mask:
    x = around.targets.x
    fit = solve(working, np.ones(x.shape, bool), x)
    step = fit.coef - coefs
    step[:, 0] += working.centre[:, -1] - np.einsum("tj,tj->t", coefs, working.centre[:, :-1])
    length = np.einsum("tj,tjm,tm->t", step, working.gram[:, :-1, :-1], step)
    total = working.gram[:, 0, 0]
    # It is the target's own mean that is scored, and its x may be far from its neighbours'.
    own = np.einsum("tj,tj->t", step, x - working.centre[:, :-1])
    short = (length < _LONGEST_STEP**2 * total) & (np.abs(own) < _LONGEST_OWN_STEP)
    return short & (total > _LEAST_INFORMATION * fit.rank)
