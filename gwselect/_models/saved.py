"""A bandwidth, its search and the local estimates, as a saved fit holds them."""

from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._arrays import Array, Floats, Indices
from gwselect._engine import Bandwidth, Design, Estimates, Layout, Status
from gwselect._engine.records import Robust
from gwselect._engine.search import Search, checked_bandwidth
from gwselect._engine.time_search import TimeSearch
from gwselect._errors import check_number
from gwselect._families import Family, restored_family
from gwselect._files.archive import Archive, State

# These names are part of the format, whatever becomes of the records that they come from.
_PER_TERM = {"shrunk": float, "unshrunk": float, "selected": bool, "variance": float}
_PER_ROW = {
    "status": np.int8,
    **dict.fromkeys(("eta_shrunk", "eta_unshrunk", "eta_variance", "radius", "mass"), float),
    **dict.fromkeys(("penalty", "df", "sigma2", "influence"), float),
}


def pack_estimates(estimates: Estimates, layout: Layout) -> dict[str, Array]:
    arrays = estimates.arrays()
    return {f"local_{name}": layout.by_place(arrays[name], 0) for name in _PER_TERM | _PER_ROW}


def pack_search(
    bandwidth: Bandwidth, search: Search | None, in_time: TimeSearch | None, criterion: str
) -> State:
    kernel = {"value": bandwidth.value, "kind": bandwidth.kind, "kernel": bandwidth.kernel}
    kernel |= {"time": bandwidth.time_bw} if bandwidth.time_bw < np.inf else {}
    document: dict[str, Any] = {"bandwidth": kernel, "search": None}
    arrays: dict[str, Array] = {}
    if search is not None:
        extent = {"low": search.low, "high": search.high, "sites": search.scored}
        document["search"] = {"criterion": criterion, **extent}
        arrays |= {"search_candidates": search.candidates, "search_scores": search.scores}
    if in_time is not None:
        document["time_search"] = {"criterion": criterion}
        arrays["search_pairs"] = np.array([in_time.values, in_time.time_bws, in_time.scores])
    return document, arrays


def unpack_fit(archive: Archive, design: Design) -> dict[str, Any]:
    """Return the estimates, the bandwidth and any search, as the fields of a model."""
    local = {
        name: design.saved_rows(archive, f"local_{name}", *shape, dtype=dtype)
        for names, shape in ((_PER_TERM, [design.sample.p]), (_PER_ROW, []))
        for name, dtype in names.items()
    }
    if not (np.isin(local["status"], list(Status)) & (local["radius"] > 0)).all():
        raise ValueError("a status or a radius is impossible")
    stored, about = archive.document["bandwidth"], archive.document["search"]
    given = float(stored["value"]), stored["kind"], stored["kernel"], None, None
    bandwidth = checked_bandwidth(design.sample.n, *given).bandwidth
    if "time" in stored:
        if design.layout.places.clock is None:
            raise ValueError("it has a bandwidth in time, but no times")
        bandwidth = replace(bandwidth, time_bw=check_number("bw_time", stored["time"]))
    fields = {"found": Estimates(**local), "radius": local["radius"], "bandwidth": bandwidth}
    if about is not None:
        candidates = archive.finite("search_candidates", (None,))
        scores = archive.array("search_scores", candidates.shape)
        extent = float(about["low"]), float(about["high"]), int(about["sites"]), bandwidth.value
        fields |= {"search": Search(candidates, scores, *extent), "criterion": about["criterion"]}
    if "time_search" in archive.document:
        fields["time_search"] = TimeSearch(*archive.array("search_pairs", (3, None)))
        fields["criterion"] = archive.document["time_search"]["criterion"]
    return fields


def with_robustness(archive: Archive, design: Design) -> Design:
    """Give the rows their saved robustness weights, if their family has any."""
    if design.sample.family.has_local_solver:
        return design
    robust = robustness(archive, "local_robust", design)
    return replace(design, sample=replace(design.sample, robust=robust))


def statuses(archive: Archive, name: str, design: Design) -> Indices:
    status = design.saved_rows(archive, name, dtype=np.int8)
    if not np.isin(status, list(Status)).all():
        raise ValueError("a status is impossible")
    return status


def robustness(archive: Archive, name: str, design: Design) -> Robust:
    weights, response = design.saved_rows(archive, name, 2).T.copy()
    if not ((weights > 0) & np.isfinite(weights + response)).all():
        raise ValueError("a row's weight is impossible")
    return Robust(weights, response)


def origin_times(archive: Archive, design: Design) -> Floats:
    """Return the origins of `past_only`, of which each has rows and the last has them all."""
    times, space = archive.finite("origins", (None,)), design.sample.space
    ordered = space.past_only and (np.diff(times) > 0).all()
    if not (ordered and space.instants[0] <= times[0] and space.instants[-1] <= times[-1]):
        raise ValueError("the origins are impossible")
    return times


def origin_family(archive: Archive, design: Design) -> Family:
    """Return the fit's family with the shape that it had at an origin, given that one's part."""
    family = restored_family(archive.document["family"])
    if family.restarted() != design.sample.family.restarted():
        raise ValueError("an origin has another family")
    return family
