"""The mass and the drift of each row of a matrix, computed from its stored entries alone."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import reduction
from sparsemc._base.threads import map_blocks

_BLOCK_ENTRIES = 400_000


def row_defects(matrix: Sparse, sources: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """``sum_j P_ij - 1`` and ``sum_j P_ij (y_j - x_i)``, with shapes ``(N,)`` and ``(N, d)``."""
    excess, drift = np.empty(len(sources)), np.empty(sources.shape)
    arrays = (matrix.indptr, matrix.indices, matrix.data, sources.copy(), targets.T.copy())

    def work(start: int, stop: int) -> None:
        _defects(*arrays, start, stop, excess, drift)

    list(map_blocks(work, len(sources), matrix.nnz // _BLOCK_ENTRIES))
    return excess, drift


@reduction
def _defects(
    offsets: Ints,
    indices: Ints,
    data: Floats,
    sources: Floats,
    targets: Floats,
    start: int,
    stop: int,
    excess: Floats,
    drift: Floats,
) -> None:
    for i in range(start, stop):
        row, columns = data[offsets[i] : offsets[i + 1]], indices[offsets[i] : offsets[i + 1]]
        total = 0.0
        for j in range(len(row)):
            total += row[j]
        excess[i] = total - 1
        for axis in range(len(targets)):
            total, x = 0.0, sources[i, axis]
            for j in range(len(row)):
                total += row[j] * (targets[axis, np.uint32(columns[j])] - x)
            drift[i, axis] = total
