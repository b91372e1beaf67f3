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
from gwselect._multiscale.additive import model as additive
from gwselect._multiscale.backfitting.search import Classic
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import Bandwidths, Smoothing

METHODS: dict[bool, type[Smoothing]] = {True: additive.Pooled, False: Classic}  # By `pooling`.
_ENTRIES = {"smoothness": "term_smoothness", "log_interaction": "term_drift"}
_FIRST_COMPONENTS = ("fixed", "space", "time")  # Those of a file that lists none.


def _entry(hyperparameter: str) -> str:
    return _ENTRIES.get(hyperparameter, f"hyperparameter_{hyperparameter}")


def pack(settings: Settings, state: FitState, layout: Layout) -> State:
    smoothing, template = state.smoothing, state.smoothing.domain.template
    model: dict[str, Any] = {"kind": template.kind, "kernel": template.kernel}
    model |= {"pooling": settings.method is METHODS[True], "tuning": settings.tuning}
    model["components"] = list(versions := smoothing.saved_components())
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
    return {"model": model, "version": max(versions.values(), default=1)}, arrays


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

    names = tuple(model.get("components") or _FIRST_COMPONENTS)
    if unknown := set(names) - {component.name for component in additive.COMPONENTS}:
        raise ValueError(f"there is no component {unknown.pop()!r}")
    domain = replace(Domain.of(sample, template), components=names)
    start = method.starting(domain, Bandwidths(bw, time_bw), (low, high))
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
