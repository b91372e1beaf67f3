"""Geographically weighted regression with local variable selection."""

from gwselect import datasets
from gwselect._api.gwr import gwr
from gwselect._api.multiscale import multiscale_gwr
from gwselect._api.registry import load
from gwselect._api.reporting import plot_comparison, summary
from gwselect._api.svcp import svcp
from gwselect._api.wheeler import gw_lasso, gw_ridge
from gwselect._errors import (
    AliasedTermWarning,
    ConvergenceWarning,
    GWSelectWarning,
    MissingDataWarning,
    SparseNeighborhoodWarning,
)
from gwselect._files.read import read
from gwselect._results.gwr_fit import GWRFit
from gwselect._results.multiscale_fit import MultiscaleFit
from gwselect._results.svcp_fit import SVCPFit
from gwselect._simulate import simulate
from gwselect._version import __version__

__all__ = [
    "AliasedTermWarning",
    "ConvergenceWarning",
    "GWRFit",
    "GWSelectWarning",
    "MissingDataWarning",
    "MultiscaleFit",
    "SVCPFit",
    "SparseNeighborhoodWarning",
    "__version__",
    "datasets",
    "gw_lasso",
    "gw_ridge",
    "gwr",
    "load",
    "multiscale_gwr",
    "plot_comparison",
    "read",
    "simulate",
    "summary",
    "svcp",
]
