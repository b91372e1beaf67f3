"""The decorators by which numba compiles the package's numerical loops, on first use."""

from collections.abc import Callable
from typing import Any

from gwselect._compile.cache import keep_on_disk
from gwselect._compile.pipeline import dispatcher_of

# Lets sums be reordered, and so vectorised, while NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = dispatcher_of(function, options)
    keep_on_disk(dispatcher, function)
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
    """Mark a function that numba inlines into its `compiled` callers."""
    return _jit(function, fastmath={"contract"}, inline="always")
