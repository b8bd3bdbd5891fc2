"""Collecting the weights of cells into the rows of a CSR matrix."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.executors import checked_executor, ordered_results
from sparsemc._base.jit import fused, subroutine
from sparsemc._base.memory import require_memory
from sparsemc._base.progress import progress
from sparsemc._base.threads import map_blocks
from sparsemc._base.tuples import read_row

ENTRY_BYTES = 12
SMALLER = "use fewer points, or a noise of smaller reach"
_LEAST_SENT = 32  # fewer rows are not worth a journey
_MOST_TASKS = 32  # for one matrix: each carries its own copy of the mesh
# Growing an array may copy it, so it grows straight to the size that the rows so far predict. The
# limit guards against first rows that are not typical; benchmarks/rows.py shows the peak memory.
_SPARE = 1.03
_MOST_GROWTH = 6

Marks: TypeAlias = tuple[Floats, Any]  # a total and a bit for each node, all zero between rows


class Rows(NamedTuple):
    """Consecutive rows: how many entries each has, then their columns and values."""

    counts: Ints
    indices: Ints
    data: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "Rows":
        return cls(np.diff(matrix.indptr), matrix.indices, matrix.data)


def index_type(entries: int) -> Any:
    return np.int32 if entries < 2**31 else np.int64


def node_marks(nodes: int) -> Marks:
    return np.zeros(nodes), np.zeros(nodes // 64 + 1, np.uint64)


def joined(parts: Iterable[Rows], nodes: int) -> Sparse:
    """The matrix whose rows are those of `parts`, one after another."""
    counts, indices, data = map(np.concatenate, zip(*parts, strict=True))
    offsets = np.concatenate([[0], np.cumsum(counts)]).astype(index_type(len(data)))
    return csr_array((data, indices, offsets), shape=(len(counts), nodes))


def gather(offsets: Ints, found: Ints, weights: Floats, cells: Ints, marks: Marks) -> Rows:
    """Sum `weights`, given on the vertices of the cells `found`, node by node.

    Row i owns ``found[offsets[i]:offsets[i + 1]]``.
    """
    counts, room = np.empty(len(offsets) - 1, np.int64), weights.size + 1
    indices, data = np.empty(room, np.int32), np.empty(room)
    corners = (0,) * cells.shape[1]
    end = _gather(corners, offsets, found, weights, cells, marks, counts, indices, data)
    return Rows(counts, indices[:end].copy(), data[:end].copy())


@fused
def _gather(
    corners: tuple[int, ...],
    offsets: Ints,
    found: Ints,
    weights: Floats,
    cells: Ints,
    marks: Marks,
    counts: Ints,
    indices: Ints,
    data: Floats,
) -> int:
    end = 0
    for i in range(len(counts)):
        own = slice(offsets[i], offsets[i + 1])
        stop = append_row(corners, found[own], weights[own], cells, marks, indices, data, end)
        counts[i] = stop - end
        end = stop
    return end


@subroutine
def append_row(
    corners: tuple[int, ...],
    found: Ints,
    weights: Floats,
    cells: Ints,
    marks: Marks,
    indices: Ints,
    data: Floats,
    at: int,
) -> int:
    """Write one row from `at` on, in the order of the nodes and without zeros. Returns its end.

    The length of `corners` fixes the number of a cell's vertices when compiling.
    """
    totals, flags = marks
    one, end = np.uint64(1), np.uint64(at)
    for c in range(len(found)):
        nodes = read_row(cells, found[c], corners)
        for j in range(len(corners)):
            node = np.uint64(np.uint32(nodes[j]))
            totals[node] += weights[c, j]
            flags[node >> np.uint64(6)] |= one << (node & np.uint64(63))
    for word in range(len(flags)):
        bits, flags[word] = flags[word], 0
        while bits:
            node = np.uint64(64 * word) + trailing_zeros(bits)
            if totals[node] != 0:
                indices[end] = node
                data[end] = totals[node]
                totals[node] = 0.0
                end += one
            bits &= bits - one
    return int(np.int64(end))


Work: TypeAlias = Callable[[int, int], Iterable[Rows]]


def goes_to_executor(rows: int) -> bool:
    return rows >= _LEAST_SENT and checked_executor(None) is not None


def stack_rows(work: Work, shape: tuple[int, int]) -> Sparse:
    """Build a matrix from blocks of rows, on every core or on the executor that is in use.

    `work` gives the rows from a start to a stop, and is what the executor is sent.
    """
    with closing(_blocks(work, shape[0])) as blocks:
        return _stacked(blocks, shape)


def _blocks(work: Work, rows: int) -> Generator[list[Rows], None, None]:
    # The blocks depend on the size alone, so the result does not depend on where they are built.
    count = max(1, min(rows // 32, 16 + rows // 512))
    if goes_to_executor(rows):
        ranges = list(pairwise(rows * i // count for i in range(count + 1)))
        tasks = min(count // 2 + 1, _MOST_TASKS)
        shares = [ranges[count * i // tasks : count * (i + 1) // tasks] for i in range(tasks)]
        yield from ordered_results(partial(_share, work), shares, checked_executor(None), "rows")
        return
    with progress("rows", count) as task:
        for parts in map_blocks(lambda start, stop: list(work(start, stop)), rows, count):
            yield parts
            task.advance()


def _share(work: Work, ranges: list[tuple[int, int]]) -> list[Rows]:
    return [part for start, stop in ranges for part in work(start, stop)]


def _stacked(blocks: Iterable[list[Rows]], shape: tuple[int, int]) -> Sparse:
    """The arrays grow in place as the blocks arrive, so no second copy of the matrix is held."""
    offsets = np.zeros(shape[0] + 1, np.int64)
    indices, data = np.empty(0, np.int32), np.empty(0)
    row = 0
    for parts in blocks:
        end = int(offsets[row]) + sum(len(part.data) for part in parts)
        done = row + sum(len(part.counts) for part in parts)
        expected = end * shape[0] // done
        require_memory(expected * ENTRY_BYTES, f"a matrix of about {expected:,} non-zeros", SMALLER)
        if end > len(data):
            for array in (indices, data):
                array.setflags(write=False)  # or NumPy zeroes the new part, holding the lock
                array.resize(
                    max(end, min(int(_SPARE * expected), _MOST_GROWTH * end)), refcheck=False
                )
                array.setflags(write=True)
        for part in parts:
            start = offsets[row]
            indices[start : start + len(part.data)] = part.indices
            data[start : start + len(part.data)] = part.data
            offsets[row + 1 : row + 1 + len(part.counts)] = start + np.cumsum(part.counts)
            row += len(part.counts)
    for array in (indices, data):
        array.resize(offsets[-1], refcheck=False)
    kind = index_type(len(data))
    return csr_array((data, indices.astype(kind, copy=False), offsets.astype(kind)), shape=shape)
