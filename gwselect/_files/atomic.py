"""Writes that either complete or leave nothing behind, and never replace an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


class Unwritable(PermissionError, ValueError):
    """Can be caught as the system's PermissionError, or as the package's usual ValueError."""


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
    if not os.access(target.parent, os.W_OK):
        raise Unwritable(f"Cannot write {path}: the folder {target.parent} is read-only.")
    _check_replaceable(target)
    return target


def _check_replaceable(file: Path) -> None:
    if not file.is_file():
        return
    if not file.stat().st_mode & 0o222:
        raise Unwritable(f"Cannot write {file}: it is read-only. Choose another name.")
    with _explaining(file):
        file.open("r+b").close()


@contextmanager
def _explaining(file: Path) -> Iterator[None]:
    """Reword a PermissionError to name the user's file, where it may name a scratch one."""
    try:
        yield
    except PermissionError as error:
        raise Unwritable(
            f"Cannot write {file}: it is open in another program, or you lack the permission. "
            "Close it, or choose another name."
        ) from error


@contextmanager
def replacing(target: Path, companions: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch path beside the target, with its extension, that replaces it on success.

    `companions` belong with it, and their names start with its stem. Each is replaced by the file
    that is so named after the scratch one, or else removed, since it would describe the old target.
    """
    # Not tempfile, whose files and folders only their owner may read.
    stem = f".gwselect-{secrets.token_hex(6)}"
    files = {
        old: old.with_name(stem + old.name.removeprefix(target.stem))
        for old in (*companions, target)
    }
    for old in files:
        _check_replaceable(old)
    try:
        with _explaining(target):
            yield files[target]
        _put_in_place(files, target)
    finally:
        for left in target.parent.glob(f"{stem}*"):  # GDAL adds journals and the like.
            with suppress(OSError):
                left.unlink()


def _put_in_place(files: dict[Path, Path], target: Path) -> None:
    """Replace every old file by its new one, the target last; if one fails, put all back."""
    for old, new in files.items():
        if new.exists():
            with new.open("r+b") as file:
                os.fsync(file.fileno())
            if old.exists():
                with suppress(PermissionError):  # Some shared drives have no modes to set.
                    new.chmod(old.stat().st_mode)
    set_aside = []
    with ExitStack() as undo:
        for old, new in files.items():
            with _explaining(old):
                if old != target and old.is_file():
                    # Under a name that is not swept up, in case it cannot be put back.
                    set_aside.append(old.replace(new.with_name(f".old{new.name}")))
                    undo.callback(set_aside[-1].replace, old)
                if old == target or new.exists():
                    new.replace(old)
                    undo.callback(old.unlink)
        undo.pop_all()
    for spare in set_aside:
        with suppress(OSError):
            spare.unlink()
