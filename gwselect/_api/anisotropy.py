"""The `anisotropy` keyword: checks it, and stretches a design's map as it asks."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gwselect._api.pooled_terms import splines_of
from gwselect._arrays import Floats
from gwselect._engine import Design, Workers
from gwselect._errors import is_finite
from gwselect._inference.anisotropy import control
from gwselect._inference.anisotropy.estimate import estimate_anisotropy
from gwselect._models.global_model import GlobalModel
from gwselect._space.stretch import MAX_RATIO, Anisotropy


def checked_anisotropy(value: Any, distances: Any) -> Anisotropy | bool:
    """Return the anisotropy that was given, or else whether to estimate one."""
    if value is None or value is False:
        return False
    if distances is not None:
        raise ValueError(
            "anisotropy cannot be combined with distances, because it changes how distance is "
            "computed from the coordinates. Leave one of them out."
        )
    if value is True:
        return True
    listed = isinstance(value, Sequence | np.ndarray | pd.Series) and not isinstance(value, bytes)
    pair = list(value) if listed and getattr(value, "ndim", 1) == 1 and len(value) == 2 else []
    if not pair or not all(map(_is_number, pair)):
        raise ValueError(
            "anisotropy must be True, False, or two finite numbers (angle, ratio) such as "
            f"(40, 2.5); got {value!r:.80}."
        )
    angle, ratio = pair
    if not 1 <= ratio <= MAX_RATIO:
        raise ValueError(
            "anisotropy is (angle, ratio), and the ratio is the long axis over the short one, from "
            f"1 to {MAX_RATIO:,.0f}; got {float(ratio):g}."
        )
    return Anisotropy.of(angle, ratio)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and is_finite(value)


def with_anisotropy(
    design: Design, anisotropy: Anisotropy | bool, workers: Workers, curves: Any
) -> Design:
    if isinstance(anisotropy, Anisotropy):
        return design.stretched(anisotropy, estimated=False)
    if not anisotropy:
        return design
    with workers.runner() as runner:
        model = GlobalModel.of(design.sample, runner)
    found = estimate_anisotropy(model.sample, model.eta, _curved_columns(design, curves))
    return design.stretched(found, estimated=True)


def _curved_columns(design: Design, curves: Any) -> Floats | None:
    """Return each curve's smoothest functions, lest a curved effect look like anisotropy."""
    if not (splines := splines_of(design, curves)):
        return None
    count = min(control.CURVE_COLUMNS, design.sample.n // (control.ROWS_PER_COLUMN * len(splines)))
    bases = (spline.at(design.sample) for spline in splines)
    return np.hstack([b @ np.linalg.eigh(b.T @ b)[1][:, ::-1][:, :count] for b in bases])
