"""`gw_ridge` and `gw_lasso`: Wheeler's remedies for local collinearity."""

from typing import Any

from gwselect._api.options import shared_fields
from gwselect._api.registry import registered
from gwselect._choices import BandwidthType, KernelName, RidgeSearch, Scope
from gwselect._engine.search import SearchSample, checked_bandwidth
from gwselect._errors import check_number
from gwselect._models.ridge import Ridge, RidgeEstimator
from gwselect._models.wheeler_lasso import GlobalLasso, LassoAtFraction, LassoAtStrength, LocalLasso
from gwselect._results.gwr_fit import GWRFit


@registered(GWRFit, Ridge)
def gw_ridge(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    bw: float | None = None,
    ridge: float | None = None,
    scaling: Scope = "global",
    centering: Scope = "local",
    search: RidgeSearch = "joint",
    bw_type: BandwidthType = "neighbors",
    bw_range: tuple[float, float] | None = None,
    search_sample: SearchSample = "auto",
    kernel: KernelName = "bisquare",
    longlat: bool | None = None,
    weights: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GWRFit:
    """Fit Wheeler's geographically weighted ridge regression, with one λ for the whole map.

    Parameters
    ----------
    formula, data, coords
        As in `gwr`. The formula needs an intercept.
    bw, ridge : float, optional
        The bandwidth, and the ridge penalty λ. Any that is left out is chosen by cross-validation.
    scaling : {"global", "local"}
        Whether predictors are divided by their standard deviations over the map, or by their
        weighted norms at each location.
    centering : {"local", "global"}
        Whether predictors are centred on local means, or on their means over the map.
    search : {"joint", "sequential"}
        Whether to cross-validate λ at every bandwidth, or to choose the bandwidth with λ = 0
        and then λ.
    bw_type, bw_range, search_sample, kernel, longlat, weights, offset, n_jobs, progress, client
        As in `gwr`.

    Returns
    -------
    GWRFit
        ``local["lambda"]`` is λ. `bse` is that of the ridge estimates, and ignores their bias;
        `params_unshrunk` is plain GWR.

    Examples
    --------
    >>> from gwselect import datasets, gw_ridge
    >>> data = datasets.load_columbus()
    >>> fit = gw_ridge("CRIME ~ INC + HOVAL", data, ("X", "Y"), bw=11, ridge=0.8)
    >>> fit.params.mean().round(1).tolist()
    [55.5, -0.7, -0.2]
    """
    fields = shared_fields(gw_ridge, locals())
    ridge = None if ridge is None else check_number("ridge", ridge, zero=True)
    sample = fields["design"].sample
    options = checked_bandwidth(sample.n, bw, bw_type, kernel, bw_range, search_sample)
    if not sample.intercept or sample.p < 2:
        raise ValueError("gw_ridge needs an intercept and at least one predictor.")
    predictors = sample.x[:, 1:]
    estimator = RidgeEstimator(
        deviations=tuple(predictors.std(axis=0, ddof=1).tolist()) if scaling == "global" else None,
        means=tuple(predictors.mean(axis=0).tolist()) if centering == "global" else None,
    )
    searching = 0.0 if search == "sequential" else ridge
    model = Ridge(estimator=estimator, searching=searching, final=ridge, **fields)
    return GWRFit._of(model.fit(options))


@registered(GWRFit, LocalLasso, GlobalLasso)
def gw_lasso(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    bw: float | None = None,
    shrinkage: Scope = "local",
    bw_type: BandwidthType = "neighbors",
    bw_range: tuple[float, float] | None = None,
    search_sample: SearchSample = "auto",
    kernel: KernelName = "bisquare",
    longlat: bool | None = None,
    weights: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> GWRFit:
    """Fit Wheeler's geographically weighted lasso, tuned on leave-one-out errors.

    Parameters
    ----------
    formula, data, coords
        As in `gwr`.
    bw : float, optional
        The bandwidth; by default it is cross-validated.
    shrinkage : {"local", "global"}
        "local" chooses the shrinkage at each location to best predict that location's own response.
        A new place has no response, so this model cannot predict, and its error is optimistic; it
        is reported as `optimistic_rmse`. "global" uses one cross-validated λ at every location.
    bw_type, bw_range, search_sample, kernel, longlat, weights, offset, n_jobs, progress, client
        As in `gwr`.

    Returns
    -------
    GWRFit
        `params` holds the shrunk estimates.

    Examples
    --------
    >>> from gwselect import datasets, gw_lasso
    >>> data = datasets.load_columbus()
    >>> fit = gw_lasso("CRIME ~ INC + HOVAL", data, ("X", "Y"), shrinkage="global")
    >>> fit.local["lambda"].nunique()
    1
    """
    fields = shared_fields(gw_lasso, locals())
    sample = fields["design"].sample
    options = checked_bandwidth(sample.n, bw, bw_type, kernel, bw_range, search_sample)
    free = (0,) if sample.intercept else ()
    if shrinkage == "local":
        return GWRFit._of(LocalLasso(estimator=LassoAtFraction(free=free), **fields).fit(options))
    estimator = LassoAtStrength(free=free, deviations=tuple(sample.x.std(axis=0, ddof=1).tolist()))
    return GWRFit._of(GlobalLasso(estimator=estimator, **fields).fit(options))
