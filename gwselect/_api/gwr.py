"""`gwr`: geographically weighted regression with local selection."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gwselect._data.observations import observe
from gwselect._engine.criteria import CRITERIA
from gwselect._engine.records import Sample
from gwselect._engine.runner import Workers
from gwselect._engine.search import SMALL
from gwselect._errors import check_choice
from gwselect._fitting.calibration import fit_map
from gwselect._fitting.design import Design
from gwselect._fitting.options import (
    BandwidthOptions,
    call_text,
    check_number,
    family_of,
    oracle_terms,
    pick_terms,
)
from gwselect._models.calibrated import LocalOnly, Method
from gwselect._models.mixed import MixedMethod
from gwselect._models.selection import Selection
from gwselect._results.gwr_fit import GWRFit
from gwselect._solvers.tuning import TUNINGS

_LEAST_L1_RATIO = 1e-3


def gwr(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    penalty: str = "lasso",
    l1_ratio: float | None = None,
    tuning: str = "aic",
    refit: bool = True,
    keep: str | Sequence[str] = (),
    oracle: Any = None,
    bw: float | None = None,
    bw_type: str = "neighbors",
    bw_range: tuple[float, float] | None = None,
    criterion: str | None = None,
    search_sample: int | str | None = "auto",
    kernel: str = "bisquare",
    longlat: bool | None = None,
    degree: int = 0,
    family: Any = "gaussian",
    theta: float | None = None,
    quasi: bool = False,
    weights: Any = None,
    offset: Any = None,
    constant: str | Sequence[str] = (),
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GWRFit:
    """Fit a regression at every location, and select its terms there.

    Parameters
    ----------
    formula : str
        As in R, such as ``"y ~ x1 + log(x2) + factor(g)"``.
    data : table or path
        A pandas, GeoPandas, polars or Arrow table, a dict of columns, or a file for `read`.
    coords : two column names, or array of shape (n, 2), optional
        May be left out if the data has a geometry; polygons count as their centroids.
    penalty : {"lasso", "enet", "none"}
        The adaptive lasso, the adaptive elastic net, or plain GWR.
    l1_ratio : float in (0, 1], optional
        The elastic net's α. By default 1 − the largest absolute correlation of two predictors.
    tuning : {"aic", "bic", "aicc"}
        The local criterion that picks the penalty's strength at each location.
    refit : bool
        Whether `params`, fitted values, predictions and the bandwidth criterion use the
        unshrunk refit of the selected terms.
    keep : str or list of str
        Terms that are never penalised. A factor's name stands for all its columns.
    oracle : boolean table, rows by terms, optional
        A selection to use instead of estimating one. The intercept is always in.
    bw : float, optional
        The bandwidth; by default it is searched for.
    bw_type : {"neighbors", "distance", "share"}
        Whether `bw` is a count, a distance, or a share of the total weight.
    bw_range : (low, high), optional
        The bounds of the search.
    criterion : {"cv", "cv_abs", "aic", "aicc", "gcv"}, optional
        What the search minimises. By default "cv" with a penalty and "aicc" without.
    search_sample : "auto", int or None
        How many locations the search scores; every row still serves as a neighbour. "auto"
        takes 16,384 from more than 32,768 rows, and None takes all.
    kernel : {"bisquare", "gaussian", "exponential", "tricube", "epanechnikov", "boxcar"}
        How weight falls with distance.
    longlat : bool, optional
        Whether to use great-circle kilometres. By default the CRS or names such as lon and
        lat decide.
    degree : {0, 1}
        Whether the refit's coefficients are locally constant or locally linear.
    family : {"gaussian", "binomial", "poisson", "negbin"} or statsmodels family
        The distribution of the response, with an identity, logit, log or log link.
    theta : float, optional
        The negative binomial has variance μ + μ²/theta. By default it is estimated.
    quasi : bool
        Whether to estimate a dispersion, for tuning and standard errors, in the other
        families too. Counts from large populations need it.
    weights, offset : column name or array, optional
        Prior weights, or a binomial proportion's trials; an offset on the link scale.
    constant : str or list of str
        Terms with one coefficient for the whole map (mixed GWR).
    n_jobs : int, optional
        Threads; by default one per core. Results do not depend on it.
    progress : bool, optional
        Whether to show a bar; by default only on long work.
    client : distributed.Client, optional
        A Dask cluster for the search, the fit, and the result's own methods.

    Returns
    -------
    GWRFit

    Raises
    ------
    ValueError
        For bad input. The message names the column, row or argument.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> data = datasets.load_georgia()
    >>> fit = gwr("PctBach ~ PctRural + PctPov + PctBlack", data, ("X", "Y"), penalty="none", bw=90)
    >>> round(fit.aicc, 2)
    896.46
    >>> fit.params.shape
    (159, 4)
    """
    arguments = dict(locals())
    check_choice("penalty", penalty, ("lasso", "enet", "none"))
    check_choice("tuning", tuning, TUNINGS)
    check_choice("refit", refit, (True, False))
    check_choice("degree", degree, (0, 1))
    check_choice("criterion", criterion, (None, *CRITERIA))
    if l1_ratio is not None and penalty != "enet":
        raise ValueError('l1_ratio applies only to penalty="enet".')
    if l1_ratio is not None and check_number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be at most 1; got {l1_ratio!r}.")
    workers = Workers(n_jobs, progress, client)
    distribution, estimate_theta = family_of(family, theta, quasi)
    observations = observe(
        formula,
        data,
        coords,
        longlat=longlat,
        family=distribution.name,
        weights=weights,
        offset=offset,
    )
    design = Design.of(observations, distribution)
    sample, terms, estimable = design.sample, design.layout.terms, design.layout.estimable
    options = BandwidthOptions.checked(sample.n, bw, bw_type, kernel, bw_range, search_sample)

    held, free = (
        pick_terms(*named, terms)[estimable] for named in (("constant", constant), ("keep", keep))
    )
    if held.all():
        raise ValueError("constant names every term, so nothing is left to vary over the map.")
    free[0] |= sample.intercept
    sites = sample.sites()
    if oracle is not None:
        sites = replace(sites, terms=oracle_terms(oracle, design) | free)
    mixing = None
    if penalty != "none" and oracle is None:
        mixing = 1.0 if penalty == "lasso" else float(l1_ratio or _default_l1_ratio(sample))
    unpenalised = tuple(np.flatnonzero(free[~held]).tolist())
    model = Selection(mixing, tuning, unpenalised, bool(refit) or mixing is None, int(degree))
    plain = penalty == "none" and oracle is None
    options = replace(options, fine=plain and (distribution.gaussian or sample.n <= SMALL))
    criterion = criterion or ("aicc" if penalty == "none" else "cv")
    method: Method = (
        MixedMethod(model, criterion, held) if held.any() else LocalOnly(model, criterion)
    )
    call = call_text(gwr, formula, arguments)
    return GWRFit._of(fit_map(call, design, method, options, workers, sites, estimate_theta))


def _default_l1_ratio(sample: Sample) -> float:
    predictors = sample.x[:, np.ptp(sample.x, axis=0) > 0]
    if predictors.shape[1] < 2:
        return 1.0
    largest = np.abs(np.triu(np.corrcoef(predictors.T), 1)).max()
    return max(1 - float(largest), _LEAST_L1_RATIO)
