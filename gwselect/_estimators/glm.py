"""Feeds a block's listed neighbourhoods to the compiled GLM solvers."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask, sliced
from gwselect._engine import Detail, Neighborhoods
from gwselect._solvers.glm_path import tuned_glms
from gwselect._solvers.irls import GLMs, fit_glms
from gwselect._solvers.tuning import Tuned, Tuner


class Start(NamedTuple):
    """Where a refit begins. It is stabilised if that fit was."""

    coef: Floats
    stabilised: Mask
    converged: Mask

    @classmethod
    def of(cls, glms: GLMs) -> "Start":
        return cls(glms.coef, glms.stabilised, glms.converged)


def fit_glm(
    around: Neighborhoods,
    used: Mask,
    detail: Detail,
    start: Start | None = None,
    rough: bool = False,
) -> GLMs:
    """Fit the `used` columns. A `rough` fit takes a step less, and is right to three digits."""
    assert around.sample.family.has_local_solver
    total, p = used.shape
    informed = total if detail else 0
    glms = GLMs(
        np.array(used),
        np.zeros((total, p)),
        np.zeros((total, p + 1)),
        np.zeros(total, bool) if start is None else start.stabilised.copy(),
        np.ones(total, bool) if start is None else start.converged.copy(),
        np.zeros(total, bool),
        np.zeros(informed if around.sample.family.has_dispersion else 0),
        np.zeros((informed, p + 1, p + 1)),
        np.zeros((total if detail == Detail.VARIANCES else 0, p + 1, p + 1)),
    )
    if start is not None:
        width = start.coef.shape[1]  # It may lack the gradients.
        glms.coef[:, :width] = start.coef * used[:, :width]
    data = around.sample.data
    for part, rows in around.batches():
        fit_glms(data, rows, around.frames[part], start is not None, rough, sliced(glms, part))
    glms.coef[~glms.converged] = 0
    return glms


def tune_glm(
    around: Neighborhoods, pilot: GLMs, tuner: Tuner, trace: Floats | None = None
) -> Tuned:
    out = Tuned(np.zeros(pilot.coef.shape), np.zeros(len(pilot.coef)))
    trace = np.empty((0, 0)) if trace is None else trace
    for part, rows in around.batches():
        records = (sliced(record, part) for record in (pilot, tuner, out))
        tuned_glms(around.sample.data, rows, around.frames[part], *records, trace)
    return out
