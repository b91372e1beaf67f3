"""`svcp`: the Bayesian spatially varying coefficient model."""

from collections.abc import Mapping
from typing import Any

from gwselect._api.options import shared_fields
from gwselect._api.registry import registered
from gwselect._models.svcp import SVCP
from gwselect._results.svcp_fit import SVCPFit


@registered(SVCPFit, SVCP)
def svcp(
    formula: str,
    data: Any,
    coords: Any = None,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 2,
    seed: Any = None,
    priors: Mapping[str, Any] | None = None,
    longlat: bool | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SVCPFit:
    """Fit coefficients that follow a Gaussian process over the map, by MCMC.

    The cost is cubic in the number of rows, which is limited to 1,500; beyond that use `gwr`.

    Parameters
    ----------
    formula, data, coords
        As in `gwr`.
    draws, warmup : int
        Iterations kept, and spent on tuning first, in each chain.
    chains : int
    seed : int or Generator, optional
        The same seed gives the same draws on any number of threads.
    priors : dict, optional
        Any of ``mean``, ``mean_sd``, ``T_df``, ``T_scale``, ``tau2_shape``, ``tau2_scale``,
        ``phi_shape`` and ``phi_rate``. The defaults follow the scale of the data.
    longlat, n_jobs, progress
        As in `gwr`.

    Returns
    -------
    SVCPFit

    Examples
    --------
    >>> from gwselect import datasets, svcp
    >>> fit = svcp("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"), seed=1)
    >>> fit.conf_int().shape
    (49, 4)
    """
    shared = shared_fields(svcp, locals())
    return SVCPFit._of(SVCP.fit(priors, draws, warmup, chains, seed, **shared))
