"""The container of a saved fit: a zip file of one JSON document and NumPy arrays."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from gwselect._arrays import Array, Floats
from gwselect._files.atomic import check_target, replacing
from gwselect._memory import check_memory
from gwselect._version import __version__

FORMAT, VERSION = "gwselect-fit", 4

State = tuple[dict[str, Any], dict[str, Array]]  # Entries of the document, and arrays by name.

_DOCUMENT = "fit.json"
_VERSION_WITH_PARTS = 4
_MAX_EXPANSION = 200  # Files are written uncompressed; this leaves room for zipping them again.
_READ_ERRORS = (
    zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, AttributeError, ValueError,
    RuntimeError, ArithmeticError, OSError,
)  # fmt: skip


class RejectedFile(ValueError):
    """A file is intact, but too large, too new or unsafe to open."""


def write_archive(path: str | os.PathLike[str], state: State, source: Path | None) -> None:
    document, arrays = state
    header = {"format": FORMAT, "written_by": __version__}
    with replacing(check_target(path, [source])) as scratch, zipfile.ZipFile(scratch, "w") as file:
        file.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(header | document, default=_item))
        for name, values in arrays.items():
            with file.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(values), (1, 0), allow_pickle=False)


def with_parts(state: State, parts: Sequence[State]) -> State:
    """Add states of their own, such as the fits at earlier times, for `Archive.part` to read."""
    document, arrays = state
    for number, (_, own) in enumerate(parts):
        arrays = arrays | {f"part_{number}_{name}": values for name, values in own.items()}
    version = max(document.get("version", 1), _VERSION_WITH_PARTS)
    return document | {"parts": [own for own, _ in parts], "version": version}, arrays


def _item(value: Any) -> Any:
    """Convert a NumPy scalar, such as a label, which the json module cannot write."""
    if not isinstance(value, np.bool_ | np.integer | np.floating):
        raise TypeError(f"A saved fit cannot hold {value!r}.")
    return float(value) if isinstance(value, np.floating) else value.item()


class Archive:
    """An open saved fit. Arrays are checked, because compiled code trusts their shapes."""

    def __init__(self, file: zipfile.ZipFile, size: int) -> None:
        self._file, self._prefix = file, ""
        unpacked = sum(member.file_size for member in file.infolist())
        if unpacked > _MAX_EXPANSION * size:
            raise RejectedFile(f"it is too large: {size:,} bytes unpack to {unpacked:,}")
        try:
            needed = 3 * unpacked + 30 * file.getinfo(_DOCUMENT).file_size
            check_memory(needed / 8, "it is too large: it", "Open it on a larger machine")
        except ValueError as error:
            raise RejectedFile(str(error)) from None
        self.document: dict[str, Any] = json.loads(file.read(_DOCUMENT))
        if self.document["format"] != FORMAT or self.document["version"] < 1:
            raise ValueError("the format is not recognised")
        if self.document["version"] > VERSION:
            raise RejectedFile(
                f"it has format version {self.document['version']}, from a newer gwselect; this "
                f"one reads up to version {VERSION}. Upgrade gwselect"
            )

    def part(self, number: int) -> "Archive":
        part = copy(self)
        part.document, part._prefix = self.document["parts"][number], f"part_{number}_"
        return part

    def has(self, name: str) -> bool:
        return f"{self._prefix}{name}.npy" in self._file.namelist()

    def array(self, name: str, shape: tuple[int | None, ...], dtype: Any = float) -> Array:
        """Read an array; None in `shape` allows any length, and `dtype` None any plain type."""
        name = self._prefix + name
        with self._file.open(f"{name}.npy") as member:
            npy.read_magic(member)
            found, fortran, stored = npy.read_array_header_1_0(member)
            fits = len(found) == len(shape) and all(
                b in (None, a) for a, b in zip(found, shape, strict=True)
            )
            kinds = "biufmM" if dtype is None else np.dtype(dtype).kind
            left = self._file.getinfo(f"{name}.npy").file_size - member.tell()
            if not fits or stored.kind not in kinds or math.prod(found) * stored.itemsize != left:
                raise ValueError(f"the array {name} has the wrong shape or type")
            order: Any = "F" if fortran else "C"
            values = np.frombuffer(member.read(), stored).reshape(found, order=order)
        return np.array(values, dtype or stored.newbyteorder("="), order="C")

    def finite(self, name: str, shape: tuple[int | None, ...], above: float = -np.inf) -> Floats:
        values = self.array(name, shape)
        if not (np.isfinite(values) & (values > above)).all():
            raise ValueError(f"the array {name} holds impossible values")
        return values


@contextmanager
def open_archive(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Open a saved fit; whatever goes wrong while it is read is reported as damage."""
    if not isinstance(path, str | os.PathLike) or not (file := Path(path).expanduser()).is_file():
        raise ValueError(f"There is no file {path}.")
    try:
        with zipfile.ZipFile(file) as opened:
            yield Archive(opened, file.stat().st_size)
    except RejectedFile as error:
        raise ValueError(f"Cannot open {file.name}: {error}.") from None
    except PermissionError:
        raise
    except _READ_ERRORS as error:
        raise ValueError(
            f"Cannot open {file.name}: it is truncated, damaged, or not a saved fit ({error})."
        ) from error
