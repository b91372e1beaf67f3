"""`multiscale_gwr`: a bandwidth for each term."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from gwselect._api.options import shared_fields
from gwselect._api.pooled_terms import asks_for_curves, pooled_domain
from gwselect._api.registry import registered
from gwselect._arrays import Floats, Mask
from gwselect._choices import BandwidthType, KernelName, LinkName
from gwselect._compile.helpers import expect
from gwselect._data.column_names import pick_columns
from gwselect._data.observations import Observations
from gwselect._engine import Design, Workers
from gwselect._engine.search import checked_bandwidth, checked_value
from gwselect._errors import listing
from gwselect._families import family_of
from gwselect._memory import check_memory
from gwselect._models.multiscale import Multiscale
from gwselect._models.rolling_multiscale import RollingMultiscale
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.saved import METHODS
from gwselect._multiscale.smoothing import Bandwidths
from gwselect._results.multiscale_fit import MultiscaleFit
from gwselect._solvers import expected

_NUMBERS_PER_COEFFICIENT = 40  # At wide bandwidths; narrow ones are checked as they are reached.


@registered(MultiscaleFit, RollingMultiscale, Multiscale)
def multiscale_gwr(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    penalty: Literal["lasso", "none"] = "lasso",
    tuning: Literal["aic", "bic"] = "aic",
    pooling: bool = True,
    keep: str | Sequence[str] = (),
    constant: str | Sequence[str] = (),
    curves: bool | str | Sequence[str] = False,
    bw: Mapping[str, float] | Sequence[float] | None = None,
    bw_type: BandwidthType = "neighbors",
    bw_range: tuple[float, float] | None = None,
    kernel: KernelName = "bisquare",
    longlat: bool | None = None,
    anisotropy: bool | tuple[float, float] | None = False,
    family: Any = "gaussian",
    link: Literal[None, LinkName] = None,
    theta: float | None = None,
    power: float | None = None,
    df: float | None = None,
    quasi: bool = False,
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    time: Any = None,
    bw_time: Any = None,
    past_only: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> MultiscaleFit:
    """Fit a regression in which each term varies over the map at a scale of its own.

    The fit's `scales` table gives each term a verdict: "absent" (its coefficient is 0 everywhere),
    "constant" (the same everywhere), "varying", or "zero in some regions". The predictors are
    centred internally, so adding a constant to one changes no slope; `params` is in the data's own
    units.

    Parameters
    ----------
    formula, data, coords
        As in `gwr`. The formula may also have penalised curves, as ``s(x)``, ``s(x, k=20)`` or the
        cyclic ``s(month, bs="cc", period=12)``; and random effects in lme4's notation, as
        ``(1|g)``, ``(1|a:b)``, ``(1|a/b)``, ``(0 + x|g)`` or ``(x||g)``. ``s(x)`` is the term
        ``x``, whose slope may vary, plus one curve for the whole map.
    penalty : {"lasso", "none"}
        With "lasso", a coefficient can be set to exactly 0, in a region or everywhere. With "none",
        there is no selection.
    tuning : {"aic", "bic"}
        The information criterion that decides where a coefficient is set to 0. AIC predicts better;
        BIC has a larger penalty for each parameter, and so drops more.
    pooling : bool
        If True, each coefficient's map is a sum of random fields, from coarse to fine, whose
        variances are estimated by REML. Where the nearby data say little, the estimate is then
        shrunk towards that of the wider region (partial pooling, as in a mixed model). If False,
        the model is classic MGWR: a kernel smoother for each coefficient, fitted by backfitting.
        ``penalty="none", pooling=False`` is the MGWR of mgwr and ArcGIS.
    keep : str or list of str
        Terms that the selection never sets to 0. Their coefficients may still vary over the map. A
        factor's name stands for all its columns.
    constant : str or list of str
        Terms whose coefficients are the same at every location. They are never set to 0 either.
    curves : bool, str or list of str
        Predictors to treat as if the formula had ``s(x)``, so that their effects may be non-linear.
        True takes every numeric predictor with ten or more distinct values. A curve that the data
        do not support is shrunk to a straight line. It needs ``pooling=True``.
    bw : dict or list, optional
        Bandwidths by term name, or in the order of the columns of `params`. A bandwidth that is
        left out, or is None, is estimated.
    bw_type, bw_range, kernel, longlat, anisotropy
        As in `gwr`. They hold for every term.
    groups, time
        As in `gwr`. With `time` each term has a scale of its own in time too.
    bw_time : dict, list, or one for all terms, optional
        The bandwidths in time, given like `bw`, in the units of `gwr`'s `bw_time`. Infinity keeps a
        coefficient the same at all times.
    past_only : bool
        Whether the coefficients for a time use only the rows up to that time. The model is refitted
        as rows accumulate. Later rows influence only the bandwidths: any that you do not give are
        chosen from all the rows.
    family, link, theta
        As in `gwr`. There is also ``family="beta"``, for a proportion strictly between 0 and 1. It
        takes the same links as the binomial, and its variance is μ (1 − μ)/(1 + theta).
    power, df, quasi, weights, offset, n_jobs, progress, client
        As in `gwr`.

    Returns
    -------
    MultiscaleFit

    Raises
    ------
    ValueError
        For bad input. The message names the column, row or argument.

    Examples
    --------
    >>> from gwselect import datasets, multiscale_gwr
    >>> data = datasets.load_georgia()
    >>> fit = multiscale_gwr("PctPov ~ PctRural + PctBach + PctBlack", data, ("X", "Y"))
    >>> list(fit.scales)
    ['bandwidth', 'radius', 'enp', 'selected', 'verdict']
    >>> fit.params.shape
    (159, 4)
    """
    arguments = dict(locals())
    distribution = family_of(family, link, quasi, theta=theta, power=power, df=df)
    if not pooling and asks_for_curves(curves):
        raise ValueError(
            "curves needs pooling=True (the default). Leave pooling out, or write an "
            "unpenalised spline in the formula, such as ns(x, df=4)."
        )
    linear = distribution.is_linear or not distribution.has_local_solver
    solvers = expected.of_pooled_fits(linear) if pooling else expected.of_local_fits(linear, False)
    expect(solvers, Workers(n_jobs).threads)
    fields = shared_fields(multiscale_gwr, arguments, distribution)
    design = fields["design"]
    sample, observations, estimable = design.sample, design.observations, design.layout.estimable
    options = checked_bandwidth(sample.n, None, bw_type, kernel, bw_range, None)
    what = f"A multiscale fit of {sample.p:,} coefficients at {sample.n:,} locations"
    check_memory(_NUMBERS_PER_COEFFICIENT * sample.n * sample.p, what, "Use fewer terms or rows.")

    given = _given("bw", bw, partial(checked_value, kind=bw_type, n=sample.n), design)
    held, time_bws = pick_columns("constant", constant, observations), np.full(len(given), np.inf)
    if (clock := observations.places.clock) is not None:
        shared = bw_time is not None and not isinstance(bw_time, Mapping) and np.ndim(bw_time) == 0
        time_bws = _given(
            "bw_time", [bw_time] * len(given) if shared else bw_time, clock.time_bw, design
        )
    if (both := held & ~np.isnan(given)).any():
        raise ValueError(
            f"bw and constant both name {listing(np.array(observations.column_names)[both])}. "
            "A constant coefficient has no bandwidth, so remove it from one of them."
        )
    given[held] = time_bws[held] = np.inf
    kept = (pick_columns("keep", keep, observations) | held)[estimable]
    kept[0] |= sample.intercept
    method, bandwidths = METHODS[bool(pooling)], Bandwidths(given[estimable], time_bws[estimable])

    def domain_of(rows: Design, given: Bandwidths, kept: Mask) -> Domain:
        if pooling:
            return pooled_domain(rows, options.bandwidth, given, kept, curves, rows is not design)
        return Domain.of(rows.sample, options.bandwidth, given.bw == np.inf)

    domain = domain_of(design, bandwidths, kept)
    bounds = options.bounds or method.default_bounds(domain)
    settings = Settings(method, bandwidths, bounds, tuning if penalty == "lasso" else None, kept)
    if sample.space.past_only:
        fit = MultiscaleFit._of(RollingMultiscale.rolled(settings, domain, domain_of, **fields))
    else:
        fit = MultiscaleFit._of(Multiscale.fit(settings, domain, **fields))
    if not isinstance(data, Observations):  # Those are the refits of `compare`.
        fit._warn_of_curves()
    return fit


def _given(argument: str, bw: Any, checked: Callable[[str, Any], float], design: Design) -> Floats:
    """Return a bandwidth for each term: NaN if it is to be searched for."""
    terms, estimable = design.layout.column_names, design.layout.estimable
    if isinstance(bw, Mapping) or (isinstance(bw, pd.Series) and bw.index.dtype.kind != "i"):
        pairs = [
            (pick_columns(argument, [name], design.observations), value)
            for name, value in bw.items()
        ]
    elif bw is None:
        pairs = []
    elif np.ndim(bw) != 1 or len(bw) != len(terms):
        got = f"{len(bw)} values" if np.ndim(bw) == 1 else repr(bw)
        raise ValueError(
            f"{argument} must be a dict by term name, such as {{{terms[-1]!r}: 50}}, or a list "
            f"with a value for each of the {len(terms)} coefficients ({listing(terms)}); got {got}."
        )
    else:
        pairs = list(zip(np.eye(len(terms), dtype=bool), bw, strict=True))
    given = np.full(len(terms), np.nan)
    # The name of one column overrules that of its factor.
    for picked, value in sorted(pairs, key=lambda pair: -pair[0].sum()):
        if value is not None and (picked & estimable).any():
            given[picked] = checked(f"{argument} of {terms[picked.argmax()]!r}", value)
    return given
