"""The limits that Linux's control groups set for a container, a service or a batch job."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import psutil

_ROOT = Path("/")
# For each version: the files that hold the limit on memory and its usage, and the prefix of the
# entries in memory.stat.
_MEMORY_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def memory_headroom() -> Iterator[int]:
    """Yield the bytes that are left under each limit."""
    for kind, folder in set(_folders("memory")):
        limit_file, usage_file, prefix = _MEMORY_FILES[kind]
        stat = {name: int(size) for name, size in _grep(r"(\w+) (\d+)", folder / "memory.stat")}
        limits = [int(size) for size in _grep(r"\d+", folder / limit_file)]
        if "hierarchical_memory_limit" in stat:  # Includes parents that are out of sight.
            limits.append(stat["hierarchical_memory_limit"])
        if limits:
            usage = _grep(r"\d+", folder / usage_file) or [psutil.Process().memory_info().rss]
            cache = sum(stat.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
            yield min(limits) - max(int(usage[0]) - cache, 0)


def cpu_quotas() -> Iterator[float]:
    """Yield each quota of processor time, as a number of cores."""
    for _, folder in set(_folders("cpu")):
        # Without a quota, version 2 has "max" in its place and version 1 has -1.
        apart = (_grep(r"\d+", folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        for quota, period in *_grep(r"(\d+) (\d+)", folder / "cpu.max"), *zip(*apart, strict=False):
            yield int(quota) / int(period)


def _folders(controller: str) -> Iterator[tuple[str, Path]]:
    """Yield the process's own groups and their parents, wherever they may be mounted."""
    own = {
        "cgroup" if controllers else "cgroup2": path
        for controllers, path in _grep(r"\d+:([^:\n]*):(.*)", _ROOT / "proc/self/cgroup")
        if not controllers or controller in controllers.split(",")
    }
    mounts = _grep(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) .*", _ROOT / "proc/self/mountinfo")
    usual = ("/", "/sys/fs/cgroup", "cgroup2"), ("/", f"/sys/fs/cgroup/{controller}", "cgroup")
    for top, place, kind in [*mounts, *usual]:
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
