"""A multiscale fit's settings and state, as a saved fit holds them.

The names of the entries are part of the format, whatever becomes of the fields that they hold.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._arrays import Array, Floats, Mask
from gwselect._engine import Bandwidth, Design, Layout
from gwselect._engine.search import checked_bandwidth
from gwselect._errors import check_choice
from gwselect._files.archive import Archive, State
from gwselect._multiscale.additive import model as additive
from gwselect._multiscale.additive.curves import GONE
from gwselect._multiscale.backfitting.search import Classic
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.scaling import Scaling, Term
from gwselect._multiscale.smoothing import Bandwidths, Smoothing
from gwselect._multiscale.splines import Spline

METHODS: dict[bool, type[Smoothing]] = {True: additive.Pooled, False: Classic}  # By `pooling`.
_ENTRIES = {"smoothness": "term_smoothness", "log_interaction": "term_drift"}
_FIRST_COMPONENTS = ("fixed", "space", "time")  # Those of a file that lists none.
_ROUNDING = 1e-6  # By which a search may overstep its bounds.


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
    if smoothing.domain.canonical:
        model["design"] = _pack_design(smoothing.domain, arrays)
    return {"model": model, "version": max(versions.values(), default=1)}, arrays


def _pack_design(domain: Domain, arrays: dict[str, Array]) -> dict[str, Any]:
    """Describe the standardised design and the curves' bases; their numbers go among `arrays`."""
    scaling = domain.scaling
    arrays |= {"design_centre": scaling.centre, "design_scale": scaling.scale}
    arrays |= {"design_mixed": scaling.mixed, "design_mixing": scaling.mixing}
    for number, spline in enumerate(domain.splines):
        arrays |= {f"spline_{number}_knots": spline.knots, f"spline_{number}_values": spline.values}
    for number, each in enumerate(domain.random):
        arrays[f"random_{number}_positions"] = each.positions
    return {
        "terms": [(t.name, t.columns.tolist(), t.margins.tolist()) for t in domain.terms],
        "splines": [(s.name, s.column, s.cyclic) for s in domain.splines],
    }


def _domain(archive: Archive, design: Design, template: Bandwidth, held: Mask) -> Domain:
    sample, p = design.sample, design.sample.p
    if (stored := archive.document["model"].get("design")) is None:
        return Domain.of(sample, template, held)
    terms = [Term(str(n), np.array(c, int), np.array(m, int)) for n, c, m in stored["terms"]]
    mixed = archive.array("design_mixed", (None,), np.int64)
    centre, scale = (archive.finite(f"design_{name}", (p,)) for name in ("centre", "scale"))
    scaling = Scaling(centre, scale, mixed, archive.finite("design_mixing", mixed.shape * 2))
    others = np.concatenate([mixed, *(term.margins for term in terms)])
    listed = sorted(j for term in terms for j in term.columns)
    if listed != list(range(p)) or not (scale.all() and np.isin(others, listed).all()):
        raise ValueError("the standardised design is impossible")

    splines = []
    for number, (name, column, cyclic) in enumerate(stored["splines"]):
        knots = archive.finite(f"spline_{number}_knots", (None,))
        values = archive.finite(f"spline_{number}_values", (len(knots), None))
        if len(knots) < 2 or (np.diff(knots) <= 0).any():
            raise ValueError("the knots of a curve are impossible")
        splines.append(Spline(str(name), int(column), bool(cyclic), knots, values))
    domain = replace(Domain.of(sample, template, held, terms), scaling=scaling, terms=terms)
    domain, random = domain.with_penalised([], design.observations.penalised), []
    for number, each in enumerate(domain.random):
        positions = archive.array(f"random_{number}_positions", (each.size,), np.int64)
        if (np.sort(positions) != range(each.size)).any():
            raise ValueError("the levels of a random effect are impossible")
        random.append(replace(each, positions=positions))
    return replace(domain, splines=splines, random=random)


def _hyperparameters(archive: Archive, start: Smoothing) -> dict[str, Floats]:
    found = {name: archive.finite(_entry(name), each.shape) for name, each in start.others.items()}
    for name, values in found.items():
        low, high = additive.hyperparameters_of(start.domain)[name].bounds
        within = (low - _ROUNDING <= values) & (values <= high + _ROUNDING)
        if not (within | ((values == GONE) & (name == "log_curve"))).all():
            raise ValueError(f"the array {_entry(name)} holds impossible values")
    return found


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
    domain = replace(_domain(archive, design, template, given == np.inf), components=names)
    start = method.starting(domain, Bandwidths(bw, time_bw), (low, high))
    smoothing = replace(
        start,
        bw=bw,
        others=_hyperparameters(archive, start),
        path=tuple(archive.array("search_path", (None, p))),
        converged=bool(model["settled"]),
    )
    weight, shrinkage = float(model["unit"]), float(model["pull"])
    if not (0 < weight < np.inf and 0 <= shrinkage < 1):
        raise ValueError("a weight is impossible")
    selected = design.saved_rows(archive, "local_selected", p, dtype=bool)
    eta, grouped = design.saved_rows(archive, "local_around"), sample.space.groups is not None
    if not np.isfinite(eta).all():
        raise ValueError("the linear predictor is impossible")
    state = FitState(sample, smoothing, selected, eta, weight, shrinkage)
    held_out = design.saved_rows(archive, "local_errors") if grouped else None
    return settings, replace(state, held_out=held_out, past_only=sample.space.past_only)
