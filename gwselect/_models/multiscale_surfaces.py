"""A multiscale fit's coefficients at some places, in the data's units and with their status."""

from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Design, Runner, Smoother, Status, Targets
from gwselect._engine.bandwidth import kth_distance
from gwselect._engine.dense import dense_if_small
from gwselect._engine.search import scoring_targets
from gwselect._models.kernel import Surfaces
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.pirls import Fitted
from gwselect._multiscale.smoothing import SPACE, Evaluator, Solution
from gwselect._space.kernels import KERNELS

_RADII = 512  # Places at which a column's median radius is measured.


def fitted_fields(fitted: Fitted, design: Design, runner: Runner) -> dict[str, Any]:
    """Return the fields of a model that a solved fit decides."""
    state, solution, converged = fitted
    targets = state.sample.targets()
    own = surfaces_at(state, None, state.system(runner).own, solution, runner)
    if state.shrinkage or not converged:
        status = Status.STABILIZED if converged else Status.NOT_CONVERGED
        np.maximum(own.status, status, out=own.status, casting="unsafe")
    return {
        "design": replace(design, sample=state.sample),  # Its family has the estimated shape.
        "fit_state": state,
        "surfaces": own,
        "linear_predictor": np.where(state.too_early(targets), np.nan, state.predictor(solution)),
        "known_solution": solution,
    }


def surfaces_at(
    state: FitState,
    targets: Targets | None,
    evaluator: Evaluator,
    solution: Solution,
    runner: Runner,
) -> Surfaces:
    """None stands for the observations."""
    where = state.sample.targets() if targets is None else targets
    selected, columns, matrix = state.selected_at(targets), evaluator.columns, state.scaling.matrix
    local = np.concatenate([coef[:, :, 0] for _, coef in evaluator.blocks(solution)])
    local = np.where(state.varying[columns], local, local[0])  # A constant is so to the last digit.
    coef = np.tile(matrix @ (evaluator.constants(solution)[:, 0] * selected[0]), (len(where), 1))
    for j in np.flatnonzero(matrix[:, columns].any(axis=1)):
        used = np.flatnonzero(matrix[j, columns])
        coef[:, j] += np.sum(
            local[:, used] * selected[:, columns[used]] * matrix[j, columns[used]], axis=1
        )
    coef += 0.0  # No −0.0.
    aliased = state.smoother.aliased(state.working, where, runner)
    status = np.where(aliased.any(axis=1), np.int8(Status.ALIASED), np.int8(Status.OK))
    alone = out_of_reach(state, where, 2 if targets is None else 1)
    aliased[alone], status[alone] = True, Status.TOO_FEW_NEIGHBORS
    coef[aliased], selected[aliased] = np.nan, False
    return Surfaces(targets, coef, coef, selected, status)


def out_of_reach(state: FitState, targets: Targets, k: int) -> Mask:
    """Mark the targets with too little past, or their k-th row beyond a distance bandwidth."""
    template, points, space = state.smoothing.domain.template, targets.points, state.sample.space
    if template.kind != "distance":
        return state.too_early(targets)
    reach = state.smoothing.needed_within * KERNELS[template.kernel].reach
    parts = (points[start : start + 4096] for start in range(0, len(points), 4096))
    distances = np.concatenate([kth_distance(space, part, k, False) for part in parts])
    return (distances >= reach) | state.too_early(targets)


def median_radii(state: FitState, bandwidths: Floats, runner: Runner) -> Floats:
    """Return each column's median radius, up to the width of the map, which a constant has."""
    sample, domain = state.sample, state.smoothing.domain
    targets = scoring_targets(sample.targets(), _RADII)
    radii, in_space = np.full(sample.p, np.inf), state.smoothing.varies[SPACE]
    for value in set(bandwidths[in_space]):
        own = Smoother(domain.sample, dense_if_small(domain.bandwidth(value), sample)).radii(
            targets, runner
        )
        radii[in_space & (bandwidths == value)] = np.median(own)
    return np.minimum(radii, sample.space.diameter)
