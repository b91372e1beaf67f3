"""Feeds a block's listed neighbourhoods to the compiled GLM solvers."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Sample
from gwselect._families import FAMILIES
from gwselect._solvers.glm_path import tuned_glms
from gwselect._solvers.irls import Data, fit_glms


class GLMs(NamedTuple):
    """Unpenalised fits; the last three are empty unless their detail was asked for."""

    used: Mask
    coef: Floats
    centre: Floats
    stabilised: Mask
    converged: Mask
    pearson: Floats
    information: Floats
    score_variance: Floats


def _data(sample: Sample) -> Data:
    return Data(
        sample.space.points,
        sample.columns,
        sample.weights,
        sample.offset,
        sample.baseline,
        sample.intercept,
        FAMILIES.index(sample.family.name),
        float(sample.family.theta),
    )


def fit_glm(
    around: Neighborhoods,
    used: Mask,
    detail: Detail,
    start: Floats | None = None,
    pilot: GLMs | None = None,
) -> GLMs:
    """Fit the `used` columns; a refit starts from `start`, and is stabilised if its pilot was."""
    total, p = used.shape
    informed = total if detail else 0
    glms = GLMs(
        np.array(used),
        np.zeros((total, p)),
        np.zeros((total, p + 1)),
        np.zeros(total, bool) if pilot is None else pilot.stabilised.copy(),
        np.ones(total, bool) if pilot is None else pilot.converged.copy(),
        np.zeros(informed if around.sample.family.quasi else 0),
        np.zeros((informed, p + 1, p + 1)),
        np.zeros((total if detail == Detail.VARIANCES else 0, p + 1, p + 1)),
    )
    if start is not None:
        glms.coef[:, : start.shape[1]] = start * used[:, : start.shape[1]]
    data = _data(around.sample)
    for part, rows in around.batches():
        outputs = (values[part] for values in glms[1:])
        fit_glms(data, rows, around.frames[part], glms.used[part], start is not None, *outputs)
    glms.coef[~glms.converged] = 0
    return glms


def tune_glm(
    around: Neighborhoods,
    pilot: GLMs,
    penalties: Floats,
    l1_ratio: float,
    dispersion: Floats,
    mass: Floats,
    tuning: int,
    trace: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the tuned coefficients and their λ."""
    coef, chosen = np.zeros(penalties.shape), np.zeros(len(penalties))
    data = _data(around.sample)
    for part, rows in around.batches():
        tuned_glms(
            data, rows, around.frames[part], pilot.coef[part], pilot.stabilised[part],
            penalties[part], l1_ratio, dispersion[part], mass[part], tuning, coef[part],
            chosen[part], np.empty((0, 0)) if trace is None else trace,
        )  # fmt: skip
    return coef, chosen
