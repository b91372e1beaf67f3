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

    Parameters
    ----------
    formula : str
        As in R, such as ``"y ~ x1 + log(x2) + factor(g)"``.
    data : table or path
        A pandas, GeoPandas, polars or Arrow table, a dict of columns, or a file for `read`.
    coords : two column names, or array of shape (n, 2), optional
        May be left out if the data has a geometry; polygons count as their centroids.
    penalty : {"lasso", "enet", "group", "none"}
        The adaptive lasso, elastic net or group lasso; or plain GWR. The first two select each
        column by itself. "group" selects a factor or a basis whole, in any coding, and with
        `degree=1` a term's gradients with it.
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
        What the search minimises. By default "cv"; but "aicc" without a penalty, `groups` or
        `past_only`.
    search_sample : "auto", int or None
        How many locations the search scores; every row still serves as a neighbour. "auto"
        takes 16,384 from more than 32,768 rows. None takes all, and scores each exactly, where
        a search of over 1,000 places would otherwise take short cuts.
    kernel : {"bisquare", "gaussian", "exponential", "tricube", "epanechnikov", "boxcar"}
        How weight falls with distance.
    longlat : bool, optional
        Whether to use great-circle kilometres. By default the CRS or names such as lon and
        lat decide.
    anisotropy : bool or (angle, ratio)
        Makes every neighbourhood an ellipse. Its long axis lies `angle` degrees clockwise from
        north, and is `ratio` times the short one. True estimates both, and keeps circles unless
        the data clearly ask for more.
    degree : {0, 1}
        Whether the refit's coefficients are locally constant or locally linear. With
        `penalty="group"` that goes for the selection too.
    family : {"gaussian", "t", "gamma", "tweedie", "binomial", "poisson", "negbin"}
        The distribution of the response; or a statsmodels family. "t" discounts outliers, "gamma"
        is for skewed positive amounts, and "tweedie" for amounts with exact zeros.
    link : {"identity", "log", "logit", "probit", "cloglog"}, optional
        By default the identity for "gaussian" and "t", the logit for "binomial", and otherwise the
        log. "gaussian" also takes "log", and "binomial" also "probit" and "cloglog".
    theta : float, optional
        The negative binomial has variance μ + μ²/theta. By default it is estimated.
    power : float between 1 and 2, optional
        The Tweedie's variance is in proportion to μ^power. By default it is estimated.
    df : float, optional
        The degrees of freedom of "t"; fewer discount more. By default they are estimated.
    quasi : bool
        Whether to estimate a dispersion, for tuning and standard errors, of counts and
        binomials too. Counts from large populations need it.
    weights, offset : column name or array, optional
        Prior weights, or a binomial proportion's trials; an offset on the link scale.
    constant : str or list of str
        Terms with one coefficient for the whole map (mixed GWR).
    groups : column name or array, optional
        Labels of rows that are not independent, such as the visits to a site. A group leaves
        cross-validation and is resampled whole, clusters the standard errors, and counts once
        in the local tuning.
    time : column name or array, optional
        Numbers, dates or periods. A row's weight is then the kernel of its distance times the
        same kernel of its time.
    bw_time : float, Timedelta or str, optional
        The bandwidth in time: in the column's units, or for dates a length such as "30D" or a
        number of days. Infinity weighs all times alike. By default it is searched for.
    past_only : bool
        Whether each estimate comes from the rows up to its time. Cross-validation then forecasts.
    distances : array, labelled table or scipy sparse matrix, optional
        From each row to every other, such as travel times, in place of those between `coords`.
        An entry that is absent or infinite is out of reach. Only maps then need `coords`.
    n_jobs : int, optional
        Threads; by default one per core, and -2 is all but one. Results do not depend on it.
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
    if l1_ratio is not None and penalty != "enet":
        raise ValueError('l1_ratio applies only to penalty="enet".')
    if l1_ratio is not None and check_number("l1_ratio", l1_ratio) > 1:
        raise ValueError(f"l1_ratio must be at most 1; got {l1_ratio!r}.")
    distribution = family_of(family, link, quasi, theta=theta, power=power, df=df)
    if not (distribution.has_local_solver or distribution.reweighted.is_linear):
        raise ValueError(
            f'gwr cannot fit family="{distribution.name}". Use multiscale_gwr; or, for a share in '
            'gwr, family="quasibinomial".'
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
