"""`gwr`: geographically weighted regression with local selection."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from gwselect._api.options import oracle_terms, shared_fields
from gwselect._api.registry import registered
from gwselect._choices import BandwidthType, CriterionName, KernelName, LinkName, Penalty, Tuning
from gwselect._compile.helpers import expect
from gwselect._data.column_names import pick_columns
from gwselect._engine import Estimator, Workers
from gwselect._engine.search import SearchSample, checked_bandwidth
from gwselect._errors import check_number
from gwselect._estimators.elastic_net import ElasticNet
from gwselect._estimators.group_lasso import GroupLasso
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._families import family_of
from gwselect._models.gwr import GWR
from gwselect._models.mixed import Mixed
from gwselect._results.gwr_fit import GWRFit
from gwselect._solvers import expected


@registered(GWRFit, Mixed, GWR)
def gwr(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    penalty: Penalty = "lasso",
    l1_ratio: float | None = None,
    tuning: Tuning = "aic",
    refit: bool = True,
    keep: str | Sequence[str] = (),
    oracle: Any = None,
    bw: float | None = None,
    bw_type: BandwidthType = "neighbors",
    bw_range: tuple[float, float] | None = None,
    criterion: Literal[None, CriterionName] = None,
    search_sample: SearchSample = "auto",
    kernel: KernelName = "bisquare",
    longlat: bool | None = None,
    anisotropy: bool | tuple[float, float] | None = False,
    degree: Literal[0, 1] = 0,
    family: Any = "gaussian",
    link: Literal[None, LinkName] = None,
    theta: float | None = None,
    power: float | None = None,
    df: float | None = None,
    quasi: bool = False,
    weights: Any = None,
    offset: Any = None,
    constant: str | Sequence[str] = (),
    groups: Any = None,
    time: Any = None,
    bw_time: Any = None,
    past_only: bool = False,
    distances: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GWRFit:
    """Fit a regression at every location, and select its terms there.

    Each local regression gives more weight to the rows that are nearer. By default an adaptive
    lasso chooses the predictors at each location, and those chosen are refitted without a penalty.
    A coefficient that is not selected is exactly 0.

    Parameters
    ----------
    formula : str
        As in R, such as ``"y ~ x1 + log(x2) + factor(g)"``.
    data : table or path
        A pandas, GeoPandas, polars or Arrow table, a dict of columns, or a file for `read`.
    coords : two column names, or array of shape (n, 2), optional
        May be left out if the data has a geometry; polygons count as their centroids.
    penalty : {"lasso", "enet", "group", "none"}
        How the predictors are selected: by the adaptive lasso, the elastic net or the group lasso.
        "none" is ordinary GWR, without selection. The first two select each column of the model
        matrix by itself. "group" keeps or drops all the columns of a factor or a spline basis
        together, whatever their coding; with `degree=1`, also their spatial gradients.
    l1_ratio : float in (0, 1], optional
        The elastic net's mixing parameter (glmnet's alpha); 1 is the lasso. By default 1 − the
        largest absolute correlation between two predictors.
    tuning : {"aic", "bic", "aicc"}
        The information criterion that chooses the strength of the penalty, λ, separately at each
        location. BIC tends to drop more predictors than AIC. For the bandwidth, see `criterion`.
    refit : bool
        If True, the selected predictors are refitted without a penalty, and that refit gives
        `params`, the fitted values, the predictions and the bandwidth criterion. If False, the
        penalised (shrunk) estimates give them.
    keep : str or list of str
        Terms to keep in every local model: they are not penalised, and so never dropped. Their
        coefficients still vary over the map. A factor's name stands for all its columns.
    oracle : boolean table, rows by terms, optional
        A selection that you supply, to use in place of the estimated one; for example the true one,
        in a simulation. It has a row for each row of the data and a column for each coefficient,
        and is True where the coefficient is in that row's local model. The intercept is always
        included.
    bw : float, optional
        The bandwidth, which sets the size of each neighbourhood, in the units of `bw_type`. By
        default it is chosen to minimise `criterion`.
    bw_type : {"neighbors", "distance", "share"}
        Whether `bw` is a number of nearest neighbours, a distance, or a share: the sum of the
        weights in each neighbourhood, as a fraction of the total weight of all rows.
    bw_range : (low, high), optional
        The smallest and the largest bandwidth that the search may try.
    criterion : {"cv", "cv_abs", "aic", "aicc", "gcv"}, optional
        What the bandwidth search minimises. "cv" is the leave-one-out squared error (in a GLM, the
        deviance), and "cv_abs" the absolute error. "aic" is the fit's `aic_total`, "aicc" the
        corrected AIC, and "gcv" generalised cross-validation. The default is "cv", except that it
        is "aicc" for ``penalty="none"`` with neither `groups` nor `past_only`.
    search_sample : "auto", int or None
        At how many locations the search evaluates `criterion`; every row still serves as a
        neighbour. "auto" samples 16,384 locations if there are more than 32,768 rows. None uses all
        of them, and also turns off the approximations that speed up a search of over 1,000 places.
    kernel : {"bisquare", "gaussian", "exponential", "tricube", "epanechnikov", "boxcar"}
        How weight falls with distance.
    longlat : bool, optional
        Whether the coordinates are longitude and latitude, so that distances are great-circle
        kilometres. By default this is inferred from the CRS, or from names such as lon and lat.
    anisotropy : bool or (angle, ratio)
        Makes every neighbourhood an ellipse rather than a circle. Its long axis lies `angle`
        degrees clockwise from north, and is `ratio` times as long as the short one. True estimates
        both, and keeps circles unless the data clearly favour an ellipse.
    degree : {0, 1}
        With 0, each coefficient is taken to be constant within a neighbourhood; with 1, to change
        linearly with the coordinates. This applies to the refit, and with `penalty="group"` to the
        selection too.
    family : {"gaussian", "t", "gamma", "tweedie", "binomial", "poisson", "negbin"}
        The distribution of the response; or a statsmodels family. "t" gives outliers less weight,
        "gamma" is for a skewed, positive continuous response, and "tweedie" for one that also has
        exact zeros.
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        By default the identity for "gaussian" and "t", the logit for "binomial", and otherwise the
        log. "gaussian" also takes "log", and "binomial" also "probit" and "cloglog".
    theta : float, optional
        The negative binomial has variance μ + μ²/theta. By default it is estimated.
    power : float between 1 and 2, optional
        The Tweedie's variance is in proportion to μ^power. By default it is estimated.
    df : float, optional
        The degrees of freedom of ``family="t"``; the fewer, the less weight outliers get. By
        default they are estimated.
    quasi : bool
        Whether to estimate a dispersion for a count or binomial response too, as R's quasipoisson
        and quasibinomial do. It is used in selection and in the standard errors. Counts from large
        populations need it.
    weights, offset : column name or array, optional
        Prior weights, or for a binomial proportion the numbers of trials; and an offset, on the
        link scale.
    constant : str or list of str
        Terms whose coefficients are the same at every location, while the others vary. This is
        known as mixed GWR.
    groups : column name or array, optional
        Labels that mark rows which are not independent, such as repeated visits to a site.
        Cross-validation leaves out a whole group at a time, the bootstrap resamples whole groups,
        the standard errors are clustered by group, and `tuning` counts each group once.
    time : column name or array, optional
        When each row was observed: numbers, dates or periods. A row's weight is then the product of
        the kernel of its distance in space and the same kernel of its distance in time.
    bw_time : float, Timedelta or str, optional
        The bandwidth in time: in the column's units, or for dates a length such as "30D" or a
        number of days. Infinity weighs all times alike. By default it is searched for.
    past_only : bool
        Whether the estimates for a time use only the rows up to that time. Cross-validation then
        measures the error of forecasts.
    distances : array, labelled table or scipy sparse matrix, optional
        The distance from each row to every other, such as travel times, to use in place of those
        between `coords`. A row whose entry is left out or infinite is never a neighbour. `coords`
        is then needed only to draw maps.
    n_jobs : int, optional
        The number of threads. By default one per core; -2 uses all cores but one. The results do
        not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds, and only on a
        terminal or in a notebook.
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
    if l1_ratio is not None and penalty != "enet":
        raise ValueError('l1_ratio applies only to penalty="enet".')
    if l1_ratio is not None and check_number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be at most 1; got {l1_ratio!r}.")
    distribution = family_of(family, link, quasi, theta=theta, power=power, df=df)
    if not (distribution.has_local_solver or distribution.reweighted.is_linear):
        raise ValueError(
            f'gwr cannot fit family="{distribution.name}". Use multiscale_gwr; or, to model a '
            'proportion with gwr, use family="quasibinomial".'
        )
    solvers = expected.of_local_fits(distribution.reweighted.is_linear, penalty != "none")
    expect(solvers, Workers(n_jobs).threads)
    fields = shared_fields(gwr, arguments, distribution)
    design = fields["design"]
    sample, observations, estimable = design.sample, design.observations, design.layout.estimable
    options = checked_bandwidth(sample.n, bw, bw_type, kernel, bw_range, search_sample)
    if (clock := observations.places.clock) is not None:
        time_bw = np.nan if bw_time is None else clock.time_bw("bw_time", bw_time)
        options = replace(options, bandwidth=replace(options.bandwidth, time_bw=time_bw))
    if degree:
        observations.places.check_mapped("degree=1")

    held = pick_columns("constant", constant, observations)[estimable]
    free = pick_columns("keep", keep, observations)[estimable]
    if held.all():
        raise ValueError("constant names every term, so nothing is left to vary over the map.")
    free[0] |= sample.intercept
    estimator: Estimator = Unpenalised(degree=int(degree))
    if penalty != "none" and oracle is None:
        whole_terms = penalty == "group"
        # Another coding moves part of a constant interaction into the terms within it.
        for name, margins in sample.margins.items():
            for margin in margins if whole_terms and held[sample.terms[name]].any() else ():
                free[sample.terms[margin]] = True
        unpenalised = tuple(np.flatnonzero(free[~held]).tolist())
        net = ElasticNet(float(l1_ratio or 1), not l1_ratio) if penalty == "enet" else ElasticNet()
        if whole_terms and degree and sample.n < (needed := 3 * np.sum(~held) + 2):
            raise ValueError(
                f'penalty="group" with degree=1 fits each term and its two gradients, which needs '
                f"at least {needed} rows; there are {sample.n}. Use degree=0, or fewer terms."
            )
        estimator = Penalised(
            penalty=GroupLasso.of(sample, ~held, unpenalised) if whole_terms else net,
            tuning=tuning,
            free=unpenalised,
            refit=bool(refit),
            degree=int(degree),
        ).given(sample.x)
    in_sample = penalty == "none" and observations.groups is None and not past_only
    model = (partial(Mixed, constant=held) if held.any() else GWR)(
        **fields,
        estimator=estimator,
        criterion=criterion or ("aicc" if in_sample else "cv"),
        oracle=None if oracle is None else oracle_terms(oracle, design) | free,
    )
    return GWRFit._of(model.fit(options))
