"""`load`: open a saved fit."""

import os

from gwselect._data.observations import caller_scope
from gwselect._errors import check_choice
from gwselect._files.archive import open_archive
from gwselect._output.saved_design import unpack_design
from gwselect._output.saved_fit import restore_sampled, restore_solved
from gwselect._results.gwr_fit import GWRFit
from gwselect._results.svcp_fit import SVCPFit


def load(path: str | os.PathLike[str], *, trusted: bool = False) -> GWRFit | SVCPFit:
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
    GWRFit or SVCPFit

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
        design = unpack_design(archive, caller_scope() if trusted else None)
        if archive.document["kind"] == "svcp":
            return SVCPFit._of(restore_sampled(archive, design))
        return GWRFit._of(restore_solved(archive, design))
