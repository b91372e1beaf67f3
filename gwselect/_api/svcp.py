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
        The number of iterations that each chain keeps, and the number that it first spends on
        tuning the sampler and discards.
    chains : int
        The number of independent chains.
    seed : int or Generator, optional
        The same seed gives the same draws on any number of threads.
    priors : dict, optional
        The parameters of the priors; the defaults follow the scale of the data. ``mean`` and
        ``mean_sd`` are those of the normal prior on each coefficient's mean over the map. ``T_df``
        and ``T_scale`` are those of the inverse Wishart prior on the coefficients' covariance T;
        ``tau2_shape`` and ``tau2_scale``, of the inverse gamma prior on the residual variance; and
        ``phi_shape`` and ``phi_rate``, of the gamma prior on the range φ of the spatial correlation
        exp(−distance / φ).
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
