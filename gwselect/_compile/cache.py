"""Keeps compiled code on disk, and tells the user when it is not there yet."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

from gwselect._compile import helpers


def _fingerprint() -> str:
    """Return a hash of every source file that compiled code can depend on."""
    package = Path(__file__).parents[1]
    modules = "_elementary.py", "_families/base.py", "_families/links.py"
    patterns = *modules, "_compile/*.py", "_space/*.py", "_solvers/*.py"
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


_SOURCES = _fingerprint()
_COMPILING = "compiling solvers for this machine (first use only; they are cached)"
_UNSAVED = (
    "the compiled solvers cannot be cached, and will be compiled again next time; "
    "set NUMBA_CACHE_DIR to a folder that can be written to and has room"
)


class _UncheckedLocation(caching.CompileResultCacheImpl):
    """NUMBA_CACHE_DIR, or else beside the package, whether or not that can be written to."""

    _locator_classes: list[Any] = [  # noqa: RUF012
        type(each.__name__, (each,), {"ensure_cache_path": lambda self: None})
        for each in caching.CompileResultCacheImpl._locator_classes[:2]
    ]


class _ReadOnlyCache(caching.FunctionCache):
    """numba passes over a folder that it cannot write to, such as that of a container's image."""

    _impl_class = _UncheckedLocation

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling a file that was cut short can raise anything.
            if (found := super().load_overload(signature, context)) is not None:
                return found
        _say_once(_COMPILING)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_once(_UNSAVED)


class _Cache(caching.FunctionCache):
    """numba's cache on disk, whose failure costs only the time to compile again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self._read(signature, context)
        if found is None:
            found = _ReadOnlyCache(self._function).load_overload(signature, context)
        if found is None and helpers.waited_for(self._function):
            found = self._read(signature, context)
        return found

    def _read(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # As above.
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # The disk is full, or the index is damaged and cannot be replaced.
            self._forget()
            _say_once(_UNSAVED)

    def _forget(self) -> None:
        """Empty the index, so that it names no file which is damaged or was never written."""
        with suppress(OSError):
            self.flush()


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    # numba invalidates its cache only when a function's own file changes, and so would keep stale
    # callees after an upgrade. Cache files are named after the qualified name, so adding the hash
    # of all sources to it forces a recompilation.
    dispatcher.__qualname__ = function.__qualname__ = f"{function.__qualname__}_{_SOURCES}"
    # The first fails if no folder is writable, and the second if the source is not a file.
    for kind in _Cache, _ReadOnlyCache:
        with suppress(RuntimeError):
            dispatcher._cache = kind(function)
            break


def folder_holding(entry: Any, signature: Any) -> Path | None:
    """Return where a new process would find this compiled function; None if it would not."""
    for kind in _Cache, _ReadOnlyCache:
        with suppress(Exception):
            found = kind(entry.py_func)
            if (
                found._index_key(signature, entry.targetctx.codegen())
                in found._cache_file._load_index()
            ):
                return Path(found.cache_path)
    return None


@cache
def _say_once(message: str) -> None:
    if sys.stderr is not None:  # `print` would turn to stdout.
        print(f"gwselect: {message}", file=sys.stderr)
