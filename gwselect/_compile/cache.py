"""Keeps compiled code on disk, and tells the user when it is not there yet."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, event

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


class _Cache(caching.FunctionCache):
    """numba's cache on disk, whose failure costs only the time to compile again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self._read(signature, context)
        if found is None:
            _say_once(_COMPILING)
            if helpers.waited_for(self._function):
                return self._read(signature, context)
        return found

    def _read(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a file that was cut short can raise anything.
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # The disk is full, or the index is damaged and cannot be replaced.
            self._forget()
            _say_once(
                "the compiled solvers cannot be cached, and will be compiled again next time; "
                "set NUMBA_CACHE_DIR to a folder that has room"
            )

    def _forget(self) -> None:
        """Empty the index, so that it names no file which is damaged or was never written."""
        with suppress(OSError):
            self.flush()


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    # numba invalidates its cache only when a function's own file changes, and so would keep stale
    # callees after an upgrade. Cache files are named after the qualified name, so adding the hash
    # of all sources to it forces a recompilation.
    dispatcher.__qualname__ = function.__qualname__ = f"{function.__qualname__}_{_SOURCES}"
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
        dispatcher._cache = _Cache(function)


@cache
def _say_once(message: str) -> None:
    if sys.stderr is not None:  # `print` would turn to stdout.
        print(f"gwselect: {message}", file=sys.stderr)


class _CompileNotice(event.Listener):
    """Explains the pause where there is no cache to look in."""

    def on_start(self, compilation: Any) -> None:
        # numba reports everybody's compilations here, and a lifted loop or an `objmode` block
        # has no name.
        if getattr(compilation.data["dispatcher"], "__qualname__", "").endswith(_SOURCES):
            _say_once(_COMPILING)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
