"""How the package's numerical loops are compiled by numba, and cached on disk."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler, event

# Lets sums be reordered, and so vectorised, while NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def _fingerprint() -> str:
    """Return a hash of every source file that compiled code can depend on."""
    here = Path(__file__).parent
    modules = "_compile.py", "_elementary.py", "_families/base.py", "_families/links.py"
    patterns = *modules, "_space/*.py", "_solvers/*.py"
    files = sorted(file for pattern in patterns for file in here.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


_SOURCES = _fingerprint()


class _OwnCallees(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of the package's other functions.

    A called function exists twice under one name: by itself, and optimised again inside its caller.
    The linker would use whichever copy was loaded first. A process that compiled the code would
    then add numbers in another order, and round differently, than one that read the cache. Internal
    linkage makes each caller use its own copy.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and __package__ in function.name:
                function.linkage = "internal"
        super()._optimize_final_module()


class _Compiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        library = _OwnCallees(target.codegen(), __package__)
        library.enable_object_caching()
        super().__init__(typing, target, library, *others)


class _Cache(caching.FunctionCache):
    """numba's cache on disk, whose failure costs only the time to compile again."""

    def load_overload(self, signature: Any, context: Any) -> Any:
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


@cache
def _say_once(message: str) -> None:
    if sys.stderr is not None:  # `print` would turn to stdout.
        print(f"gwselect: {message}", file=sys.stderr)


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # numba invalidates its cache only when a function's own file changes, and so would keep stale
    # callees after an upgrade. Cache files are named after the qualified name, so adding the hash
    # of all sources to it forces a recompilation.
    function.__qualname__ += f"_{_SOURCES}"
    if hasattr(codegen.JITCodeLibrary, "_optimize_final_module"):
        options["pipeline_class"] = _Compiler
    else:  # That hook is private to numba. Inlining does as well, but takes longer to compile.
        options["forceinline"] = True
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
        dispatcher._cache = _Cache(function)
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use; it releases the GIL and is cached on disk."""
    return _jit(function, fastmath={"contract"})


def vectorised(function: Callable[..., Any]) -> Any:
    """Like `compiled`, for loops whose sums may be taken in any order."""
    return _jit(function, fastmath=_REORDER)


def no_refcount(function: Callable[..., Any]) -> Any:
    """Like `compiled`, without reference counting, for a function that allocates no array.

    Nor may it return one. Where `inlined` functions take arrays in an inner loop, numba's reference
    counting would double the time.
    """
    return _jit(function, fastmath={"contract"}, _nrt=False)


def vectorised_no_refcount(function: Callable[..., Any]) -> Any:
    """Both `vectorised` and `no_refcount`."""
    return _jit(function, fastmath=_REORDER, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a function that numba inlines into its `compiled` callers, which compiles faster."""
    return _jit(function, fastmath={"contract"}, inline="always")


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not found in the cache."""

    def on_start(self, compilation: Any) -> None:
        # numba reports everybody's compilations here, and a lifted loop or an `objmode` block
        # has no name.
        if getattr(compilation.data["dispatcher"], "__qualname__", "").endswith(_SOURCES):
            _say_once("compiling solvers for this machine (first use only; they are cached)")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
