"""Finds rows that share a site, exactly or nearly, and whose errors go together.

The intraclass correlation ρ is estimated from residuals that held out each row's own site. With m
rows at a site, the design effect is 1 + (m − 1) ρ.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gwselect._arrays import Floats, Indices, required
from gwselect._data.formula.penalised_terms import RandomTerm
from gwselect._engine import Bandwidth, Runner, Sample, Smoother
from gwselect._engine.search import GOLDEN
from gwselect._estimators.unpenalised import Unpenalised, global_fit
from gwselect._findings import Finding, counted
from gwselect._space.geometry import Space, place_numbers

_PROBED = 128  # Rows around which a site is looked for.
_RANKS = (2, 3, *(2**e for e in range(2, 12)))  # Of the neighbours whose distances are compared.
_WITHIN_SITES = 0.5  # The least number of groups, over that of their parts at different sites.
_JUMP = 10  # The next site is at least this many times further than the last row of one's own.
_SHARE_REPEATED, _FEWEST_SITES = 0.25, 10
_JUDGED_ROWS, _JUDGED_SITES = 4000, 40  # At most, unless that would be fewer than so many sites.
_SITES_NEARBY = (8, 20, 50, 150)  # In the local models that predict a site.
_CORRELATION, _DESIGN_EFFECT, _STANDARD_ERRORS = 0.2, 1.5, 4.0  # Each must be reached.


SURFACE_ONLY = Finding(
    "surface_only",
    "With groups= alone, a fitted value and its confidence interval describe the smooth map at "
    "that place, which is what a new group there would be predicted to have. They leave out the "
    "group's own deviation from that map.",
    "For each group's own mean, add a random intercept such as (1|site) in multiscale_gwr.",
)


def repeated_sites(sample: Sample, random: Sequence[RandomTerm], runner: Runner) -> list[Finding]:
    sites = _sites(sample)
    if sites is None:
        return []
    sizes = np.bincount(sites)
    if np.sum(sizes > 1) < _FEWEST_SITES:
        return []
    for term in random:  # One whose groups lie within the sites allows for their correlation.
        levels = required(sample.z)[:, term.level_column]
        parts, count = len(np.unique(levels * len(sizes) + sites)), len(np.unique(levels))
        if term.slope is None and count >= _WITHIN_SITES * parts:
            return []
    step = max(min(sample.n // _JUDGED_ROWS, len(sizes) // _JUDGED_SITES), 1)
    judged = np.flatnonzero(sites % step == 0)
    pairs = float(np.sum(sizes[sites[judged]] - 1))
    found = [_agreement(each, sites[judged]) for each in _held_out(sample, sites, judged, runner)]
    correlation = min(found, default=0) / max(pairs, 1)
    if (
        correlation < _CORRELATION
        or 1 + correlation * pairs / len(judged) < _DESIGN_EFFECT
        or correlation * np.sqrt(pairs / 2) < _STANDARD_ERRORS
    ):
        return []
    exact = len(sizes) == place_numbers(sample.space.points).max() + 1
    nearly, optimistic = ("", "") if exact else (", or nearly so", ", cv_rmse too low")
    text = (
        f"{{count}} rows repeat {np.sum(sizes > 1):,} places{nearly}, and the residuals at one "
        f"place are correlated (correlation {min(correlation, 1):.2f}). Treating these rows as "
        f"independent makes the bandwidth too narrow{optimistic} and too many terms significant."
    )
    advice = (
        "Pass groups= with the column that names each row's site, to estimate the smooth map and "
        "to predict at new sites. To estimate these sites' own means too, add (1|site) to the "
        "formula of multiscale_gwr."
    )
    if sample.space.past_only:
        advice += (
            " To forecast at these same sites, leave groups= out, and do not trust the standard "
            "errors."
        )
    return counted("repeated_sites", sizes[sites] > 1, text, advice)


def _sites(sample: Sample) -> Indices | None:
    """Number the tight clusters of rows, by a jump in the distances; None if they are rare."""
    space = sample.space
    if space.distances is not None:
        return place_numbers(space.points)
    probes = np.unique((np.arange(_PROBED) * GOLDEN % 1 * sample.n).astype(int))
    ranks = [rank - 1 for rank in _RANKS if rank <= 2 * sample.n / _FEWEST_SITES]
    # Rows that are near on the map are near in the tree's order.
    starts = np.clip(probes - _RANKS[-1], 0, max(sample.n - 2 * _RANKS[-1], 0))
    nearby = (space.points[start : start + 2 * _RANKS[-1]] for start in starts)
    lines = map(cdist, space.points[probes, None], nearby)
    chords = np.array([np.sort(line[0])[ranks] for line in lines]).T
    jumps = chords[1:] > _JUMP * chords[:-1]
    clustered = np.flatnonzero(jumps.any(axis=0))
    if len(clustered) < _SHARE_REPEATED * len(probes):
        return None
    at = jumps[:, clustered].argmax(axis=0)
    width, gap = np.quantile(chords[at, clustered], 0.9), np.median(chords[at + 1, clustered])
    cell = min(2 * width, gap / _JUMP)
    if not cell:
        return place_numbers(space.points)
    # Rows in cells that touch are at one site.
    corners = np.floor((space.points - space.points[0]) / cell)
    cells = place_numbers(corners)
    firsts = np.unique(cells, return_index=True)[1]
    touching = KDTree(corners[firsts]).query_pairs(1, np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(touching)), touching.T), (len(firsts),) * 2)
    return connected_components(links, directed=False)[1][cells]


def _held_out(sample: Sample, sites: Indices, judged: Indices, runner: Runner) -> list[Floats]:
    """Return the judged rows' Pearson residuals from local models of the other sites.

    The fit's own would not do: a narrow bandwidth absorbs each site's effect.
    """
    linear, space = sample.linearised(global_fit(sample, runner)[1]), sample.space
    snapped = space.points[np.unique(sites, return_index=True)[1]][sites]
    linear = replace(linear, space=Space.of(snapped, space.longlat, distances=space.distances))
    targets, per_site = linear.targets().take(judged), sample.n / (sites.max() + 1)
    counts = {min(round(per_site * nearby), sample.n) for nearby in _SITES_NEARBY}
    smoothers = (Smoother(linear, Bandwidth(count)) for count in counts)
    fits = (each.fit(Unpenalised(), targets, runner, leave_out=True) for each in smoothers)
    return [
        np.nan_to_num(targets.y - fit.eta_unshrunk) * np.sqrt(targets.weights)
        for fit in fits
        if fit.fitted.mean() > 0.9
    ]


def _agreement(residuals: Floats, sites: Indices) -> float:
    """Add up the products of pairs at one site, in units of the residuals' variance."""
    most = np.quantile(np.abs(residuals), 0.98)  # Winsorised: one odd site is no pattern.
    residuals = np.clip(residuals, -most, most)
    residuals = (residuals - residuals.mean()) / (residuals.std() + 1e-300)
    return float(np.sum(np.bincount(sites, residuals) ** 2) - residuals @ residuals)
