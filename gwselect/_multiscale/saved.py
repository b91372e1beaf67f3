"""A multiscale fit's settings and state, as a saved fit holds them.

The names of the entries are part of the format, whatever becomes of the fields that they hold.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._engine import Design, Layout
from gwselect._engine.search import checked_bandwidth
from gwselect._errors import check_choice
from gwselect._files.archive import Archive, State
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.backfitting.search import Classic
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import Bandwidths, Smoothing

METHODS: dict[bool, type[Smoothing]] = {True: Pooled, False: Classic}  # By `pooling`.


def _entry(hyperparameter: str) -> str:
    return "term_drift" if hyperparameter == "log_interaction" else f"term_{hyperparameter}"


def pack(settings: Settings, state: FitState, layout: Layout) -> State:
    smoothing, template = state.smoothing, state.smoothing.domain.template
    model: dict[str, Any] = {"kind": template.kind, "kernel": template.kernel}
    model |= {"pooling": settings.method is Pooled, "tuning": settings.tuning}
    model["hyperparameters"] = list(smoothing.others)
    model |= {"settled": smoothing.converged, "unit": state.mean_weight, "pull": state.shrinkage}
    arrays = {
        **{_entry(name): values for name, values in smoothing.others.items()},
        "term_bw": smoothing.bw,
        "term_given": settings.given.bw,
        "term_kept": settings.kept,
        "search_bounds": np.array(settings.bounds, float),
        "search_path": np.reshape(smoothing.path, (-1, len(smoothing.bw))),
        "local_selected": layout.by_place(state.selected, 0),
        "local_around": layout.by_place(state.eta, 0),
    }
    if smoothing.domain.period:
        arrays |= {"term_span": smoothing.time_bw, "term_given_span": settings.given.time_bw}
    if state.held_out is not None:
        arrays["local_errors"] = layout.by_place(state.held_out, 0)
    return {"model": model}, arrays


def unpack(archive: Archive, design: Design) -> tuple[Settings, FitState]:
    model, sample, p = archive.document["model"], design.sample, design.sample.p
    check_choice("tuning", model["tuning"], (None, "aic", "bic"))
    kind, kernel = model["kind"], model["kernel"]
    low, high = archive.finite("search_bounds", (2,), 0)
    counts = (low, high) if kind == "neighbors" else None
    template = checked_bandwidth(sample.n, None, kind, kernel, counts, None).bandwidth
    given, bw = archive.array("term_given", (p,)), archive.array("term_bw", (p,))
    for value in (*bw[bw != np.inf], *given[np.isfinite(given)]):
        checked_bandwidth(sample.n, value, kind, kernel, None, None)
    in_time, time_bw = np.full((2, p), np.inf)
    if sample.space.times is not None:
        in_time, time_bw = (archive.array(name, (p,)) for name in ("term_given_span", "term_span"))
        if not (time_bw > 0).all() or (in_time <= 0).any():
            raise ValueError("a bandwidth in time is impossible")
    method, kept = METHODS[model["pooling"]], archive.array("term_kept", (p,), bool)
    settings = Settings(method, Bandwidths(given, in_time), (low, high), model["tuning"], kept)

    start = method.starting(Domain.of(sample, template), Bandwidths(bw, time_bw), (low, high))
    if unknown := set(model.get("hyperparameters", ())) - set(start.others):
        raise ValueError(f"no component has the hyperparameter {unknown.pop()!r}")
    others = {name: archive.finite(_entry(name), each.shape) for name, each in start.others.items()}
    path = tuple(archive.array("search_path", (None, p)))
    smoothing = replace(start, bw=bw, others=others, path=path, converged=bool(model["settled"]))
    weight, shrinkage = float(model["unit"]), float(model["pull"])
    if not (0 < weight < np.inf and 0 <= shrinkage < 1):
        raise ValueError("a weight is impossible")
    selected = design.saved_rows(archive, "local_selected", p, dtype=bool)
    eta, grouped = design.saved_rows(archive, "local_around"), sample.space.groups is not None
    state = FitState(sample, settings.scaling(sample), smoothing, selected, eta, weight, shrinkage)
    held_out = design.saved_rows(archive, "local_errors") if grouped else None
    return settings, replace(state, held_out=held_out, past_only=sample.space.past_only)
