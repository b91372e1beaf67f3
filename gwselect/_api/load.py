"""`load`, which finds a saved fit's model in the register."""

import os
from typing import Any

from gwselect._api import gwr, multiscale, registry, svcp, wheeler  # noqa: F401  (they register)
from gwselect._data.observe import caller_scope
from gwselect._data.saved import unpack_observations
from gwselect._engine import Design
from gwselect._errors import check_choice
from gwselect._files.archive import open_archive
from gwselect._models.migration import migrate


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a fit that ``fit.save(path)`` wrote, in this or any earlier version.

    Parameters
    ----------
    path : str or path
    trusted : bool
        True lets the formula in the file run any Python code, so use it only for a file that you
        trust. The formula may then call your own functions, which must be defined where you call
        `load`. With False it may use only columns, literals, operators and the standard transforms.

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
        migrate(archive.document)
        observations = unpack_observations(archive, caller_scope() if trusted else None)
        for model, result in registry.RESULTS.items():
            if model.wrote(archive):
                return result._of(model.restored(archive, Design.restored(archive, observations)))
        raise ValueError(f"no model is of the kind {archive.document['kind']!r}")
