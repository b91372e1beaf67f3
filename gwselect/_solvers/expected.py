"""The compiled functions that Python calls, so that they can be compiled before they are needed.

Each comes with arguments of the types that it takes. Helpers take a list from its end, so the
slowest to compile, and the last to be used, stand there.
"""

import numpy as np

from gwselect._compile.helpers import Call
from gwselect._families.base import GLMForm
from gwselect._solvers import (
    elastic_net,
    glm_path,
    group_glm_path,
    group_path,
    irls,
    lars,
    least_squares,
    tuning,
    working,
)
from gwselect._solvers import multiresolution as passes
from gwselect._solvers.group_lasso import Groups
from gwselect._solvers.tuning import Tuned, Tuner
from gwselect._space import cell_sums, grouped, kernels, nearest, neighbours, restricted, rows, sums
from gwselect._space.records import Data, Products, Rows, Windows

_vector, _matrix, _cube = (np.zeros((2,) * axes) for axes in (1, 2, 3))
_counts, _flags, _marks = np.zeros(2, np.int64), np.zeros(2, bool), np.zeros((2, 2), bool)
_kernel, _by_axis = kernels.KERNELS["bisquare"], np.asfortranarray(_matrix)
_data = Data(
    _by_axis, _matrix, False, _matrix, _vector, _vector, _vector, True, GLMForm(0, 1.0, 1.0)
)
_windows, _rows = Windows(_matrix, _vector, _kernel, False), Rows.empty(2, 2)
_products = Products(_cube, _matrix, _vector, _counts, _vector)
_squares = least_squares.LeastSquares(_marks, _matrix, _counts, _vector, _vector, _cube)
_glms = irls.GLMs(_marks, _matrix, _matrix, _flags, _flags, _flags, _vector, _cube, _cube)
_tuning = Tuner(_matrix, 1.0, _vector, _vector, 0), Tuned(_matrix, _vector)
_stencil = passes.Interpolation(np.zeros((2, 2), np.uint32), _matrix)
_tree = passes.Tree(_stencil, 0, 0)
_factor = passes.Factor(_tree, _matrix, _matrix, _cube)
_rule = restricted.Restriction(_vector, _matrix, _vector, _vector, 1.0, 1.0, _counts, _counts)
_pairs, _keys = np.zeros((2, 2), np.int64), np.zeros(2, np.uint64)
_proxies = cell_sums.Proxies(_matrix, _vector, _pairs, _pairs, _cube, _cube, _vector)
_by_group = (
    Groups(_counts, _marks),
    group_path.GroupTuner(_cube, _marks, _marks, _vector, _vector, 0),
    group_path.TunedGroups(_matrix, _vector, _marks, _vector),
    _matrix,
)

_LEAST_SQUARES: Call = least_squares.least_squares, (_cube, _matrix, _matrix, _squares)
_SUMS: Call = sums.weighted_sums, (_data, _windows, 0, _matrix, _vector, _matrix)
_LISTED_SUMS: Call = rows.listed_sums, (_data, _rows, 1.0, _cube, _products)
_LISTING: Call = rows.list_neighbours, (_data, _windows, 0, _rows)
_CENTRING: Call = sums.centre_sums, (_matrix, True, _products, _flags)
_RADII: Call = nearest.kth_chords, (_by_axis, _matrix, _matrix, 0, _vector)
_LOCAL = [_LEAST_SQUARES, _RADII, _CENTRING, _LISTING, _LISTED_SUMS, _SUMS]
_LASSO: Call = lars.tuned_lasso, (_cube, _matrix, *_tuning)
_GLM: Call = irls.fit_glms, (_data, _rows, _cube, False, False, _glms)
_GLM_PATH: Call = glm_path.tuned_glms, (_data, _rows, _cube, _glms, *_tuning, _matrix)
_FIELDS: list[Call] = [
    (kernels.weigh, (_vector, 1.0, _kernel, False, 0, False)),
    (passes.make_linear, (_matrix, _vector, _matrix, 1.0, _stencil)),
    (passes.lump, (_stencil, _matrix, _vector, _cube, _cube)),
    (passes.eliminate, (_factor, _matrix, _cube)),
    (passes.add_transposed, (_stencil, _matrix, _vector, _matrix, _cube, _cube)),
    (passes.ascend, (_tree, _matrix, _cube, _cube)),
    (passes.solve_up, (_factor, _cube, _cube, _cube, _matrix, _cube)),
    (passes.solve_down, (_factor, _matrix, _cube, _cube, _cube)),
    (passes.descend, (_tree, _matrix, _cube, _cube, _cube)),
    (passes.add_product, (_stencil, _matrix, _cube, _matrix, _cube)),
    (passes.conjugate_step, (1.0, 0, *[_vector] * 4)),
    (passes.add_interpolated, (_stencil, _counts, _cube, _cube, _cube)),
]
_OTHERS: list[Call] = [
    (least_squares.uncentre, (_matrix, _matrix, _matrix, _marks, _matrix, _vector)),
    (least_squares.excess_rss, (_matrix, _vector, _vector)),
    (tuning.complexity, (1.0, 1.0, 0)),
    (tuning.grid_penalty, (1.0, 0)),
    (lars.lasso_knots, (_cube, _matrix, _cube, _matrix, _counts)),
    (lars.interpolate, (_matrix, _cube, _matrix, _cube)),
    (elastic_net.lambda_max, (_matrix, _vector, _vector)),
    (elastic_net.solve_elastic_net, (_matrix, _vector, 1.0, 1.0, _vector, _matrix, _counts)),
    (elastic_net.tuned_elastic_net, (_cube, _matrix, _cube, *_tuning)),
    (passes.invert, (_matrix,)),
    (passes.add, (_vector, 1.0, _vector)),
    (passes.add_row_products, (_matrix, _cube, _matrix)),
    (passes.make_bumps, (_matrix, _pairs, _vector, _matrix, _vector)),
    (neighbours.sort_candidates, (*[_matrix] * 3, _vector, _pairs, _matrix, _pairs, _flags)),
    (rows.leave_out_runs, (_by_axis, _matrix, _counts, _rows)),
    (rows.resample, (_rows, _counts, _keys, _rows)),
    (rows.apply_directions, (_data, _rows, _cube, _cube, _matrix)),
    (rows.power_sums, (_rows, _vector, _matrix, _matrix)),
    (grouped.group_sizes, (_rows, _counts, _vector)),
    (grouped.resample_groups, (_rows, _counts, _counts, _keys, _rows)),
    (grouped.listed_scores, (_data, _rows, _cube, _counts, _vector, _cube, _vector)),
    (working.working_rows, (_data, _matrix, 1.0, _vector, False)),
    (cell_sums.cell_sums, (_data, _proxies, _windows, 0, 1.0, 1.0, False, _matrix)),
    (
        restricted.list_given,
        (_counts, _counts, _rows.neighbours, _vector, _counts, _windows, _rule, 0, _rows),
    ),
    (restricted.list_restricted, (_data, _windows, _rule, 0, _rows)),
    (restricted.restricted_sums, (_data, _windows, _rule, 0, _vector, _matrix, _vector)),
    (group_path.tuned_group_lasso, _by_group),
    (group_glm_path.tuned_group_glms, (_data, _rows, _cube, _glms, *_by_group)),
]
ALL: list[Call] = [*_LOCAL, _LASSO, *_FIELDS, *_OTHERS, _GLM_PATH, _GLM]


def of_local_fits(linear: bool, selects: bool) -> list[Call]:
    return [*[_LASSO] * selects, *_LOCAL] if linear else [*_LOCAL, _GLM, *[_GLM_PATH] * selects]


def of_pooled_fits(linear: bool) -> list[Call]:
    """Helpers come to the first one last, since only the summary needs it."""
    return [_LISTED_SUMS, _LEAST_SQUARES, *[_GLM] * (not linear), *_FIELDS]
