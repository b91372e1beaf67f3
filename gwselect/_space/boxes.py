"""Bounding boxes, and the observations near them."""

import numpy as np

from gwselect._arrays import Array
from gwselect._compile import compiled, inlined, vectorised
from gwselect._space.geometry import CHUNK, LEAF


@compiled
def bound(points: Array, start: int, stop: int, box: Array) -> None:
    """Write the bounding box of points[:, start:stop]."""
    for axis in range(3):
        low = high = points[axis, start]
        for i in range(start + 1, stop):
            low, high = min(low, points[axis, i]), max(high, points[axis, i])
        box[axis], box[axis + 3] = low, high


@inlined
def squared_gap(boxes: Array, chunk: int, box: Array) -> float:
    """Return the squared distance between a chunk's box and another box."""
    total = 0.0
    for axis in range(3):
        gap = max(boxes[chunk, axis] - box[axis + 3], box[axis] - boxes[chunk, axis + 3], 0.0)
        total += gap * gap
    return total


@compiled
def candidate_lists(boxes: Array, n: int, box: Array, reach: float, locations: int) -> Array:
    """Make room for one list of rows per level of the locations' tree.

    Level 0 is a leaf. The list above the root is filled with the rows of every chunk
    within `reach` of `box`.
    """
    levels = 1
    while LEAF << (levels - 1) < locations:
        levels += 1
    chunks = np.empty(len(boxes), np.int64)
    near = total = 0
    for chunk in range(len(boxes)):
        if squared_gap(boxes, chunk, box) <= reach * reach:
            chunks[near] = chunk
            near += 1
            total += min(CHUNK, n - chunk * CHUNK)
    lists = np.empty((levels + 1, total), np.uint32)
    for i in range(total):
        lists[levels, i] = chunks[i // CHUNK] * CHUNK + i % CHUNK
    return lists


@compiled
def gather_points(points: Array, rows: Array, out: Array) -> None:
    """Copy the listed points side by side, where vector instructions can reach them."""
    for i in range(len(rows)):
        row = rows[i]
        out[0, i], out[1, i], out[2, i] = points[0, row], points[1, row], points[2, row]


@vectorised
def squared_chords(points: Array, x: float, y: float, z: float, out: Array) -> None:
    """Write the squared distances from (x, y, z) to the first len(out) points."""
    for i in range(len(out)):
        dx, dy, dz = points[0, i] - x, points[1, i] - y, points[2, i] - z
        out[i] = dx * dx + dy * dy + dz * dz
