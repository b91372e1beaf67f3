"""Chooses the bandwidth, fits every location, and says what went wrong where."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from gwselect._arrays import Array
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.local import Smoother
from gwselect._engine.records import (
    ALIASED,
    NOT_CONVERGED,
    STABILISED,
    TOO_FEW,
    Detail,
    Estimates,
    Sample,
    Sites,
)
from gwselect._engine.runner import Runner, Workers
from gwselect._engine.search import Search, default_range, minimise, scoring_sites
from gwselect._errors import (
    AliasedTermWarning,
    ConvergenceWarning,
    SparseNeighborhoodWarning,
    listing,
    warn,
)
from gwselect._families import Family
from gwselect._fitting.design import Design
from gwselect._fitting.options import BandwidthOptions
from gwselect._models.calibrated import Calibrated, Method
from gwselect._models.selection import Selection, overall_fit

_THETA_RANGE = (1e-3, 1e6)


@dataclass(frozen=True, eq=False)
class Solved:
    """A model fitted at its own observations."""

    call: str
    design: Design
    calibrated: Calibrated
    sites: Sites
    estimates: Estimates
    search: Search | None
    workers: Workers

    @property
    def bandwidth(self) -> Bandwidth:
        return self.calibrated.smoother.bandwidth

    @property
    def shrinks(self) -> bool:
        """Whether the model has a penalty."""
        model = self.calibrated.model
        return not isinstance(model, Selection) or model.l1_ratio is not None

    def unpenalised(self) -> "Solved":
        """Return the fit of all terms, at the same bandwidth and without a penalty."""
        calibrated = replace(self.calibrated, model=Selection(degree=self.calibrated.model.degree))
        sites = replace(self.sites, terms=None, fraction=None)
        with self.workers.runner() as runner:
            estimates = calibrated.estimate(sites, runner, Detail.VARIANCES)
        return replace(self, calibrated=calibrated, sites=sites, estimates=estimates)

    def elsewhere(self, sites: Sites, predicting: bool = False) -> tuple[Sites, Estimates]:
        """Fit new sites; a given selection is that of the nearest observation."""
        if self.sites.fraction is not None:
            raise ValueError(
                'gw_lasso(shrinkage="local") has no model at new places: it picks each '
                "location's shrinkage from the response observed there. To predict, use "
                'shrinkage="global", or gwr.'
            )
        if self.sites.terms is not None:
            nearest = self.design.sample.space.nearest_row(sites.points.T)
            sites = replace(sites, terms=self.sites.terms[nearest])
        with self.workers.runner("Predicting" if predicting else "Fitting") as runner:
            detail = Detail.ESTIMATES if predicting else Detail.VARIANCES
            estimates = self.calibrated.estimate(sites, runner, detail)
        warn_of_statuses(estimates, self.design.layout.estimable_terms, self.bandwidth)
        return replace(sites, radius=estimates.radius), estimates


def fit_map(
    call: str,
    design: Design,
    method: Method,
    options: BandwidthOptions,
    workers: Workers,
    sites: Sites | None = None,
    estimate_theta: bool = False,
) -> Solved:
    """Search if no bandwidth is given, and fit every observation's location."""
    sites = design.sample.sites() if sites is None else sites
    with workers.runner() as runner:
        if estimate_theta:
            design, bandwidth, search = _with_theta(design, method, sites, options, runner)
        else:
            bandwidth, search = choose_bandwidth(design.sample, method, sites, options, runner)
        runner.progress.label = "Fitting"
        calibrated, sites = method.calibrate(Smoother(design.sample, bandwidth), sites, runner)
        estimates = calibrated.estimate(sites, runner, Detail.VARIANCES)
    if (estimates.status == TOO_FEW).all():
        raise ValueError(
            f"At bw={bandwidth.value:g} no location has enough neighbours for "
            f"{design.sample.p} terms. Use a wider bandwidth, or fewer terms."
        )
    warn_of_statuses(estimates, design.layout.estimable_terms, bandwidth)
    held_up = search is not None and search.held_up
    if held_up and bandwidth.kind == "distance" and bandwidth.value != (options.bounds or (0,))[0]:
        warn(
            "The search stopped at the smallest distance that the most isolated location allows. "
            'bw_type="neighbors" adapts to uneven spacing.',
            SparseNeighborhoodWarning,
        )
    sites = replace(sites, radius=estimates.radius)
    return Solved(call, design, calibrated, sites, estimates, search, workers)


def choose_bandwidth(
    sample: Sample, method: Method, sites: Sites, options: BandwidthOptions, runner: Runner
) -> tuple[Bandwidth, Search | None]:
    kind, kernel = options.kind, options.kernel
    if options.value is not None:
        return Bandwidth(options.value, kind, kernel), None
    low, high = options.bounds or default_range(sample, kind, kernel)
    sample, scoring = _near_zero(sample, scoring_sites(sites, options.search_sample))

    def score(value: float) -> float:
        runner.progress.label = f"Searching, bw={value:.6g}"
        return method.score(Smoother(sample, Bandwidth(value, kind, kernel)), scoring, runner)

    whole = kind == "neighbors"
    candidates, scores = minimise(score, low, high, whole, len(scoring), sample.n, options.fine)
    if np.isinf(scores).all():
        remedy = "Widen bw_range" if options.bounds else 'Try kernel="gaussian", a given bw'
        cause = "" if options.bounds else f": {sample.n:,} rows are too few"
        raise ValueError(
            f"No bandwidth from {low:g} to {high:g} gives every location enough neighbours "
            f"for {sample.p} terms{cause}. {remedy}, or use fewer terms."
        )
    search = Search(method.criterion, candidates, scores, low, high, len(scoring))
    return Bandwidth(search.best, kind, kernel), search


def _near_zero(sample: Sample, sites: Sites) -> tuple[Sample, Sites]:
    """Take a huge level off the response, lest rounding of fitted values steer the search."""
    level = sample.y.mean()
    if not (sample.family.gaussian and sample.intercept) or abs(level) < 100 * sample.y.std():
        return sample, sites
    lowered = sample.linear(sample.x, sample.y - level - sample.offset)
    return lowered, replace(sites, y=sites.y - level - sites.offset, offset=np.zeros(len(sites)))


def _with_theta(
    design: Design, method: Method, sites: Sites, options: BandwidthOptions, runner: Runner
) -> tuple[Design, Bandwidth, Search | None]:
    """Alternate between the bandwidth and a negative binomial's theta."""
    scoring = scoring_sites(sites, options.search_sample)

    def updated(family: Family, eta: Array) -> Design:
        return design.with_family(replace(family, theta=_likeliest_theta(family, scoring, eta)))

    design = updated(design.sample.family, overall_fit(design.sample, runner)[1][scoring.rows])
    for _ in range(4):
        searched = design.sample.family.theta
        bandwidth, search = choose_bandwidth(design.sample, method, sites, options, runner)
        for _ in range(2):
            calibrated, _ = method.calibrate(Smoother(design.sample, bandwidth), sites, runner)
            # Fitted means lean towards their own counts, and would understate the dispersion.
            held_out = calibrated.estimate(scoring, runner, leave_out=True).eta_unshrunk
            inside = calibrated.estimate(scoring, runner).eta_unshrunk
            design = updated(design.sample.family, (held_out + inside) / 2)
        if abs(np.log(design.sample.family.theta / searched)) < 0.2:
            break
    return design, bandwidth, search


def _likeliest_theta(family: Family, sites: Sites, eta: Array) -> float:
    known = np.isfinite(eta)
    y, weights, mean = sites.y[known], sites.weights[known], family.mean(eta[known])

    def loss(log_theta: float) -> float:
        theta = np.exp(log_theta)
        terms = betaln(theta, y + 1) + np.log(theta + y) + y * log_theta
        return float(weights @ (terms + (theta + y) * np.log1p(mean / theta)))

    return float(np.exp(minimize_scalar(loss, bounds=np.log(_THETA_RANGE)).x))


def warn_of_statuses(estimates: Estimates, terms: list[str], bandwidth: Bandwidth) -> None:
    """Give one warning, with a count, for each kind of trouble."""
    counts, total = np.bincount(estimates.status, minlength=5), len(estimates.status)
    if counts[ALIASED] or counts[STABILISED]:
        lost = np.isnan(estimates.unshrunk) & estimates.fitted[:, None]
        named = [
            f"{term} ({count:,})" for term, count in zip(terms, lost.sum(0), strict=True) if count
        ]
        if named:
            warn(
                f"At {lost.any(axis=1).sum():,} of {total:,} locations a term is constant or "
                f"aliased among the neighbours, and is NaN there: {listing(named)}.",
                AliasedTermWarning,
            )
    if counts[TOO_FEW]:
        remedy = 'Use bw_type="neighbors", or a' if bandwidth.kind == "distance" else "Use a"
        warn(
            f"{counts[TOO_FEW]:,} of {total:,} locations have too few neighbours for a model, "
            f"and get NaN. {remedy} wider bandwidth.",
            SparseNeighborhoodWarning,
        )
    troubles = {
        STABILISED: "have separated or one-sided outcomes, so their fits were stabilised and "
        "their coefficients show a direction only",
        NOT_CONVERGED: "did not converge, and get NaN",
    }
    said = [
        f"{counts[s]:,} of {total:,} locations {text}" for s, text in troubles.items() if counts[s]
    ]
    if said:
        warn(f"{'; '.join(said)}. See local['status'].", ConvergenceWarning)
