"""GWR with local selection: pilot, path, tuning and refit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.local import whole_map
from gwselect._engine.neighborhoods import Neighborhoods, Products
from gwselect._engine.records import (
    ALIASED,
    NOT_CONVERGED,
    OK,
    STABILISED,
    TOO_FEW,
    Detail,
    Estimates,
    Sample,
    Sites,
)
from gwselect._engine.runner import Runner
from gwselect._models import glm
from gwselect._models.linear import (
    Solution,
    in_data_units,
    sandwich,
    solve,
    unsolvable,
    with_offsets,
)
from gwselect._solvers.elastic_net import tuned_elastic_net
from gwselect._solvers.lars import tuned_lasso
from gwselect._solvers.least_squares import EXACT_FIT
from gwselect._solvers.tuning import TUNINGS


class Pilot(NamedTuple):
    """The fit on all terms."""

    products: Products
    solution: Solution
    wanted: Array
    too_few: Array
    sigma2: Array
    irls: glm.Fits | None

    @property
    def coef(self) -> Array:
        return (self.irls or self.solution).coef

    @property
    def tuning_variance(self) -> Array:
        """The variance that scales the local criterion: positive, or NaN with no model."""
        if self.irls is not None:
            return np.where(self.too_few | ~self.irls.converged, np.nan, self.sigma2)
        floor = EXACT_FIT * self.products.gram[:, -1, -1] / np.maximum(self.products.mass, 1)
        return np.where(self.too_few, np.nan, np.maximum(self.sigma2, floor + 1e-300))


@dataclass(frozen=True)
class Selection:
    """An adaptive elastic net; `l1_ratio` 1 is the lasso, and None selects nothing.

    Without a penalty the terms are those of `sites.terms`, or all of them.
    """

    l1_ratio: float | None = None
    tuning: str = "aic"
    free: tuple[int, ...] = ()
    refit: bool = True
    degree: int = 0

    @property
    def needs_variance(self) -> bool:
        return self.l1_ratio is not None

    def pilot(self, around: Neighborhoods, sites: Sites, detail: Detail) -> Pilot:
        """Fit every term that can be estimated; `detail` matters only if this is the refit."""
        products = around.products(degree=self.degree)
        family, p = around.sample.family, around.sample.p
        wanted = np.ones((len(sites), p), bool) if sites.terms is None else sites.terms
        needs_inverse = detail == Detail.VARIANCES or (self.l1_ratio or 1) < 1
        solution = solve(products, wanted, sites.x, needs_inverse and family.gaussian)
        spare = products.mass - solution.rank
        spare[spare < 1e-9] = np.nan
        too_few = np.isnan(spare) if self.needs_variance else unsolvable(products, solution, wanted)
        if family.gaussian:
            return Pilot(products, solution, wanted, too_few, solution.rss / spare, None)
        used = solution.used[:, :p] & ~too_few[:, None]
        irls = glm.fit(around, used, max(detail, Detail(int(family.quasi))))
        sigma2 = np.ones(len(sites))
        if family.quasi:
            # Stabilised responses have next to no residuals, and so say nothing of dispersion.
            sigma2 = np.maximum(irls.pearson / spare, np.where(irls.stabilised, 1, 1e-12))
        return Pilot(products, solution, wanted, too_few, sigma2, irls)

    def penalties(self, pilot: Pilot) -> Array:
        """Return each term's penalty: 0 for a free term, and infinity for one that is left out."""
        p = pilot.wanted.shape[1]
        penalties = self.term_weights(pilot, p)
        penalties[:, self.free] = 0
        penalties[~pilot.solution.used[:, :p] | (penalties > 1e150)] = np.inf
        return penalties

    def term_weights(self, pilot: Pilot, p: int) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / np.abs(pilot.coef[:, :p])

    def shrink(
        self, around: Neighborhoods, sites: Sites, pilot: Pilot, penalties: Array
    ) -> tuple[Array, Array]:
        """Return the tuned coefficients, about the local centre, and their λ."""
        assert self.l1_ratio is not None
        coef, chosen = np.zeros(penalties.shape), np.zeros(len(penalties))
        gram, tuning = pilot.products.gram, TUNINGS.index(self.tuning)
        criterion = (pilot.tuning_variance, pilot.products.mass, tuning)
        if pilot.irls is not None:
            return glm.tune(around, pilot.irls, penalties, self.l1_ratio, *criterion)
        if self.l1_ratio == 1:
            tuned_lasso(gram, pilot.coef, penalties, *criterion, coef, chosen)
        else:
            full, inverse = np.array(pilot.coef[:, : penalties.shape[1]]), pilot.solution.inverse
            tuned_elastic_net(
                gram, full, inverse, penalties, self.l1_ratio, *criterion, coef, chosen
            )
        return coef, chosen

    def solve(self, around: Neighborhoods, sites: Sites, detail: Detail) -> Estimates:
        p, family = around.sample.p, around.sample.family
        refits = bool(self.l1_ratio or self.degree)
        pilot = self.pilot(around, sites, Detail.ESTIMATES if refits else detail)
        products, solution, irls, too_few = (
            pilot.products,
            pilot.solution,
            pilot.irls,
            pilot.too_few,
        )
        selected = solution.used[:, :p]
        aliased = pilot.wanted & ~selected
        shrunk, chosen = pilot.coef, np.zeros(len(sites))
        if self.l1_ratio:
            penalties = self.penalties(pilot)
            shrunk, chosen = self.shrink(around, sites, pilot, penalties)
            selected = (shrunk != 0) | (penalties == 0)
        shrunk_fit = in_data_units(shrunk, (irls or products).centre, sites, aliased)

        if refits:
            wanted = with_offsets(selected, self.degree)
            if irls is None or self.degree:
                solution = solve(products, wanted, sites.x, detail == Detail.VARIANCES)
                too_few = too_few | unsolvable(products, solution, wanted)
                wanted = solution.used
            if irls is not None:
                usable = wanted & (irls.converged & ~too_few)[:, None]
                irls = glm.fit(around, usable, detail, shrunk, irls)
            unshrunk_fit = in_data_units(
                (irls or solution).coef, (irls or products).centre, sites, aliased
            )
        else:
            unshrunk_fit = shrunk_fit

        status = np.where(aliased.any(axis=1), np.int8(ALIASED), np.int8(OK))
        influence = solution.leverage * sites.weights
        if irls is not None:
            status[irls.stabilised], status[~irls.converged] = STABILISED, NOT_CONVERGED
            if detail:
                products = Products(irls.information, irls.centre, products.mass, products.count)
                solution = solve(products, irls.used, sites.x, detail == Detail.VARIANCES)
                influence = solution.leverage * sites.weights * family.information(unshrunk_fit[1])
        status[too_few] = TOO_FEW

        variance = eta_variance = None
        if detail == Detail.VARIANCES:
            if irls is None:
                middle = around.products(2, self.degree).about(products.centre)
            else:
                middle = irls.score_variance
            variance, eta_variance = sandwich(solution.inverse, middle, products.centre, sites.x)
            variance[~(selected & solution.used[:, :p])] = np.nan
        return Estimates(
            shrunk=shrunk_fit[0],
            unshrunk=unshrunk_fit[0],
            selected=np.array(selected),
            eta_shrunk=shrunk_fit[1],
            eta_unshrunk=unshrunk_fit[1],
            status=status,
            radius=around.radius,
            mass=products.mass,
            penalty=chosen,
            df=selected.sum(axis=1, dtype=float),
            sigma2=pilot.sigma2,
            influence=influence,
            variance=variance,
            eta_variance=eta_variance,
        ).blanked()


def overall_fit(sample: Sample, runner: Runner) -> tuple[Array, Array]:
    """Return a global model's coefficients, and its linear predictor at each row."""
    site = sample.sites().take(slice(1))
    coef = whole_map(sample).fit(Selection(), site, runner).unshrunk[0]
    return coef, sample.x @ np.nan_to_num(coef) + sample.offset
