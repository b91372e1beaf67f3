"""`gw_ridge` and `gw_lasso`: Wheeler's remedies for local collinearity."""

from typing import Any

from gwselect._data.observations import observe
from gwselect._engine.runner import Workers
from gwselect._errors import check_choice
from gwselect._families import Family
from gwselect._fitting.calibration import fit_map
from gwselect._fitting.design import Design
from gwselect._fitting.options import BandwidthOptions, call_text, check_number
from gwselect._models.ridge import Ridge, RidgeMethod
from gwselect._models.wheeler_lasso import LassoMethod, WheelerLasso
from gwselect._results.gwr_fit import GWRFit


def gw_ridge(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    bw: float | None = None,
    ridge: float | None = None,
    scaling: str = "global",
    centering: str = "local",
    search: str = "joint",
    bw_type: str = "neighbors",
    bw_range: tuple[float, float] | None = None,
    search_sample: int | str | None = "auto",
    kernel: str = "bisquare",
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
        The bandwidth and λ. What is left out is cross-validated.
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
    >>> fit.params.mean().round(2).tolist()
    [55.46, -0.74, -0.19]
    """
    arguments = dict(locals())
    check_choice("scaling", scaling, ("global", "local"))
    check_choice("centering", centering, ("local", "global"))
    check_choice("search", search, ("joint", "sequential"))
    ridge = None if ridge is None else check_number("ridge", ridge, zero=True)
    design, options, workers = _prepare(arguments)
    if not design.sample.intercept or design.sample.p < 2:
        raise ValueError("gw_ridge needs an intercept and at least one predictor.")
    predictors = design.sample.x[:, 1:]
    model = Ridge(
        0.0,
        tuple(predictors.std(axis=0, ddof=1).tolist()) if scaling == "global" else None,
        tuple(predictors.mean(axis=0).tolist()) if centering == "global" else None,
    )
    method = RidgeMethod(model, 0.0 if search == "sequential" else ridge, ridge)
    call = call_text(gw_ridge, formula, arguments)
    return GWRFit._of(fit_map(call, design, method, options, workers))


def gw_lasso(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    bw: float | None = None,
    shrinkage: str = "local",
    bw_type: str = "neighbors",
    bw_range: tuple[float, float] | None = None,
    search_sample: int | str | None = "auto",
    kernel: str = "bisquare",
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
        "local" stops each location's path where it best predicts that location's own response.
        There is no such response at a new place, so it cannot predict, and its error is reported
        as `optimistic_rmse`. "global" cuts every path at one cross-validated λ.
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
    arguments = dict(locals())
    check_choice("shrinkage", shrinkage, ("local", "global"))
    design, options, workers = _prepare(arguments)
    sample = design.sample
    deviations = sample.x.std(axis=0, ddof=1)
    model = WheelerLasso(
        l1_ratio=1.0,
        free=(0,) if sample.intercept else (),
        refit=False,
        deviations=tuple(deviations.tolist()) if shrinkage == "global" else None,
    )
    call = call_text(gw_lasso, formula, arguments)
    return GWRFit._of(fit_map(call, design, LassoMethod(model), options, workers))


def _prepare(arguments: dict[str, Any]) -> tuple[Design, BandwidthOptions, Workers]:
    def given(*names: str) -> list[Any]:
        return [arguments[name] for name in names]

    workers = Workers(*given("n_jobs", "progress", "client"))
    keywords = {name: arguments[name] for name in ("longlat", "weights", "offset")}
    design = Design.of(observe(*given("formula", "data", "coords"), **keywords), Family())
    choices = given("bw", "bw_type", "kernel", "bw_range", "search_sample")
    return design, BandwidthOptions.checked(design.sample.n, *choices), workers
