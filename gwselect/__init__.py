"""Geographically weighted regression with local variable selection."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gwselect._version import __version__

if TYPE_CHECKING:
    from gwselect import datasets
    from gwselect._api.compare import compare
    from gwselect._api.gwr import gwr
    from gwselect._api.load import load
    from gwselect._api.multiscale import multiscale_gwr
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
    "compare",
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

# A name's module is imported when the name is first used: numba, scipy and formulaic take a while.
_MODULES = {
    "_api.compare": ["compare"],
    "_api.gwr": ["gwr"],
    "_api.load": ["load"],
    "_api.multiscale": ["multiscale_gwr"],
    "_api.reporting": ["plot_comparison", "summary"],
    "_api.svcp": ["svcp"],
    "_api.wheeler": ["gw_lasso", "gw_ridge"],
    "_errors": [name for name in __all__ if name.endswith("Warning")],
    "_files.read": ["read"],
    "_results.gwr_fit": ["GWRFit"],
    "_results.multiscale_fit": ["MultiscaleFit"],
    "_results.svcp_fit": ["SVCPFit"],
    "_simulate": ["simulate"],
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _imported(name: str) -> Any:
    if name in ("datasets", "sklearn"):  # The latter needs an extra, and so is not in __all__.
        return import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.
    __getattr__ = _imported
