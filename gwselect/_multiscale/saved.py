"""A multiscale fit's settings and stage, as a saved fit holds them."""

from dataclasses import replace

import numpy as np

from gwselect._engine import Design, Layout
from gwselect._engine.search import checked_bandwidth
from gwselect._errors import check_choice
from gwselect._files.archive import Archive, State
from gwselect._multiscale.classic import Classic
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.pooled import Pooled
from gwselect._multiscale.smoothing import Scales, Smoothing, Terrain
from gwselect._multiscale.stage import Stage

SMOOTHERS: dict[bool, type[Smoothing]] = {True: Pooled, False: Classic}  # By `pooling`.


def pack(settings: Settings, stage: Stage, layout: Layout) -> State:
    smoothing, like = stage.smoothing, stage.smoothing.terrain.like
    model = {
        "pooling": settings.smoother is SMOOTHERS[True],
        "kind": like.kind,
        "kernel": like.kernel,
        "tuning": settings.tuning,
        "settled": smoothing.settled,
        "unit": stage.unit,
        "pull": stage.pull,
    }
    arrays = {
        **{f"term_{name}": values for name, values in smoothing.state().items()},
        "term_given": settings.given.bw,
        "term_kept": settings.kept,
        "search_bounds": np.array(settings.bounds, float),
        "search_path": np.reshape(smoothing.path, (-1, len(smoothing.bw))),
        "local_selected": layout.by_place(stage.selected, 0),
        "local_around": layout.by_place(stage.around, 0),
    }
    if smoothing.terrain.period:
        arrays["term_given_span"] = settings.given.span
    if stage.errors is not None:
        arrays["local_errors"] = layout.by_place(stage.errors, 0)
    return {"model": model}, arrays


def unpack(archive: Archive, design: Design) -> tuple[Settings, Stage]:
    model, sample, p = archive.document["model"], design.sample, design.sample.p
    check_choice("tuning", model["tuning"], (None, "aic", "bic"))
    like = checked_bandwidth(sample.n, None, model["kind"], model["kernel"], None, None).bandwidth
    low, high = archive.finite("search_bounds", (2,), 0)
    given, bw = archive.array("term_given", (p,)), archive.array("term_bw", (p,))
    for value in (*bw[bw != np.inf], *given[np.isfinite(given)]):
        checked_bandwidth(sample.n, value, like.kind, like.kernel, None, None)
    if like.kind == "neighbors":
        checked_bandwidth(sample.n, None, like.kind, like.kernel, (low, high), None)
    given_span, span = np.full((2, p), np.inf)
    if sample.space.times is not None:
        given_span, span = archive.array("term_given_span", (p,)), archive.array("term_span", (p,))
        if not (span > 0).all() or (given_span <= 0).any():
            raise ValueError("a bandwidth in time is impossible")
    settings = Settings(
        SMOOTHERS[model["pooling"]],
        Scales(given, given_span),
        (low, high),
        model["tuning"],
        archive.array("term_kept", (p,), bool),
    )
    start = settings.smoother.starting(Terrain.of(sample, like), Scales(bw, span), (low, high))
    own = {
        name: archive.finite(f"term_{name}", (p,))
        for name in start.state()
        if name not in Scales._fields
    }
    path = tuple(archive.array("search_path", (None, p)))
    smoothing = replace(start, bw=bw, path=path, settled=bool(model["settled"]), **own)  # type: ignore[arg-type]
    unit, pull = float(model["unit"]), float(model["pull"])
    if not (0 < unit < np.inf and 0 <= pull < 1):
        raise ValueError("a weight is impossible")
    selected = design.saved_rows(archive, "local_selected", p, dtype=bool)
    around = design.saved_rows(archive, "local_around")
    stage = Stage(sample, settings.scaling(sample), smoothing, selected, around, unit, pull)
    if sample.space.groups is not None:
        stage = replace(stage, errors=design.saved_rows(archive, "local_errors"))
    return settings, replace(stage, past_only=sample.space.past_only)
