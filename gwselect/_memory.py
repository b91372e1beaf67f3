"""Raises an error before work starts if it cannot fit in memory."""

import math
import os

import psutil

from gwselect._cgroups import memory_headroom

_UNCHECKED = 2**26  # Smaller requests, in bytes, are not worth asking the system about.
# The address space that a thread reserves for its stack, a malloc arena and a buffer in each BLAS.
# Little of it is used, but all counts against `ulimit -v`.
_THREAD_BYTES = 2**28


class OutOfMemory(MemoryError, ValueError):
    """An allocation failed that no check foresaw. Like `check_memory`'s error, a ValueError."""


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise if this many float64 values will not fit."""
    needed = 8 * float(min(numbers, 10**300) if isinstance(numbers, int) else numbers)
    if needed > _UNCHECKED and needed > (available := available_bytes()):
        raise ValueError(
            f"{what} needs about {_in_gib(needed)} GiB of memory, and "
            f"{_in_gib(available)} GiB is available. {remedy}"
        )


def _in_gib(size: float) -> str:
    return format(size / 2**30, ",.1f" if size < 2**60 else ".1e")


def available_bytes() -> int:
    """Return the memory that this process can still use."""
    limits = psutil.virtual_memory().available, _unmapped() - _THREAD_BYTES / 2, *memory_headroom()
    return max(int(min(limits)), 0)


def affordable_threads(wanted: int) -> int:
    """Return how many threads to start, leaving half of a limited address space to the data.

    A BLAS that runs out of address space ends the process, without an error to catch.
    """
    return int(max(min(wanted, _unmapped() / 2 / _THREAD_BYTES), 1))


def spare_address_space() -> None:
    """Keep Arrow's allocator, which pandas uses for text, from reserving 1 GiB of a limited one."""
    if _unmapped() < math.inf:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _unmapped() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave, where they are enforced."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    import resource

    headroom = math.inf
    for kind, use in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            headroom = min(headroom, limit - getattr(psutil.Process().memory_info(), use))
    return headroom
