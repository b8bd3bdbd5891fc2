"""A martingale coupling on a line, with at most 2N + M entries, in O(N + M).

Each source takes its shadow (Beiglböck and Juillet) in what is left of the target: the nearest mass
on either side, in the proportions that keep its mean. Any order of the sources works. They are
taken from both tails inwards, so that what rounding leaves over falls on the middle, and light
tails keep their digits.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import kernel


def shadow_coupling(
    x: Floats, p: Floats, rows: Ints, y: Floats, q: Floats, columns: Ints
) -> Sparse:
    """For increasing x and y, whose places in the result are `rows` and `columns`."""
    n, room = len(x), 2 * len(x) + len(y)
    index: Any = np.int32 if room < 2**31 else np.int64
    starts, counts = np.empty(n, index), np.empty(n, index)
    places, masses = np.empty(room, index), np.empty(room)
    left, stack = q.copy(), np.empty(len(y), index)
    middle, end = int(np.searchsorted(np.cumsum(p), 0.5)), 0
    for way, count in ((1, middle), (-1, n - middle)):
        end = _sweep(x, p, y, left, columns, way, count, stack, starts, counts, places, masses, end)
    offsets = np.zeros(n + 1, index)
    offsets[1:][rows] = counts
    np.cumsum(offsets, out=offsets)
    indices, data = np.empty(end, index), np.empty(end)
    _scatter(starts, counts, offsets[rows], places, masses, indices, data)
    return csr_array((data, indices, offsets), shape=(n, len(y)))


@kernel
def _sweep(
    x: Floats,
    p: Floats,
    y: Floats,
    left: Floats,
    columns: Ints,
    way: int,
    count: int,
    stack: Ints,
    starts: Ints,
    counts: Ints,
    places: Ints,
    masses: Floats,
    end: int,
) -> int:
    """Serve `count` sources from one end, out of `left`. Returns the number of entries so far.

    The targets that the sweep has passed, and that still have mass, are on the stack.
    """
    i, ahead, stop = (0, 0, len(y)) if way > 0 else (len(x) - 1, len(y) - 1, -1)
    depth = 0
    for _ in range(count):
        while ahead != stop and (left[ahead] == 0 or way * y[ahead] <= way * x[i]):
            stack[depth] = ahead
            depth += left[ahead] > 0
            ahead += way
        starts[i], need, from_behind, from_ahead = end, p[i], 0.0, 0.0
        lost = 0.0  # Kahan's term, for a source that takes very many targets
        while need > 0 and (depth > 0 or ahead != stop):
            behind = stack[depth - 1] if depth > 0 else ahead
            if depth > 0 and ahead != stop:
                width = y[ahead] - y[behind]
                back, forth = (y[ahead] - x[i]) / width, (x[i] - y[behind]) / width
            else:  # one side has run out, by rounding
                back, forth = (1.0, 0.0) if depth > 0 else (0.0, 1.0)
            most_behind = left[behind] / back if back > 0 else np.inf
            most_ahead = left[ahead] / forth if forth > 0 else np.inf
            taken = min(need, most_behind, most_ahead)
            rest = 0.0 if taken == need else need - (taken + lost)
            need, lost = rest, (taken + lost) - (need - rest)
            if back > 0:
                part = left[behind] if taken == most_behind else min(taken * back, left[behind])
                left[behind] -= part
                from_behind += part
                if left[behind] == 0:
                    places[end], masses[end], from_behind = columns[behind], from_behind, 0.0
                    end, depth = end + 1, depth - 1
            if forth > 0:
                part = left[ahead] if taken == most_ahead else min(taken * forth, left[ahead])
                left[ahead] -= part
                from_ahead += part
                if left[ahead] == 0:
                    places[end], masses[end], from_ahead = columns[ahead], from_ahead, 0.0
                    end += 1
                    while ahead != stop and left[ahead] == 0:
                        ahead += way
        if from_behind > 0:
            places[end], masses[end] = columns[stack[depth - 1]], from_behind
            end += 1
        if from_ahead > 0:
            places[end], masses[end] = columns[ahead], from_ahead
            end += 1
        counts[i] = end - starts[i]
        i += way
    return end


@kernel
def _scatter(
    starts: Ints,
    counts: Ints,
    offsets: Ints,
    places: Ints,
    masses: Floats,
    indices: Ints,
    data: Floats,
) -> None:
    for i in range(len(starts)):
        for k in range(counts[i]):
            indices[offsets[i] + k] = places[starts[i] + k]
            data[offsets[i] + k] = masses[starts[i] + k]
