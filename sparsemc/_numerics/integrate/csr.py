"""Building a CSR matrix from blocks of rows, on threads or on an executor."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.executors import checked_executor, ordered_results
from sparsemc._base.memory import require_memory
from sparsemc._base.progress import progress
from sparsemc._base.threads import map_blocks

ENTRY_BYTES = 12  # a double and its 32-bit column
SMALLER = "use fewer points, or a noise of smaller reach"  # the remedy when a matrix is too large

# A matrix has enough blocks to keep the cores evenly busy, and each block has enough rows to pay
# for its set-up. These three are empirical; run benchmarks/rows.py after changing them.
_LEAST_BLOCK_ROWS = 32
_BASE_BLOCKS = 16
_ROWS_PER_FURTHER_BLOCK = 512
_LEAST_ROWS_SENT = 32  # fewer are quicker to build than to send to an executor
_MOST_TASKS = 32  # for one matrix, since each task carries its own copy of the mesh
# Growing an array may copy it, so it grows straight to the size that the rows so far predict. The
# limit guards against first rows that are not typical; benchmarks/rows.py shows the peak memory.
_SPARE = 1.03
_MOST_GROWTH = 6


class RowBlock(NamedTuple):
    """Consecutive rows: how many entries each has, then their columns and values."""

    counts: Ints
    indices: Ints
    data: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "RowBlock":
        return cls(np.diff(matrix.indptr), matrix.indices, matrix.data)

    @classmethod
    def empty(cls, rows: int, entries: int) -> "RowBlock":
        """Room for a kernel to write in."""
        return cls(np.empty(rows, np.int64), np.empty(entries, np.int32), np.empty(entries))

    def head(self, rows: int, entries: int) -> "RowBlock":
        """A view of the first rows, which have this many entries."""
        return RowBlock(self.counts[:rows], self.indices[:entries], self.data[:entries])

    def copy(self) -> "RowBlock":
        return RowBlock(self.counts.copy(), self.indices.copy(), self.data.copy())


# Gives the rows from a start to a stop. An executor must be able to send it to its workers.
RowBuilder: TypeAlias = Callable[[int, int], Iterable[RowBlock]]


def index_type(entries: int) -> type[np.int32] | type[np.int64]:
    """The narrowest type that SciPy takes for the indices of a matrix with this many entries."""
    return np.int32 if entries <= np.iinfo(np.int32).max else np.int64


def join_blocks(blocks: Iterable[RowBlock], columns: int) -> Sparse:
    """The matrix whose rows are those of `blocks`, one after another."""
    counts, indices, data = map(np.concatenate, zip(*blocks, strict=True))
    offsets = np.concatenate([[0], np.cumsum(counts)]).astype(index_type(len(data)))
    return csr_array((data, indices, offsets), shape=(len(counts), columns))


def goes_to_executor(rows: int) -> bool:
    """Whether a matrix with this many rows is built on the user's executor."""
    return rows >= _LEAST_ROWS_SENT and checked_executor(None) is not None


def stack_rows(build: RowBuilder, shape: tuple[int, int]) -> Sparse:
    """Build a matrix from blocks of rows, on every core or on the executor that is in use."""
    with closing(_build_in_parallel(build, shape[0])) as batches:
        return _assemble(batches, shape)


def _build_in_parallel(build: RowBuilder, rows: int) -> Generator[list[RowBlock], None, None]:
    """All the rows, in order, as the threads or tasks finish them."""
    # The ranges depend on the size alone, so the result does not depend on where they are built.
    wanted = _BASE_BLOCKS + rows // _ROWS_PER_FURTHER_BLOCK
    count = max(1, min(rows // _LEAST_BLOCK_ROWS, wanted))
    if goes_to_executor(rows):
        ranges = list(pairwise(rows * i // count for i in range(count + 1)))
        tasks = min(count // 2 + 1, _MOST_TASKS)
        shares = [ranges[count * i // tasks : count * (i + 1) // tasks] for i in range(tasks)]
        build_share = partial(_build_ranges, build)
        yield from ordered_results(build_share, shares, checked_executor(None), "rows")
        return
    with progress("rows", count) as task:
        for blocks in map_blocks(lambda start, stop: list(build(start, stop)), rows, count):
            yield blocks
            task.advance()


def _build_ranges(build: RowBuilder, ranges: list[tuple[int, int]]) -> list[RowBlock]:
    return [block for start, stop in ranges for block in build(start, stop)]


def _assemble(batches: Iterable[list[RowBlock]], shape: tuple[int, int]) -> Sparse:
    """The arrays grow in place as the blocks arrive, so no second copy of the matrix is held."""
    offsets = np.zeros(shape[0] + 1, np.int64)
    indices = np.empty(0, np.int32)
    data = np.empty(0)
    row = 0
    for blocks in batches:
        entries = int(offsets[row]) + sum(len(block.data) for block in blocks)
        rows_done = row + sum(len(block.counts) for block in blocks)
        expected = entries * shape[0] // rows_done
        require_memory(expected * ENTRY_BYTES, f"a matrix of about {expected:,} non-zeros", SMALLER)
        if entries > len(data):
            room = max(entries, min(int(_SPARE * expected), _MOST_GROWTH * entries))
            _grow(indices, room)
            _grow(data, room)
        for block in blocks:
            start = offsets[row]
            stop = start + len(block.data)
            indices[start:stop] = block.indices
            data[start:stop] = block.data
            offsets[row + 1 : row + 1 + len(block.counts)] = start + np.cumsum(block.counts)
            row += len(block.counts)
    indices.resize(offsets[-1], refcheck=False)
    data.resize(offsets[-1], refcheck=False)
    kind = index_type(len(data))
    return csr_array((data, indices.astype(kind, copy=False), offsets.astype(kind)), shape=shape)


def _grow(array: Floats | Ints, size: int) -> None:
    """Resize in place, and leave the new part unset."""
    # NumPy fills the new part of a writable array with zeros, while it holds the interpreter lock.
    array.setflags(write=False)
    array.resize(size, refcheck=False)
    array.setflags(write=True)
