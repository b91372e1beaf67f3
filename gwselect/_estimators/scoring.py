"""A global model of the beta or t family, which the compiled solvers lack, by Fisher scoring.

Each step is b += (X'CX)⁻¹ X'u, for the rows' scores u and their information C. The steps are taken
in an orthonormal basis of the design, so that the predictors' units and origins cost no digits.
"""

import numpy as np
from scipy.linalg import solve_triangular

from gwselect._arrays import Floats
from gwselect._engine import Sample
from gwselect._engine.design import estimable_columns

_MOST_STEPS, _LAST_STEP, _LONGEST_STEP = 500, 1e-8, 2.0  # The last two are in the link's unit.


def fitted_by_scoring(sample: Sample, with_shape: bool = False) -> tuple[Floats, Floats, Sample]:
    """Return the coefficients, the linear predictor, and the sample with its family.

    `with_shape` estimates the family's parameters too, before each step. The start is least squares
    on the link scale.
    """
    start = sample.linear(sample.x, sample.family.link(sample.y) - sample.offset)
    used = estimable_columns(start)
    centre = np.average(sample.x[:, used], axis=0, weights=sample.weights) * sample.intercept
    centre[0] = 0
    x, roots = sample.x[:, used] - centre, np.sqrt(sample.weights)
    triangle = np.linalg.qr(roots[:, None] * x, mode="r")
    basis = solve_triangular(triangle, x.T, trans="T").T

    position = basis.T @ (sample.weights * start.y)
    eta = basis @ position + sample.offset
    for _ in range(_MOST_STEPS):
        if with_shape and sample.family.estimates_parameters:
            sample = sample.with_estimated_shape(eta)
        family, unit = sample.family, sample.family.link_unit(sample.weights)
        information = sample.weights * family.information(eta)
        score = basis.T @ (information * sample.working_residuals(eta))
        if (curvature := family.curvature(sample.y, sample.weights, eta)) is not None:
            information = information * curvature
        step = np.linalg.lstsq(basis.T @ (information[:, None] * basis), score)[0]
        length = np.abs((basis @ step)[sample.weights > 0]).max()
        # With a curvature of its own, a family's steps are safe at any length.
        position += step / (max(length / _LONGEST_STEP, 1) if curvature is None else 1)
        eta = basis @ position + sample.offset
        if length < max(_LAST_STEP * unit, 1e-14 * np.abs(eta).max()):
            break
    coef = np.full(sample.p, np.nan)
    coef[used] = solve_triangular(triangle, position)
    coef[0] -= centre @ coef[used]
    return coef, eta, sample
