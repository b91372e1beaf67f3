"""Finds what went wrong in a fit, and where. A finding becomes a warning, or a summary's note."""

from typing import Any

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._data.no_data import suspect_values
from gwselect._engine import (
    Bandwidth,
    Design,
    Estimates,
    Layout,
    Sample,
    Status,
    Targets,
)
from gwselect._engine.neighborhoods.share_radius import WIDEST_SHARE
from gwselect._engine.outliers import remote_rows
from gwselect._engine.search import Search, SearchOptions
from gwselect._engine.time_search import forecastable
from gwselect._errors import (
    AliasedTermWarning,
    ConvergenceWarning,
    SparseNeighborhoodWarning,
    listing,
)
from gwselect._findings import Finding, counted, listed

IMPLAUSIBLE = 5  # A mean, over the highest response.
GLOBAL_IS_ENOUGH = "a global model is enough, with the same coefficients everywhere"
_MISSING_COORDINATES = "(0, 0) often stands for missing coordinates. If it does, make them NaN."
_REMOTE = (
    "Check their coordinates. Even if those are right, estimates at such an isolated location "
    "are unreliable."
)


def check_any_fitted(
    design: Design, estimates: Estimates, bandwidth: Bandwidth, degree: int
) -> None:
    if (estimates.status == Status.TOO_FEW_NEIGHBORS).all():
        once = ", as each group counts as one neighbour" * (design.sample.space.groups is not None)
        once = " and their gradients" * degree + once
        raise ValueError(
            f"At bw={bandwidth.value:g} no location has enough neighbours for {design.sample.p} "
            f"coefficients{once}. Use a wider bandwidth, or fewer terms."
        )


def remote_places(design: Design) -> list[Finding]:
    """Name the places that lie far from all the others."""
    rows = np.sort(design.layout.rows[remote_rows(design.sample)])
    places, found = design.layout.places, []
    if not len(rows):
        return []
    at_origin = ~places.coords[rows].any(axis=1)
    # A coordinate that looks like a no-data code has been reported as one.
    coded = np.any([np.isin(axis[rows], suspect_values(axis)) for axis in places.coords.T], axis=0)
    for kind, own, advice in (
        ("no_data", rows[at_origin], _MISSING_COORDINATES),
        ("remote_place", rows[~at_origin & ~coded], _REMOTE),
    ):
        firsts = own[np.sort(np.unique(places.coords[own], axis=0, return_index=True)[1])]
        labelled = zip(places.index[firsts].tolist(), places.coords[firsts], strict=True)
        named = listing([f"({x:.8g}, {y:.8g}) in row {label!r}" for label, (x, y) in labelled], 3)
        text = f"{{count}} rows lie far from all the others, at {named}."
        marked = np.isin(design.layout.rows, own)
        found += counted(kind, marked, text, advice, SparseNeighborhoodWarning)
    return found


def isolated_place(search: Search | None, options: SearchOptions) -> list[Finding]:
    """Find whether the most isolated place kept a distance bandwidth from going lower."""
    if search is None or options.bandwidth.kind != "distance":
        return []
    if not search.at_feasible_bound or search.best == (options.bounds or (0,))[0]:
        return []
    text = (
        "The search stopped at the smallest distance that leaves the most isolated location "
        "enough neighbours, so the bandwidth may be too wide elsewhere."
    )
    advice = 'Try bw_type="neighbors", which adapts to uneven spacing.'
    return [Finding("isolated_place", text, advice, SparseNeighborhoodWarning)]


def local_aliasing(design: Design, targets: Targets, estimates: Estimates) -> list[Finding]:
    aliased, advice = np.isnan(estimates.unshrunk) & estimates.fitted[:, None], ""
    text = (
        "At {count} locations a column of the model matrix is constant or aliased among the "
        "neighbours. These coefficients cannot be estimated there, and are NaN: "
        "{columns}."
    )
    # A row's own level is among its neighbours, so it is aliased only if none has the reference.
    own = aliased & aliased[:, :1] & (targets.x != 0)
    factors = design.sample.factors if own.any() else []
    if any(len(each.levels) > 1 and own[:, each.levels].any() for each in factors):
        advice = (
            "Where no neighbour has a factor's reference level, no level can be compared with "
            "it. Use relevel() to make a widespread level the reference, name the factor in "
            "constant=, or use multiscale_gwr."
        )
    names = design.layout.estimable_names
    return counted("locally_aliased", aliased, text, advice, AliasedTermWarning, names=names)


def borrowed_effects(borrowed: Mask) -> list[Finding]:
    text = (
        "{count} new rows have a factor level or a predictor's value whose effect cannot be "
        "estimated locally, because its column is constant or aliased among their neighbours. "
        "Their predictions use the global model's estimate of it, which is one for the whole map."
    )
    return counted("borrowed_effect", borrowed, text, "", AliasedTermWarning)


def dominant_groups(lacking: Mask) -> list[Finding]:
    text = (
        "At {count} locations one group has nearly all the weight, so the clustered standard "
        "errors are NaN."
    )
    advice = "Use a wider bandwidth."
    return counted("one_group", lacking, text, advice, SparseNeighborhoodWarning)


def failed_fits(sample: Sample, status: Indices, bandwidth: Bandwidth) -> list[Finding]:
    """Find the locations without a model, and those whose model had to be stabilised."""
    space, see = sample.space, "See local['status']."
    remedy = 'Use bw_type="neighbors", or a' if bandwidth.kind == "distance" else "Use a"
    remedy += " wider bandwidth" + ", in space or in time" * bool(bandwidth.time_bw < np.inf)
    remedy += "; each group counts as one neighbour" * (space.groups is not None)
    remedy += "; with past_only, the earliest rows have few rows before them" * space.past_only
    if space.distances is not None:
        remedy += "; check that the given distances list enough neighbours for them"
    too_few = Status.TOO_FEW_NEIGHBORS, "have too few neighbours for a model, and get NaN"
    stabilised = Status.STABILIZED, sample.family.stabilised_note
    diverged = Status.NOT_CONVERGED, "did not converge, and get NaN"
    return [
        *_with_status(status, *too_few, f"{remedy}.", SparseNeighborhoodWarning),
        *_with_status(status, *stabilised, see, ConvergenceWarning),
        *_with_status(status, *diverged, see, ConvergenceWarning),
    ]


def _with_status(status: Indices, code: Status, text: str, *more: Any) -> list[Finding]:
    return counted(code.name.lower(), status == code, f"{{count}} locations {text}.", *more)


def status_findings(design: Design, estimates: Estimates, held_out: Floats) -> list[Finding]:
    """The same for a summary, whose tables leave those locations out."""
    status, found = estimates.status, global_aliasing(design.layout)
    for code, text in {
        Status.ALIASED: "have a NaN coefficient, as a column is constant or aliased nearby",
        Status.STABILIZED: design.sample.family.stabilised_note,
        Status.NOT_CONVERGED: "did not converge, and are left out above",
        Status.TOO_FEW_NEIGHBORS: "have too few neighbours for a model, and are left out above",
    }.items():
        found += _with_status(status, code, text)
    if count := int(np.sum(np.isnan(held_out) & estimates.fitted & forecastable(design.sample))):
        text = (
            f"The cross-validated errors omit {count:,} locations, at which no model can be "
            "fitted once their own rows are left out."
        )
        found.append(Finding("not_validated", text, count=count))
    return found


def implausible_means(sample: Sample, targets: Targets, eta: Floats) -> list[Finding]:
    """A log link turns a modest extrapolation into a mean like none that was observed."""
    if not sample.family.link.exponential:
        return []
    positive = sample.y > 0
    highest = np.max(np.log(sample.y[positive]) - sample.offset[positive])
    what = "count" if sample.family.is_count else "response"
    text = f"{{count}} predicted means are over {IMPLAUSIBLE} times the highest {what} or rate"
    marked = eta - targets.offset > highest + np.log(IMPLAUSIBLE)
    advice = "The data cannot support them; check their predictors."
    return counted("implausible_means", marked, f"{text} that was observed.", advice)


def loss_name(sample: Sample) -> str:
    return "error" if sample.family.constant_variance else "deviance"


def global_is_no_worse(sample: Sample) -> str:
    return f"The global model's cross-validated {loss_name(sample)} is no higher than this fit's"


def search_findings(
    sample: Sample, bandwidth: Bandwidth, search: Search | None, global_wins: bool
) -> list[Finding]:
    n, given, found = sample.n, sample.space.distances, {}
    widest = {"neighbors": n, "share": WIDEST_SHARE, "distance": sample.space.diameter}
    whole = bandwidth.value >= widest[bandwidth.kind] * (1 - 1e-9)
    at_top = search is not None and search.best >= search.high * (1 - 1e-9)
    overruled = search is not None and search.best != search.lowest
    if search is not None and overruled:
        found["wider_bandwidth"] = (
            f"A bandwidth of {search.lowest:,.6g} scored lower (better) in the search, but by no "
            "more than expected by chance, so the wider one was taken. See plot_search()."
        )
    upper = "The bandwidth is at its upper bound"
    if at_top and given is not None and given.counts.min() < n:
        found["upper_bound"] = (
            f"{upper}. If the given distances listed more neighbours, a wider one might be chosen."
        )
    elif at_top and not overruled and whole and bandwidth.time_bw < np.inf:
        found["time_only"] = f"{upper}, the whole map: the coefficients vary in time alone."
    elif at_top and not overruled and whole:
        found["global_model"] = f"{upper}, the whole map: {GLOBAL_IS_ENOUGH}."
    elif at_top and not whole:
        text = "The bandwidth is at the upper bound of bw_range; a wider one may score better."
        found["upper_bound"] = text
    elif global_wins:
        verdict = GLOBAL_IS_ENOUGH if search else "try another bandwidth"
        found["global_model"] = f"{global_is_no_worse(sample)}: {verdict}."
    if search is not None and search.at_feasible_bound and not at_top:
        text = "The bandwidth is at the lower bound of the search, or the smallest that is feasible"
        found["lower_bound"] = f"{text}."
    if search is not None and search.scored < n:
        found["search_sample"] = (
            f"To save time, the search scored each bandwidth at a sample of {search.scored:,} "
            "locations spread over the map, with all rows as neighbours; search_sample=None "
            "scores every location."
        )
    return list(map(Finding, found, found.values()))


def global_aliasing(layout: Layout) -> list[Finding]:
    text = (
        "Aliased over the whole map: {columns}. Such a column is a linear combination of the "
        "others, so its coefficient is NaN."
    )
    return listed("aliased", ~layout.estimable, layout.column_names, text)


def split_terms(names: list[str]) -> list[Finding]:
    text = (
        "The columns of {columns} are selected one by one, so the maps depend on their coding, "
        "such as a factor's reference level."
    )
    advice, columns = 'penalty="group" selects whole terms.', dict.fromkeys(names, 0)
    return [Finding("split_terms", text, advice, columns=columns)] if names else []


def widened_kernels(widened: Mask) -> list[Finding]:
    text = (
        "{count} locations lie so far from their neighbours that their bandwidth had to be "
        "widened; see local['bandwidth']."
    )
    return counted("widened", widened, text)
