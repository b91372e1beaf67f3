"""A cache of the few results used most recently, for arrays too large to keep them all."""

from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
T = TypeVar("T")


def latest(kept: dict[K, T], key: K, build: Callable[[], T], most: int) -> T:
    """Return what is kept under this key, or build it in place of what was used longest ago."""
    if (found := kept.get(key)) is None:
        for old in [*kept][: max(len(kept) + 1 - most, 0)]:
            kept.pop(old, None)
        found = build()
    kept.pop(key, None)
    kept[key] = found
    return found
