"""Rows for scalar truncated Gaussian noise on a line, written straight into CSR arrays."""

import math
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import fused, kernel
from sparsemc._base.memory import require_memory
from sparsemc._base.threads import map_blocks
from sparsemc._numerics.integrate.csr import ENTRY_BYTES, SMALLER, Rows, index_type, stack_rows
from sparsemc._numerics.integrate.normal import hats, is_narrow, narrow_hats

_UNDERFLOW = 37.0  # the density is below 1e-297 beyond this radius
_BLOCK_ENTRIES = 100_000


def line_rows(sources: Floats, scales: Floats, nodes: Floats, radius: float) -> Sparse:
    """``E hat_j(x + s Z 1{|Z| <= radius})`` on increasing nodes of extent about 1."""
    radius = min(radius, _UNDERFLOW)
    scales = np.where(scales > 1e-150, scales, 0.0)
    first, offsets = _extents(sources, scales * radius, nodes)
    size = int(offsets[-1])
    require_memory(size * ENTRY_BYTES, f"a matrix of {size:,} non-zeros", SMALLER)
    indices, data = np.empty(size, index_type(size)), np.empty(size)

    def work(start: int, stop: int) -> None:
        rows = slice(start, stop)
        _fill(sources[rows], scales[rows], nodes, radius, first[rows], offsets[start:], data)
        _number(first[rows], offsets[start:], indices)

    list(map_blocks(work, len(sources), size // _BLOCK_ENTRIES))
    return csr_array(
        (data, indices, offsets.astype(indices.dtype)), shape=(len(sources), len(nodes))
    )


def sent_line_rows(sources: Floats, scales: Floats, nodes: Floats, radius: float) -> Sparse:
    """The same, in blocks that an executor can take."""
    return stack_rows(partial(_block, sources, scales, nodes, radius), (len(sources), len(nodes)))


def _block(
    sources: Floats, scales: Floats, nodes: Floats, radius: float, start: int, stop: int
) -> list[Rows]:
    matrix = line_rows(sources[start:stop], scales[start:stop], nodes, radius)
    return [Rows(np.diff(matrix.indptr), matrix.indices, matrix.data)]


@kernel
def _count_below(nodes: Floats, x: float, offset: float, inclusive: bool) -> int:
    """Bisection on ``nodes - x``, since ``x + offset`` would round a tiny offset away."""
    low, high = 0, len(nodes)
    while low < high:
        middle = (low + high) // 2
        gap = nodes[middle] - x
        if gap < offset or (inclusive and gap == offset):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _extents(sources: Floats, reaches: Floats, nodes: Floats) -> tuple[Ints, Ints]:
    """Each row's first column, and where each row starts."""
    first, offsets = np.empty(len(sources), np.int64), np.zeros(len(sources) + 1, np.int64)
    for i in range(len(sources)):
        first[i] = max(_count_below(nodes, sources[i], -reaches[i], True) - 1, 0)
        last = min(_count_below(nodes, sources[i], reaches[i], False), len(nodes) - 1)
        offsets[i + 1] = offsets[i] + last - first[i] + 1
    return first, offsets


@kernel
def _number(first: Ints, offsets: Ints, indices: Ints) -> None:
    for i in range(len(first)):
        row, column = indices[offsets[i] : offsets[i + 1]], first[i]
        for j in range(len(row)):
            row[j] = column + j


@kernel
def _fill(
    sources: Floats,
    scales: Floats,
    nodes: Floats,
    radius: float,
    first: Ints,
    offsets: Ints,
    data: Floats,
) -> None:
    atom = math.erfc(radius * 0.5**0.5)
    left, right = np.empty(len(nodes)), np.empty(len(nodes))
    for i in range(len(sources)):
        row, x = data[offsets[i] : offsets[i + 1]], sources[i]
        near = nodes[first[i] : first[i] + len(row)]
        cells = len(row) - 1
        if cells == 0:
            row[0] = 1.0
            continue
        if scales[i] == 0:
            row[:] = 0.0
        else:
            _cell_weights(near, x, 1 / scales[i], radius, left, right)
            row[0], row[cells] = left[0], right[cells - 1]
            inner, after = row[1:cells], left[1:cells]
            for j in range(len(inner)):
                inner[j] = after[j] + right[j]
        j = min(max(_count_below(near, x, 0.0, True) - 1, 0), cells - 1)
        x = min(max(x, near[0]), near[cells])
        mass = (atom if scales[i] else 1.0) / (near[j + 1] - near[j])
        row[j] += mass * (near[j + 1] - x)
        row[j + 1] += mass * (x - near[j])


@fused
def _cell_weights(
    nodes: Floats, x: float, inverse: float, radius: float, left: Floats, right: Floats
) -> None:
    """What each cell gives to its left node and to its right one."""
    lows, highs, factor = nodes[:-1], nodes[1:], 0.5 * inverse
    wide = 0
    for j in range(len(lows)):
        centre = ((lows[j] - x) + (highs[j] - x)) * factor
        half = (highs[j] - lows[j]) * factor
        to_left, right[j] = narrow_hats(centre, half)
        left[j] = to_left if is_narrow(centre, half) else -1.0
        wide += not is_narrow(centre, half)
    last = len(lows) - 1
    left[0] = left[last] = -1.0  # the radius cuts these two
    for j in range(0, last + 1, 1 if wide else max(last, 1)):
        if left[j] < 0:
            low, high = (lows[j] - x) * inverse, (highs[j] - x) * inverse
            start, stop = min(max(low, -radius), high), max(min(high, radius), low)
            to_start, to_stop = hats(start, stop)
            left[j] = (to_start * (high - start) + to_stop * (high - stop)) / (high - low)
            right[j] = (to_start * (start - low) + to_stop * (stop - low)) / (high - low)
    # What rounding leaves beyond the hull goes to the end node.
    bottom, top = (lows[0] - x) * inverse, (highs[last] - x) * inverse
    if bottom > -radius:
        left[0] += sum(hats(-radius, min(bottom, radius)))
    if top < radius:
        right[last] += sum(hats(max(top, -radius), radius))
