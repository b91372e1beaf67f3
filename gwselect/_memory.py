"""Raises an error before work starts if it cannot fit in memory."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

_ROOT = Path("/")
_UNCHECKED = 2**26  # Smaller requests, in bytes, are not worth asking the system about.
# The address space that a thread reserves for its stack, a malloc arena and a buffer in each BLAS.
# Little of it is used, but all counts against `ulimit -v`.
_THREAD_BYTES = 2**28

# For each version of Linux's control groups: the usual mount point, the files that hold the limit
# and the usage, and the prefix of the entries in memory.stat.
_CGROUPS = {
    "cgroup2": ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    "cgroup": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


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
    limits = psutil.virtual_memory().available, _unmapped() - _THREAD_BYTES / 2, *_cgroup_headroom()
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


def _cgroup_headroom() -> Iterator[int]:
    """Yield what is left under each limit of a container, a service or a batch job."""
    for kind, folder in set(_cgroup_folders()):
        _, limit_file, usage_file, prefix = _CGROUPS[kind]
        stat = {name: int(size) for name, size in _grep(r"(\w+) (\d+)", folder / "memory.stat")}
        limits = [int(size) for size in _grep(r"\d+", folder / limit_file)]
        if "hierarchical_memory_limit" in stat:  # Includes parents that are out of sight.
            limits.append(stat["hierarchical_memory_limit"])
        if limits:
            usage = _grep(r"\d+", folder / usage_file) or [psutil.Process().memory_info().rss]
            cache = sum(stat.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
            yield min(limits) - max(int(usage[0]) - cache, 0)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """Yield the process's own groups and their parents, wherever they may be mounted."""
    own = {
        "cgroup" if controllers else "cgroup2": path
        for controllers, path in _grep(r"\d+:([^:\n]*):(.*)", _ROOT / "proc/self/cgroup")
        if not controllers or "memory" in controllers.split(",")
    }
    mounts = _grep(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) .*", _ROOT / "proc/self/mountinfo")
    for top, place, kind in [*mounts, *(("/", row[0], kind) for kind, row in _CGROUPS.items())]:
        below = PurePosixPath()
        with suppress(ValueError):  # A mount shows only the groups under its top.
            below = PurePosixPath(own.get(kind, "/")).relative_to(top)
        for part in (below, *below.parents):
            yield kind, _ROOT / place.lstrip("/") / part


def _grep(line: str, file: Path) -> list[Any]:
    """Return the lines that match, or their groups; a file that cannot be read has none."""
    try:
        return re.findall(f"(?m)^{line}$", file.read_text("utf-8", "surrogateescape"))
    except OSError:
        return []
