"""The steps around a selection: the pilot before it, then the refit, and what is reported.

The pilot is weighted least squares, or a GLM, on all columns. Its variance is σ² = Σ w r² / (m −
rank), with Pearson residuals in a GLM, where m is the sum of the kernel weights. The refit is the
same fit on the selected columns.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Detail, Estimates, Neighborhoods, Status
from gwselect._engine.aliasing import Aliasing
from gwselect._engine.linear import in_data_units, sandwich, solve, unsolvable, with_offsets
from gwselect._estimators.glm import Start, fit_glm
from gwselect._solvers.irls import GLMs
from gwselect._solvers.least_squares import EXACT_FIT, LeastSquares
from gwselect._space.records import Products

_MIN_DF = 1e-9  # Fewer residual degrees of freedom than this are rounding error.
_MIN_DISPERSION = 1e-12


class Unshrunk(NamedTuple):
    """A block's fits without a penalty, about the local centres: the pilots, or the refits."""

    products: Products
    squares: LeastSquares  # In a GLM it only says which columns can be estimated.
    glms: GLMs | None
    too_few: Mask
    estimable: Mask  # The wanted columns that the pilot did not leave out.
    aliasing: Aliasing
    sigma2: Floats  # The pilot's.
    degree: int
    gradients: bool = False  # Whether the pilot has them, and so has settled which can be fitted.

    @property
    def coef(self) -> Floats:
        return (self.glms or self.squares).coef

    @property
    def centre(self) -> Floats:
        return (self.glms or self.products).centre

    @property
    def diverged(self) -> Mask:
        return np.zeros(len(self.coef), bool) if self.glms is None else self.glms.diverged

    def tuning_variance(self, estimated: bool) -> Floats:
        """Return the variance that scales the local criterion: positive, or NaN with no model.

        With groups it is inflated by the ratio of rows to groups, so that each group counts once.
        `estimated` says whether the dispersion is estimated, which takes the rank off both counts.
        """
        rank = self.squares.rank * estimated
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = self.sigma2 * ((self.products.mass - rank) / (self.products.size - rank))
        if self.glms is not None:
            return np.where(self.too_few | ~self.glms.converged, np.nan, variance)
        floor = EXACT_FIT * self.products.gram[:, -1, -1] / np.maximum(self.products.mass, 1)
        return np.where(self.too_few, np.nan, np.maximum(variance, floor + 1e-300))


class Selection(NamedTuple):
    """What selection made of the pilots."""

    selected: Mask
    shrunk: Floats  # About the pilot's centre.
    penalty: Floats
    df: Floats  # As the local criterion counts them.

    @classmethod
    def of_all(cls, pilot: Unshrunk) -> "Selection":
        df = pilot.estimable.sum(axis=1, dtype=float)
        return cls(pilot.estimable, pilot.coef, np.zeros(len(df)), df)


def fit_pilot(
    around: Neighborhoods,
    degree: int,
    detail: Detail,
    *,
    tunes: bool = False,
    invert: bool = False,
    terms: Indices | None = None,
) -> Unshrunk:
    """Fit every wanted column that can be estimated; `detail` matters only if no refit follows.

    An estimator that `tunes` needs a variance, and so more neighbours, or groups, than columns.
    Whatever the `degree` of the refit, the pilot is locally constant unless it is given the
    `terms`, a number for each column, whose gradients it is to fit.
    """
    family, targets = around.sample.family, around.targets
    products, wanted = around.working or around.products(degree=degree), targets.wanted
    linear = family.is_linear or around.working is not None
    invert = linear and (invert or detail == Detail.VARIANCES)
    gradients = bool(degree) and terms is not None
    squares = solve(products, with_offsets(wanted, gradients), targets.x, invert)
    if gradients and (squares.rank < squares.used.shape[1]).any():
        squares = solve(
            products, _whole_gradients(squares.used, required(terms)), targets.x, invert
        )
    estimable, df_resid = squares.used[:, : around.sample.p], products.mass - squares.rank
    df_resid[df_resid < _MIN_DF] = np.nan
    if tunes:
        too_few = products.size - squares.rank < _MIN_DF
    else:
        too_few = unsolvable(products, squares, wanted)
    found = too_few, estimable, Aliasing.of(around.sample, products, wanted, estimable)
    if linear:
        sigma2 = np.ones(len(targets))
        if family.has_dispersion:
            sigma2 = family.dispersion_factor * squares.rss / df_resid
        return Unshrunk(products, squares, None, *found, sigma2, degree, gradients)
    if family.has_dispersion:  # Pearson's statistic comes with this level of detail.
        detail = max(detail, Detail.INFLUENCE)
    fitted = squares.used if gradients else estimable
    glms, sigma2 = fit_glm(around, fitted & ~too_few[:, None], detail), np.ones(len(targets))
    if family.has_dispersion:
        # Stabilised responses have next to no residuals, and so say nothing of dispersion.
        least = around.sample.null_dispersion * np.where(glms.stabilised, 1, _MIN_DISPERSION)
        sigma2 = np.maximum(glms.pearson / df_resid, least)
    return Unshrunk(products, squares, glms, *found, sigma2, degree, gradients)


def _whole_gradients(used: Mask, terms: Indices) -> Mask:
    """Take all its gradients from a term of several columns, wherever some of them are aliased.

    A level with under three rows has no gradients of its own, and would otherwise take on those of
    whichever level is the reference.
    """
    own, east, north = np.split(used, 3, axis=1)
    counts, same_term = east.astype(int) + north, terms[:, None] == terms
    short = own & (counts < counts.max(axis=1, keepdims=True))  # Along a line, one is all there is.
    whole = ~(short @ same_term & (same_term.sum(axis=1) > 1))
    return np.hstack([own, east & whole, north & whole])


def refit(around: Neighborhoods, pilot: Unshrunk, choice: Selection, detail: Detail) -> Unshrunk:
    """Fit the selected columns, and with `degree` 1 their products with the coordinate offsets."""
    products, squares, glms, too_few = pilot[:4]
    wanted = with_offsets(choice.selected, pilot.degree)
    if pilot.gradients:
        wanted = wanted & squares.used
    if glms is None or pilot.degree:  # A GLM needs it only to find which products are aliased.
        squares = solve(products, wanted, around.targets.x, detail == Detail.VARIANCES)
        too_few = too_few | unsolvable(products, squares, wanted)
        wanted = squares.used
    if glms is not None:
        usable = wanted & (glms.converged & ~too_few)[:, None]
        glms = fit_glm(around, usable, detail, Start.of(glms)._replace(coef=choice.shrunk))
    return pilot._replace(squares=squares, glms=glms, too_few=too_few)


def report(
    around: Neighborhoods, pilot: Unshrunk, choice: Selection, final: Unshrunk, detail: Detail
) -> Estimates:
    """Put the estimates in the data's units, with the influence and variances if `detail` asks."""
    targets, glms, squares = around.targets, final.glms, final.squares
    aliased = pilot.aliasing.aliased
    shrunk, eta_shrunk = params, eta = in_data_units(choice.shrunk, pilot.centre, targets, aliased)
    if final is not pilot:
        params, eta = in_data_units(final.coef, final.centre, targets, aliased)

    status = np.where(aliased.any(axis=1), np.int8(Status.ALIASED), np.int8(Status.OK))
    if glms is not None:
        status[glms.stabilised], status[~glms.converged] = Status.STABILIZED, Status.NOT_CONVERGED
    status[final.too_few] = Status.TOO_FEW_NEIGHBORS

    if glms is not None and detail:  # A GLM's variances are those of its last working linear model.
        working = pilot.products._replace(gram=glms.information, centre=glms.centre)
        squares = solve(working, glms.used, targets.x, detail == Detail.VARIANCES)
    influence = squares.leverage * targets.weights * around.sample.family.information(eta)

    variance = eta_variance = None
    if detail == Detail.VARIANCES:
        if glms is None:
            middle = around.products(2, final.degree).about(final.centre)
        else:
            middle = glms.score_variance
        variance, eta_variance = sandwich(squares.inverse, middle, final.centre, targets.x)
        variance[aliased | ~(choice.selected & squares.used[:, : around.sample.p])] = np.nan
    return Estimates(
        shrunk=shrunk,
        unshrunk=params,
        selected=np.array(choice.selected),
        eta_shrunk=eta_shrunk,
        eta_unshrunk=eta,
        status=status,
        radius=around.radius,
        mass=pilot.products.mass,
        penalty=choice.penalty,
        df=choice.df,
        sigma2=pilot.sigma2,
        influence=influence,
        variance=variance,
        eta_variance=eta_variance,
        borrowed=np.zeros(len(targets), bool) if targets.borrowed is None else targets.borrowed,
    ).failures_as_nan()
