"""Reads the file that `--distances` names."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gwselect._data.tables import match_name
from gwselect._files.export import labels_as_column
from gwselect._files.read import read


def read_distances(path: Path, data: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """Return the distances, and the data under the ids by which they are to be matched."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        try:
            return (np.load if suffix == ".npy" else sparse.load_npz)(path.expanduser()), data
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
            writer = "numpy.save" if suffix == ".npy" else "scipy.sparse.save_npz"
            raise ValueError(f"Cannot read {path.name} as a matrix from {writer}.") from None
    with suppress(ValueError):  # Try plain numbers first; any text means a labelled table.
        numbers = np.loadtxt(path.expanduser(), delimiter=",", ndmin=2, encoding="utf-8-sig")
        if len(numbers) == len(data):
            return numbers, data
        if _count_up(f"{heading:g}" for heading in numbers[0]):
            return numbers[1:], data
    table = labels_as_column(read(path))
    ids = match_name(table.columns[0], data.columns)
    if ids is None:
        for skipped in 0, 1:  # pandas and R write the rows' numbers as a first column.
            if _count_up(table.columns[skipped:]) and (not skipped or _count_up(table.iloc[:, 0])):
                return table.iloc[:, skipped:].to_numpy(), data
        raise ValueError(
            f"The first column of {path.name} must hold the ids of its rows, and have the same "
            f"name as the id column of the data; it is called {table.columns[0]!r}, and the data "
            "has no such column."
        )
    labelled = table.iloc[:, 1:].set_axis(table.iloc[:, 0].astype(str))
    return labelled, data.set_axis(data[ids].astype(str).to_numpy())


def _count_up(labels: Any) -> bool:
    """Whether labels only number things, as 0, 1, 2 and V1, V2, V3 do."""
    texts = [str(label).lstrip("VX") for label in labels]
    return any(texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1))
