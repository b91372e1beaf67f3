"""Refuses work that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> int:
    """Return the memory that this process can still use."""
    available = int(psutil.virtual_memory().available)
    try:
        limit = int(_CONTAINER_LIMIT.read_text())
    except (OSError, ValueError):
        return available
    return min(available, limit - int(psutil.Process().memory_info().rss))


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise if this many float64 values will not fit."""
    needed = 8 * numbers
    if needed > 2**26 and needed > (available := available_bytes()):
        raise ValueError(
            f"{what} needs about {needed / 2**30:.1f} GiB of memory, and "
            f"{available / 2**30:.1f} GiB is available. {remedy}"
        )
