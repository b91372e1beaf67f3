"""What a saved multiscale fit holds beyond its settings: the estimates, and their traces."""

from typing import Any

import numpy as np

from gwselect._engine import Design
from gwselect._files.archive import Archive, State
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._models.saved import statuses
from gwselect._multiscale import saved
from gwselect._multiscale.additive.estimate import Estimate
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.variances import Variances


def pack(
    model: KernelModel,
    settings: Settings,
    state: FitState,
    variances: Variances,
    estimate: Estimate | None,
) -> State:
    layout = model.design.layout
    document, arrays = saved.pack(settings, state, layout)
    by_row = {"coef": model.coef, "status": model.own.status, "eta": model.eta}
    if not state.smoothing.domain.canonical:  # The classic model, and formats 2 and 3, need these.
        by_row |= {"noise": variances.sampling, "bias": variances.bias}
    for name, values in by_row.items():
        arrays[f"local_{name}"] = layout.by_place(values, 0)
    document["model"]["other_edf"] = variances.other_edf
    if estimate is not None:
        described, numbers = estimate.state()
        document, arrays = document | described, arrays | numbers
    return document, arrays | {"traces": variances.edf}


def unpack(archive: Archive, design: Design) -> dict[str, Any]:
    """Return the model's fields."""
    (settings, state), p = saved.unpack(archive, design), design.sample.p
    canonical = state.smoothing.domain.canonical
    coef = design.saved_rows(archive, "local_coef", p)
    sampling, bias = (
        coef[:, :0] if canonical else design.saved_rows(archive, name, p)
        for name in ("local_noise", "local_bias")
    )
    status = statuses(archive, "local_status", design)
    edf = archive.finite("traces", (p,)), float(archive.document["model"].get("other_edf", 0))
    if (sampling < 0).any() or (bias < 0).any():
        raise ValueError("a variance is negative")
    return {
        "known_estimate": Estimate.restored(archive, state) if canonical else None,
        "settings": settings,
        "fit_state": state,
        "surfaces": Surfaces(None, coef, coef, state.selected & ~np.isnan(coef), status),
        "linear_predictor": design.saved_rows(archive, "local_eta"),
        # The covariance serves the selection alone, and is not saved.
        "known_variances": Variances(*edf, sampling, bias, np.full((2, p, p), np.nan)),
    }
