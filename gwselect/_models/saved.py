"""A bandwidth, its search and the local estimates, as a saved fit holds them."""

from typing import Any

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.design import Design, Layout
from gwselect._engine.records import Estimates, Status
from gwselect._engine.search import Search, checked_bandwidth
from gwselect._files.archive import Archive, State

# These names are part of the format, whatever becomes of the records that they come from.
_PER_TERM = {"shrunk": float, "unshrunk": float, "selected": bool, "variance": float}
_PER_ROW = {
    "status": np.int8,
    **dict.fromkeys(("eta_shrunk", "eta_unshrunk", "eta_variance", "radius", "mass"), float),
    **dict.fromkeys(("penalty", "df", "sigma2", "influence"), float),
}


def estimate_arrays(estimates: Estimates, layout: Layout) -> dict[str, Array]:
    arrays = estimates.arrays()
    return {f"local_{name}": layout.by_place(arrays[name], 0) for name in _PER_TERM | _PER_ROW}


def read_estimates(archive: Archive, design: Design) -> Estimates:
    stored = {
        name: design.saved_rows(archive, f"local_{name}", *shape, dtype=dtype)
        for names, shape in ((_PER_TERM, [design.sample.p]), (_PER_ROW, []))
        for name, dtype in names.items()
    }
    if not (np.isin(stored["status"], list(Status)) & (stored["radius"] > 0)).all():
        raise ValueError("a status or a radius is impossible")
    return Estimates(**stored)


def read_bandwidth(archive: Archive, design: Design) -> Bandwidth:
    value, kind, kernel = (
        archive.document["bandwidth"][key] for key in ("value", "kind", "kernel")
    )
    return checked_bandwidth(design.sample.n, float(value), kind, kernel, None, None)[0]


def search_state(search: Search | None, criterion: str) -> State:
    if search is None:
        return {"search": None}, {}
    about = {"criterion": criterion, "low": search.low, "high": search.high, "sites": search.scored}
    return {"search": about}, {
        "search_candidates": search.candidates,
        "search_scores": search.scores,
    }


def read_search(archive: Archive) -> dict[str, Any]:
    """Return the search and its criterion by name, or nothing if the bandwidth was given."""
    if (about := archive.document["search"]) is None:
        return {}
    candidates = archive.finite("search_candidates", (None,))
    scores = archive.array("search_scores", candidates.shape)
    search = Search(
        candidates, scores, float(about["low"]), float(about["high"]), int(about["sites"])
    )
    return {"search": search, "criterion": str(about["criterion"])}
