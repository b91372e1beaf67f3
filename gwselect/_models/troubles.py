"""What went wrong in a fit, and where: as warnings at once, and as notes in the summary."""

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._description import number
from gwselect._engine import Bandwidth, Design, Estimates, Layout, Sample, Status, Targets
from gwselect._engine.criteria import least_loss
from gwselect._engine.search import Search, SearchOptions
from gwselect._engine.share import WIDEST_SHARE
from gwselect._engine.strays import has_place_off_the_map
from gwselect._engine.time_search import forecastable
from gwselect._errors import (
    AliasedTermWarning,
    ConvergenceWarning,
    GWSelectWarning,
    SparseNeighborhoodWarning,
    listing,
    warn,
)

_WILD = 5  # A mean, over the highest count.
# One row dominates with this share of the error; among few rows, with so many rows' worth of it.
_DOMINANT, _DOMINANT_ROWS = 0.25, 25
_TROUBLES = {
    Status.ALIASED: "lose a term that is constant or aliased among their neighbours",
    Status.NOT_CONVERGED: "did not converge, and are left out above",
    Status.TOO_FEW_NEIGHBORS: "have too few neighbours for a model, and are left out above",
}


def _stabilised(sample: Sample) -> str:
    if sample.family.name == "negbin":
        return (
            "have one-sided outcomes, or means that ran far above their counts, so their fits "
            "were stabilised"
        )
    return (
        "have separated or one-sided outcomes, so their fits were stabilised and their "
        "coefficients show a direction only"
    )


def check_fit(design: Design, estimates: Estimates, bandwidth: Bandwidth) -> None:
    """Refuse a fit without any local model, and warn of lesser troubles."""
    if (estimates.status == Status.TOO_FEW_NEIGHBORS).all():
        once = ", as each group counts once" * (design.sample.space.groups is not None)
        raise ValueError(
            f"At bw={bandwidth.value:g} no location has enough neighbours for "
            f"{design.sample.p} terms{once}. Use a wider bandwidth, or fewer terms."
        )
    warn_of_lost_terms(design, design.sample.targets(), estimates)
    warn_of_statuses(design.sample, estimates, bandwidth)


def warn_if_held_up(sample: Sample, search: Search | None, options: SearchOptions) -> None:
    if search is None or options.bandwidth.kind != "distance":
        return
    if search.held_up and search.best != (options.bounds or (0,))[0]:
        cause = "The search stopped at the smallest distance that the most isolated location allows"
    elif options.bounds is None and has_place_off_the_map(sample):
        cause = (
            "The most isolated location lies so far from the others that the search could try no "
            f"distance below {search.low:.3g}"
        )
    else:
        return
    warn(f'{cause}. bw_type="neighbors" adapts to uneven spacing.', SparseNeighborhoodWarning)


def counted_terms(layout: Layout, marked: Mask) -> str:
    """List the terms that are marked anywhere, each with its number of locations."""
    counts = zip(layout.estimable_terms, marked.sum(axis=0), strict=True)
    return listing(f"{term} ({count:,})" for term, count in counts if count)


def warn_of_lost_terms(design: Design, targets: Targets, estimates: Estimates) -> None:
    lost = np.isnan(estimates.unshrunk) & estimates.fitted[:, None]
    if not lost.any():
        return
    message = (
        f"At {lost.any(axis=1).sum():,} of {len(lost):,} locations a term is constant or aliased "
        "among the neighbours. It is NaN there, as is any term that absorbs it: "
        f"{counted_terms(design.layout, lost)}."
    )
    # A row's own level is among its neighbours, so it is lost only if the reference is.
    own = lost & lost[:, :1] & (targets.x != 0)
    if any(len(each.levels) > 1 and own[:, each.levels].any() for each in design.sample.factors):
        message += (
            " Where no neighbour has a factor's reference level, no level can be compared with "
            "it. relevel() to a widespread level, pass the factor as constant=, or use "
            "multiscale_gwr."
        )
    warn(message, AliasedTermWarning)


def warn_of_borrowing(borrowed: Mask) -> None:
    if borrowed.any():
        warn(
            f"{borrowed.sum():,} of {len(borrowed):,} new rows have a level or a value of a term "
            "that is constant or aliased among their neighbours. Its effect on their predictions "
            "is the global model's.",
            AliasedTermWarning,
        )


def warn_of_lone_groups(lacking: Mask) -> None:
    if lacking.any():
        warn(
            f"At {lacking.any(axis=1).sum():,} of {len(lacking):,} locations one group has nearly "
            "all the weight, so the clustered errors are NaN. Use a wider bandwidth.",
            SparseNeighborhoodWarning,
        )


def warn_of_statuses(sample: Sample, estimates: Estimates, bandwidth: Bandwidth) -> None:
    """Give one warning, with a count, for each kind of trouble."""
    counts, total = np.bincount(estimates.status, minlength=len(Status)), len(estimates.status)
    if lacking := counts[Status.TOO_FEW_NEIGHBORS]:
        remedy = 'Use bw_type="neighbors", or a' if bandwidth.kind == "distance" else "Use a"
        remedy += " wider bandwidth" + ", in space or in time" * bool(bandwidth.span < np.inf)
        space = sample.space
        remedy += "; each group counts once" * (space.groups is not None)
        remedy += "; the earliest rows have little past" * space.past_only
        remedy += "; see that they have enough within reach" * (space.distances is not None)
        warn(
            f"{lacking:,} of {total:,} locations have too few neighbours for a model, "
            f"and get NaN. {remedy}.",
            SparseNeighborhoodWarning,
        )
    troubles = {
        Status.STABILIZED: _stabilised(sample),
        Status.NOT_CONVERGED: "did not converge, and get NaN",
    }
    said = [
        f"{counts[s]:,} of {total:,} locations {text}" for s, text in troubles.items() if counts[s]
    ]
    if said:
        warn(f"{'; '.join(said)}. See local['status'].", ConvergenceWarning)


def warn_of_wild_means(sample: Sample, targets: Targets, eta: Floats) -> None:
    """A log link turns a modest extrapolation into a count like none that was observed."""
    if sample.family.name not in ("poisson", "negbin"):
        return
    counted = sample.y > 0
    highest = np.max(np.log(sample.y[counted]) - sample.offset[counted])
    if wild := np.sum(eta - targets.offset > highest + np.log(_WILD)):
        warn(
            f"{wild:,} of {len(eta):,} predicted means are over {_WILD} times the highest count "
            "or rate that was observed. The data cannot support them; check their predictors.",
            GWSelectWarning,
        )


def loss_name(sample: Sample) -> str:
    return "error" if sample.family.gaussian else "deviance"


def search_notes(
    sample: Sample, bandwidth: Bandwidth, search: Search | None, global_wins: bool
) -> list[str]:
    n, notes = sample.n, []
    widest = {"neighbors": n, "share": WIDEST_SHARE, "distance": sample.space.diameter}
    at_top = search is not None and search.best >= search.high * (1 - 1e-9)
    overruled = search is not None and search.best != search.lowest
    if search is not None and overruled:
        notes.append(
            f"A bandwidth of {search.lowest:,.6g} scored lower, but by no more than chance, so "
            "the wider one was taken. See plot_search()."
        )
    given = sample.space.distances
    whole = bandwidth.value >= widest[bandwidth.kind] * (1 - 1e-9)
    if at_top and given is not None and given.counts.min() < n:
        notes.append("The bandwidth is at its upper bound; with more in reach it might go wider.")
    elif at_top and not overruled and whole:
        verdict = "a global model is enough"
        verdict = "the coefficients vary in time alone" if bandwidth.span < np.inf else verdict
        notes.append(f"The bandwidth is at its upper bound, the whole map: {verdict}.")
    elif at_top and not whole:
        notes.append(
            "The bandwidth is at the upper bound of bw_range; a wider one may score better."
        )
    elif global_wins:
        verdict = "a global model is enough" if search else "try another bandwidth"
        loss = loss_name(sample)
        notes.append(f"The global model's cross-validated {loss} is no higher: {verdict}.")
    if search is not None and search.held_up and not at_top:
        notes.append(
            "The bandwidth is at the lower bound of the search, or the smallest that is feasible."
        )
    if search is not None and search.scored < n:
        notes.append(
            f"The search scored a spread sample of {search.scored:,} locations, with all rows as "
            "neighbours; search_sample=None scores every location."
        )
    return notes


def aliasing_notes(layout: Layout) -> list[str]:
    aliased = np.array(layout.terms)[~layout.estimable]
    return [f"Aliased over the whole map: {listing(aliased)}."] if len(aliased) else []


def stretching_notes(widened: Mask) -> list[str]:
    note = (
        f"{widened.sum():,} of {len(widened):,} locations lie so far from their neighbours that "
        "they needed more of them; see local['bandwidth']."
    )
    return [note] if widened.any() else []


def status_notes(design: Design, estimates: Estimates, held_out: Floats) -> list[str]:
    status, notes = estimates.status, aliasing_notes(design.layout)
    for code, text in sorted((_TROUBLES | {Status.STABILIZED: _stabilised(design.sample)}).items()):
        if count := np.sum(status == code):
            notes.append(f"{count:,} of {len(status):,} locations {text}.")
    if count := np.sum(np.isnan(held_out) & estimates.fitted & forecastable(design.sample)):
        notes.append(
            f"The cross-validated errors omit {count:,} locations that have no model without "
            "their own rows."
        )
    return notes


def dominance_notes(design: Design, held_out: Floats) -> list[str]:
    """Name a row whose error alone can set the bandwidth, or the comparison of models."""
    sample, known = design.sample, np.isfinite(held_out)
    family, y, eta = sample.family, sample.y[known], held_out[known]
    floor = least_loss(family, sample.targets()) * sample.weights.sum()

    def dominant(losses: Floats, least: float) -> str | None:
        losses = sample.weights[known] * losses
        least = max(least, _DOMINANT_ROWS / max(len(losses), 1))
        if losses.max(initial=0) <= max(least * losses.sum(), floor):
            return None
        row = design.layout.rows[known][losses.argmax()]
        label = design.layout.places.index[[row]].tolist()[0]
        return f"Row {label!r} alone makes up {losses.max() / losses.sum():.0%} of"

    if found := dominant(family.deviance(y, eta), _DOMINANT):
        return [
            f"{found} the cross-validated {loss_name(sample)}, and can sway the bandwidth and the "
            "coefficients around it. Check its values, and compare a fit without it."
        ]
    # A large count has a large error, with nothing amiss.
    if found := dominant((y - family.mean(eta)) ** 2, 2 * _DOMINANT):
        return [f"{found} the squared errors behind the cross-validated RMSE: go by the deviance."]
    return []


def family_notes(sample: Sample, unshrunk: Floats, eta: Floats, enp: float) -> list[str]:
    family, notes = sample.family, []
    if not family.has_dispersion:
        pearson = np.nansum(sample.weights * family.pearson(sample.y, unshrunk))
        spread = pearson / max(np.isfinite(unshrunk).sum() - enp, 1)
        binary = family.name == "binomial" and not (sample.y % 1).any()
        if spread > 1.5 and not binary:
            notes.append(
                f"The response is over-dispersed (Pearson dispersion {number(spread, 3)}), so too "
                "many terms look important. Pass quasi=True"
                + ', or family="negbin"' * (family.name == "poisson")
                + "."
            )
    if family.name == "negbin":
        notes.append(
            "The mean deviance and the AICc are measured from a perfect Poisson fit, so that "
            "they compare across thetas. That makes them larger than other programs', and than "
            "the deviance of compare()."
        )
    if family.name in ("poisson", "negbin"):
        wild = np.sum(eta > np.log(_WILD * sample.y.max()))
        if wild:
            notes.append(
                f"Fitted means exceed {_WILD} times the largest count at {wild:,} of {sample.n:,} "
                "locations, and inflate the RMSE. A wider bandwidth steadies them."
            )
    return notes
