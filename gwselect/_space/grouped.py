"""Sums over listed neighbourhoods whose rows belong to groups (clusters).

A group's kernel weight at a target is the largest of its rows'. This module gives the local sample
size in groups, the cluster bootstrap, and the middle of the cluster-robust sandwich (Liang and
Zeger 1986).
"""

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._compile import compiled, vectorised
from gwselect._space.records import Data, Rows
from gwselect._space.rows import draw, longest, weighted_design


@compiled
def _number(groups: Indices, index: Indices, known: Indices, slots: Indices) -> int:
    """Number the groups of the rows `index` from 0, into `slots`, and return how many there are.

    `known` is a lookup table by group, which is all -1 on entry and again on return.
    """
    count = 0
    for i in range(len(index)):
        group = groups[index[i]]
        if known[group] < 0:
            known[group] = count
            count += 1
        slots[i] = known[group]
    for i in range(len(index)):
        known[groups[index[i]]] = -1
    return count


@compiled
def _group_weights(rows: Rows, t: int, slots: Indices, out: Floats) -> None:
    """Write each group's largest kernel weight at target t."""
    out[:] = 0.0
    for i in range(rows.starts[t], rows.starts[t + 1]):
        slot = slots[i - rows.starts[t]]
        out[slot] = max(out[slot], rows.kernel[i] * rows.copies[i])


@compiled
def group_sizes(rows: Rows, groups: Indices, out: Floats) -> None:
    """Write the sum of the groups' weights at each target."""
    most = longest(rows)
    known, slots, weights = np.full(len(groups), -1), np.empty(most, np.int64), np.empty(most)
    for t in range(len(out)):
        count = _number(groups, rows.neighbours[rows.starts[t] : rows.starts[t + 1]], known, slots)
        _group_weights(rows, t, slots, weights[:count])
        out[t] = weights[:count].sum()


@compiled
def resample_groups(
    rows: Rows, groups: Indices, sources: Indices, keys: Indices, out: Rows
) -> None:
    """Like `resample`, drawing whole groups."""
    filled = out.starts[0] = 0
    most = longest(rows)
    known, slots, drawn = np.full(len(groups), -1), np.empty(most, np.int64), np.zeros(most)
    for t in range(len(sources)):
        first, stop = rows.starts[sources[t]], rows.starts[sources[t] + 1]
        count = _number(groups, rows.neighbours[first:stop], known, slots)
        draw(keys[t], drawn[:count])
        for i in range(first, stop):
            out.neighbours[filled], out.kernel[filled] = rows.neighbours[i], rows.kernel[i]
            out.copies[filled] = drawn[slots[i - first]]
            filled += out.copies[filled] > 0
        out.starts[t + 1] = filled


@vectorised
def listed_scores(
    data: Data,
    rows: Rows,
    frames: Floats,
    groups: Indices,
    residuals: Floats,
    middle: Floats,
    effective: Floats,
) -> None:
    """Write Σ uu' over the groups' scores u, and the effective number of groups.

    See `Neighborhoods.group_scores`.
    """
    q, most = middle.shape[1], longest(rows)
    known, slots = np.full(len(groups), -1), np.empty(most, np.int64)
    buffer, centre = np.empty((q + 1) * most), np.zeros(q)
    scores = np.empty((q, most))
    for t in range(len(middle)):
        first, n = rows.starts[t], rows.starts[t + 1] - rows.starts[t]
        weights, design = weighted_design(data, rows, t, frames[t], centre, buffer)
        index = rows.neighbours[first : first + n]
        count = _number(groups, index, known, slots)
        for i in range(n):
            weights[i] *= residuals[index[i]]
        scores[:, :count] = 0.0
        start = 0
        while start < n:  # A group's rows mostly come in runs, whose sums vectorise.
            stop = start + 1
            while stop < n and slots[stop] == slots[start]:
                stop += 1
            run = weights[start:stop]
            for j in range(q - 1):
                total, column = 0.0, design[j, start:stop]
                for i in range(len(run)):
                    total += run[i] * column[i]
                scores[j, slots[start]] += total
            start = stop
        for j in range(q - 1):
            for m in range(j + 1):
                total = 0.0
                for slot in range(count):
                    total += scores[j, slot] * scores[m, slot]
                middle[t, j, m] = middle[t, m, j] = total
        largest = scores[q - 1, :count]
        _group_weights(rows, t, slots, largest)
        effective[t] = largest.sum() ** 2 / (largest * largest).sum()
