"""The register of model functions, and `load`, which finds a saved fit's model in it."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from gwselect._data.observations import caller_scope
from gwselect._data.saved import unpack_observations
from gwselect._engine import Design
from gwselect._errors import check_choice
from gwselect._files.archive import open_archive
from gwselect._models.base import Model
from gwselect._results.regression import Regression

Function = TypeVar("Function", bound=Callable[..., Regression])

FUNCTIONS: dict[str, Callable[..., Any]] = {}
_RESULTS: dict[type[Model], type[Regression]] = {}


def registered(result: type[Regression], *models: type[Model]) -> Callable[[Function], Function]:
    """Announce a function, its result, and the models that it fits: the more specific first."""

    def register(function: Function) -> Function:
        FUNCTIONS[function.__name__] = function
        _RESULTS.update(dict.fromkeys(models, result))
        return function

    return register


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a fit that ``fit.save(path)`` wrote, in this or any earlier version.

    Parameters
    ----------
    path : str or path
    trusted : bool
        Whether the stored formula may run any Python code, and call functions of yours, which
        must be defined where you call `load`. Otherwise it may use only columns, literals,
        operators and the standard transforms.

    Returns
    -------
    GWRFit, MultiscaleFit or SVCPFit

    Raises
    ------
    ValueError
        If the file is damaged, too large, from a newer version, or needs to be trusted.

    Examples
    --------
    >>> import tempfile
    >>> from gwselect import datasets, gwr, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y")).save(f"{folder}/crime.gws")
    ...     load(f"{folder}/crime.gws")
    <GWRFit of 'CRIME ~ INC' at 49 locations>
    """
    check_choice("trusted", trusted, (False, True))
    with open_archive(path) as archive:
        observations = unpack_observations(archive, caller_scope() if trusted else None)
        for model, result in _RESULTS.items():
            if model.wrote(archive):
                return result._of(model.restored(archive, Design.restored(archive, observations)))
        raise ValueError(f"no model is of the kind {archive.document['kind']!r}")
