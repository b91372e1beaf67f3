"""Axis-aligned bounding boxes, which let a search skip whole chunks of distant observations.

A box is six numbers: the three lower bounds, then the three upper bounds.
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised
from gwselect._space.geometry import CHUNK, LEAF


@compiled
def aligned_vector(size: int) -> Floats:
    """`_arrays.aligned`, for compiled code."""
    room = np.empty(size + 8)
    start = -np.int64(room.ctypes.data) % 64 // 8
    return room[start : start + size]


@compiled
def bound(points: Floats, start: int, stop: int, box: Floats) -> None:
    """Write the bounding box of points[start:stop]."""
    for axis in range(3):
        low = high = points[start, axis]
        for i in range(start + 1, stop):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        box[axis], box[axis + 3] = low, high


@compiled
def squared_gap(boxes: Floats, chunk: int, box: Floats) -> float:
    """Return the squared distance between a chunk's box and another box."""
    total = 0.0
    for axis in range(3):
        gap = max(boxes[chunk, axis] - box[axis + 3], box[axis] - boxes[chunk, axis + 3], 0.0)
        total += gap * gap
    return total


@compiled
def chunks_within(boxes: Floats, n: int, box: Floats, reach: float) -> tuple[Indices, int]:
    """Return the chunks within `reach` of `box`, and how many of the n rows they hold."""
    chunks, near, total = np.empty(len(boxes), np.int64), 0, 0
    for chunk in range(len(boxes)):
        if squared_gap(boxes, chunk, box) <= reach * reach:
            chunks[near] = chunk
            near += 1
            total += min(CHUNK, n - chunk * CHUNK)
    return chunks[:near], total


@compiled
def candidate_lists(boxes: Floats, n: int, box: Floats, reach: float, targets: int) -> Indices:
    """Allocate one list of candidate neighbours for each level of the targets' k-d tree.

    Level 0 is a leaf. Only the last list, which stands above the root, is filled: it has the rows
    of every chunk within `reach` of `box`.
    """
    levels = 1
    while LEAF << (levels - 1) < targets:
        levels += 1
    chunks, total = chunks_within(boxes, n, box, reach)
    lists = np.empty((levels + 1, total), np.uint32)
    for i in range(total):
        lists[levels, i] = chunks[i // CHUNK] * CHUNK + i % CHUNK
    return lists


@compiled
def gather_points(points: Floats, rows: Indices, out: Floats) -> None:
    """Copy the listed points into `out`, which keeps each axis contiguous."""
    for i in range(len(rows)):
        row = rows[i]
        out[i, 0], out[i, 1], out[i, 2] = points[row, 0], points[row, 1], points[row, 2]


@vectorised
def squared_chords(points: Floats, x: float, y: float, z: float, out: Floats) -> None:
    """Write the squared distances from (x, y, z) to the first len(out) points."""
    for i in range(len(out)):
        dx, dy, dz = points[i, 0] - x, points[i, 1] - y, points[i, 2] - z
        out[i] = dx * dx + dy * dy + dz * dz
