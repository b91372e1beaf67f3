"""Feeds a block's listed neighbourhoods to the compiled GLM solvers."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.neighborhoods import Neighborhoods
from gwselect._engine.records import Detail, Sample
from gwselect._families import FAMILIES
from gwselect._solvers.glm_path import tuned_glms
from gwselect._solvers.irls import Data, fit_glms


class Fits(NamedTuple):
    """Unpenalised fits; the last three are empty unless their detail was asked for."""

    used: Array
    coef: Array
    centre: Array
    stabilised: Array
    converged: Array
    pearson: Array
    information: Array
    score_variance: Array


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


def fit(
    around: Neighborhoods,
    used: Array,
    detail: Detail,
    start: Array | None = None,
    pilot: Fits | None = None,
) -> Fits:
    """Fit the `used` columns; a refit starts from `start`, and is stabilised if its pilot was."""
    total, p = used.shape
    informed = total if detail else 0
    fits = Fits(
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
        fits.coef[:, : start.shape[1]] = start * used[:, : start.shape[1]]
    data = _data(around.sample)
    for part, rows in around.batches():
        outputs = (values[part] for values in fits[1:])
        fit_glms(data, rows, around.frames[part], fits.used[part], start is not None, *outputs)
    fits.coef[~fits.converged] = 0
    return fits


def tune(
    around: Neighborhoods,
    pilot: Fits,
    penalties: Array,
    l1_ratio: float,
    dispersion: Array,
    mass: Array,
    tuning: int,
    trace: Array | None = None,
) -> tuple[Array, Array]:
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
