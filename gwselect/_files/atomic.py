"""Writes that either complete or leave nothing behind, and never replace an input."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def check_target(path: str | os.PathLike[str], inputs: Iterable[Path | None] = ()) -> Path:
    """Return the file that a write to `path` would replace, if it may be written."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file; got {type(path).__name__}.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a folder or a device, not a file.")
    for source in filter(None, inputs):
        suffixes = _SHAPEFILE_PARTS if source.suffix.lower() == ".shp" else ()
        for part in (source, *map(source.with_suffix, suffixes)):
            if target.exists() and part.exists() and target.samefile(part):
                raise ValueError(f"Cannot write {path}: it is an input. Choose another name.")
    return target


@contextmanager
def replacing(target: Path, companions: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch path of the same name, which takes the target's place on success.

    `companions` belong with it. Each is replaced by a file of its name beside the scratch one, or
    else removed, since it would describe the old target.
    """
    with tempfile.TemporaryDirectory(prefix=".gwselect-", dir=target.parent) as folder:
        yield Path(folder, target.name)
        for old in (*companions, target):
            if not (new := Path(folder, old.name)).exists() and old != target:
                old.unlink(missing_ok=True)
                continue
            with new.open("r+b") as file:
                os.fsync(file.fileno())
            if old.exists():
                new.chmod(old.stat().st_mode)
            new.replace(old)
