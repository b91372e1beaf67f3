"""Each model's own part of a saved fit. Rows are stored in the user's order, not the engine's."""

import os
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gwselect._arrays import Array
from gwselect._bayes.sampler import Draws, check_rows
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.local import LocalModel, Smoother
from gwselect._engine.records import STATUSES, Estimates
from gwselect._engine.runner import Workers
from gwselect._engine.search import Search
from gwselect._errors import check_choice
from gwselect._files.archive import Archive, write_archive
from gwselect._fitting.calibration import Solved
from gwselect._fitting.design import Design
from gwselect._fitting.options import BandwidthOptions
from gwselect._fitting.sampling import Sampled
from gwselect._models.calibrated import Calibrated
from gwselect._models.mixed import Mixed
from gwselect._models.ridge import Ridge
from gwselect._models.selection import Selection
from gwselect._models.wheeler_lasso import WheelerLasso
from gwselect._output.saved_design import pack_design

# These names are part of the format, whatever becomes of the records that they come from.
_MODELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "selection": (Selection, ("l1_ratio", "tuning", "free", "refit", "degree")),
    "ridge": (Ridge, ("ridge", "deviations", "means")),
    "wheeler_lasso": (WheelerLasso, ("l1_ratio", "free", "refit", "deviations", "strength")),
}
_PER_TERM = {"shrunk": float, "unshrunk": float, "selected": bool, "variance": float}
_PER_ROW = {
    "status": np.int8,
    **dict.fromkeys(("eta_shrunk", "eta_unshrunk", "eta_variance", "radius", "mass"), float),
    **dict.fromkeys(("penalty", "df", "sigma2", "influence"), float),
}


def save_solved(solved: Solved, path: str | os.PathLike[str]) -> None:
    document, arrays = pack_design(solved.design)
    calibrated, search = solved.calibrated, solved.search
    kind = next(name for name, (model, _) in _MODELS.items() if type(calibrated.model) is model)
    document |= {
        "kind": kind,
        "call": solved.call,
        "model": {name: getattr(calibrated.model, name) for name in _MODELS[kind][1]},
        "bandwidth": asdict(solved.bandwidth),
        "search": search
        and {name: getattr(search, name) for name in ("criterion", "low", "high", "sites")},
    }
    if search is not None:
        arrays |= {"search_candidates": search.candidates, "search_scores": search.scores}
    per_row = {f"local_{name}": getattr(solved.estimates, name) for name in _PER_TERM | _PER_ROW}
    per_row |= {"oracle": solved.sites.terms, "fraction": solved.sites.fraction}
    if isinstance(calibrated, Mixed):
        arrays |= {"mixed_constant": calibrated.constant, "mixed_coef": calibrated.coef}
        per_row |= {"mixed_working": calibrated.working, "mixed_response": calibrated.response}
    by_place = solved.design.layout.by_place
    arrays |= {name: by_place(values, 0) for name, values in per_row.items() if values is not None}
    write_archive(path, document, arrays, solved.design.observations.source)


def _local_model(document: dict[str, Any]) -> LocalModel:
    kind, names = _MODELS[document["kind"]]
    stored = {name: document["model"][name] for name in names}
    model = kind(**{name: tuple(v) if isinstance(v, list) else v for name, v in stored.items()})
    check_choice("degree", model.degree, (0, 1))
    return model


def restore_solved(archive: Archive, design: Design) -> Solved:
    document, n, p = archive.document, design.sample.n, design.sample.p

    def per_row(name: str, columns: tuple[int, ...] = (), dtype: Any = float) -> Array:
        return archive.array(name, (n, *columns), dtype)[design.layout.rows]

    stored = {name: per_row(f"local_{name}", (p,), kind) for name, kind in _PER_TERM.items()}
    stored |= {name: per_row(f"local_{name}", (), kind) for name, kind in _PER_ROW.items()}
    estimates = Estimates(**stored)
    if not (np.isin(estimates.status, range(len(STATUSES))) & (estimates.radius > 0)).all():
        raise ValueError("a status or a radius is impossible")
    bandwidth = Bandwidth(*(document["bandwidth"][name] for name in ("value", "kind", "kernel")))
    BandwidthOptions.checked(
        n, float(bandwidth.value), bandwidth.kind, bandwidth.kernel, None, None
    )
    smoother, model = Smoother(design.sample, bandwidth), _local_model(document)
    calibrated = Calibrated(smoother, model)
    if archive.has("mixed_constant"):
        constant = archive.array("mixed_constant", (p,), bool)
        if constant.all():
            raise ValueError("no term varies")
        count = (int(constant.sum()),)
        rest = (
            archive.finite("mixed_coef", count),
            per_row("mixed_working"),
            per_row("mixed_response", count),
        )
        calibrated = Mixed(smoother, model, constant, *rest)
    sites = replace(
        design.sample.sites(),
        radius=estimates.radius,
        terms=per_row("oracle", (p,), bool) if archive.has("oracle") else None,
        fraction=per_row("fraction") if archive.has("fraction") else None,
    )
    search = None
    if (searched := document["search"]) is not None:
        candidates = archive.finite("search_candidates", (None,))
        scores = archive.array("search_scores", candidates.shape)
        bounds = float(searched["low"]), float(searched["high"])
        search = Search(
            str(searched["criterion"]), candidates, scores, *bounds, int(searched["sites"])
        )
    return Solved(str(document["call"]), design, calibrated, sites, estimates, search, Workers())


def save_sampled(sampled: Sampled, path: str | os.PathLike[str]) -> None:
    document, arrays = pack_design(sampled.design)
    document |= {"kind": "svcp", "call": sampled.call, "warmup": sampled.warmup}
    names = ("mean", "T_root", "phi", "tau2", "acceptance")
    arrays |= {f"draws_{name}": getattr(sampled.draws, name) for name in names}
    arrays["draws_surfaces"] = sampled.surfaces[:, :, np.argsort(sampled.design.layout.rows)]
    write_archive(path, document, arrays, sampled.design.observations.source)


def restore_sampled(archive: Archive, design: Design) -> Sampled:
    n, p = design.sample.n, design.sample.p
    check_rows(n)
    phi = archive.finite("draws_phi", (None, None), above=0)
    draws = Draws(
        archive.finite("draws_mean", (*phi.shape, p)),
        archive.finite("draws_T_root", (*phi.shape, p, p)),
        phi,
        archive.finite("draws_tau2", phi.shape, above=0),
        archive.array("draws_acceptance", (len(phi), 2)),
    )
    surfaces = archive.finite("draws_surfaces", (*phi.shape, n, p)).take(design.layout.rows, axis=2)
    document = archive.document
    return Sampled(
        str(document["call"]), design, draws, surfaces, int(document["warmup"]), Workers()
    )
