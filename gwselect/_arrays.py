"""The array types used in annotations, and records of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]  # Positions, counts and codes.
Mask = NDArray[np.bool_]
Array = NDArray[Any]  # For code that handles any of these alike.

# The default of a field that is filled in before it is read, and so need not be typed as optional.
UNSET: Any = None


def sliced(record: Any, part: slice | Indices | Mask) -> Any:
    """Return a named tuple with its arrays cut to `part`; writing to a slice changes the whole."""
    return record._make(value[part] if np.ndim(value) else value for value in record)
