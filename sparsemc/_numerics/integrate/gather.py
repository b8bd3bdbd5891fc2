"""Summing the weights of cells, node by node, into sparse rows.

This is a sparse accumulator (Gilbert, Moler and Schreiber, "Sparse matrices in MATLAB", 1992): a
dense vector of totals, and a record of which are in use. Here that record is a bit for each node,
so that reading the bits gives the row's columns in increasing order without a sort.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, subroutine
from sparsemc._base.tuples import read_row
from sparsemc._numerics.integrate.csr import RowBlock

_WORD_SHIFT = 6
_WORD_BITS = 1 << _WORD_SHIFT


class SparseAccumulator(NamedTuple):
    """A total and a bit for each node. All are zero between rows."""

    totals: Floats
    in_use: NDArray[np.uint64]

    @classmethod
    def empty(cls, nodes: int) -> "SparseAccumulator":
        return cls(np.zeros(nodes), np.zeros(nodes // _WORD_BITS + 1, np.uint64))


def gather(
    offsets: Ints, cells: Ints, weights: Floats, cell_nodes: Ints, accumulator: SparseAccumulator
) -> RowBlock:
    """Sum `weights`, which are given on the vertices of `cells`, node by node.

    Row i owns ``cells[offsets[i]:offsets[i + 1]]``. `cell_nodes` are the nodes of all the mesh's
    cells.
    """
    counts, indices, data = RowBlock.empty(len(offsets) - 1, weights.size + 1)
    corners = (0,) * cell_nodes.shape[1]
    end = _gather(corners, offsets, cells, weights, cell_nodes, accumulator, counts, indices, data)
    return RowBlock(counts, indices[:end].copy(), data[:end].copy())


@fused
def _gather(
    corners: tuple[int, ...],
    offsets: Ints,
    cells: Ints,
    weights: Floats,
    cell_nodes: Ints,
    accumulator: SparseAccumulator,
    counts: Ints,
    indices: Ints,
    data: Floats,
) -> int:
    end = 0
    for row in range(len(counts)):
        own = slice(offsets[row], offsets[row + 1])
        start = end
        end = append_row(
            corners, cells[own], weights[own], cell_nodes, accumulator, indices, data, start
        )
        counts[row] = end - start
    return end


@subroutine
def append_row(
    corners: tuple[int, ...],
    cells: Ints,
    weights: Floats,
    cell_nodes: Ints,
    accumulator: SparseAccumulator,
    indices: Ints,
    data: Floats,
    start: int,
) -> int:
    """Write one row from `start` on, in the order of the nodes and without zeros. Returns its end.

    The length of `corners` fixes the number of a cell's vertices when compiling.
    """
    totals, in_use = accumulator
    one = np.uint64(1)
    for cell in range(len(cells)):
        nodes = read_row(cell_nodes, cells[cell], corners)
        for j in range(len(corners)):
            node = np.uint64(np.uint32(nodes[j]))
            totals[node] += weights[cell, j]
            in_use[node >> np.uint64(_WORD_SHIFT)] |= one << (node & np.uint64(_WORD_BITS - 1))
    end = np.uint64(start)
    for word in range(len(in_use)):
        bits = in_use[word]
        in_use[word] = 0
        while bits:
            node = np.uint64(_WORD_BITS * word) + trailing_zeros(bits)
            if totals[node] != 0:
                indices[end] = node
                data[end] = totals[node]
                totals[node] = 0.0
                end += one
            bits &= bits - one  # clears the lowest bit
    return int(np.int64(end))
