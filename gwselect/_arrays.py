"""The array types used in annotations, and records of arrays."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]  # Positions, counts and codes.
Mask = NDArray[np.bool_]
Array = NDArray[Any]  # For code that handles any of these alike.

T = TypeVar("T")


def required(value: T | None) -> T:
    """Return an optional value that the caller knows to be there, such as a panel's times."""
    assert value is not None
    return value


def sliced(record: Any, part: slice | Indices | Mask) -> Any:
    """Return a named tuple with its arrays cut to `part`; writing to a slice changes the whole."""
    return record._make(value[part] if np.ndim(value) else value for value in record)


def aligned(shape: tuple[int, ...]) -> Floats:
    """Like `np.empty`, starting at a cache line; a vector that straddles two is half as fast."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    start = -room.__array_interface__["data"][0] % 64 // 8
    return room[start : start + size].reshape(shape)
