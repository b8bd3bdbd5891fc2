"""The moments of each row of a matrix, computed from its stored entries alone."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import reduction
from sparsemc._base.threads import map_blocks

_BLOCK_ENTRIES = 400_000


def row_defects(matrix: Sparse, sources: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """``sum_j P_ij - 1`` and ``sum_j P_ij (y_j - x_i)``, with shapes ``(N,)`` and ``(N, d)``."""
    d = sources.shape[1]
    found = _row_sums(matrix, sources, targets, [(-1, -1), *((i, -1) for i in range(d))])
    return found[:, 0] - 1, found[:, 1:]


def row_covariances(matrix: Sparse, sources: Floats, targets: Floats) -> Floats:
    """``sum_j P_ij (y_j - x_i) (y_j - x_i)'``, with shape ``(N, d, d)``."""
    d = sources.shape[1]
    first, second = np.triu_indices(d)
    found = _row_sums(matrix, sources, targets, list(zip(first, second, strict=True)))
    result = np.empty((len(sources), d, d))
    result[:, first, second] = result[:, second, first] = found
    return result


def _row_sums(
    matrix: Sparse, sources: Floats, targets: Floats, pairs: list[tuple[int, int]]
) -> Floats:
    """For each pair of axes, the mean product of the moves along them. Axis -1 stands for 1."""
    out = np.empty((len(sources), len(pairs)))
    points = (sources.copy(), targets.T.copy(), np.array(pairs, np.int64))

    def work(start: int, stop: int) -> None:
        _sums(matrix.indptr, matrix.indices, matrix.data, *points, start, stop, out)

    list(map_blocks(work, len(sources), matrix.nnz // _BLOCK_ENTRIES))
    return out


@reduction
def _sums(
    offsets: Ints,
    indices: Ints,
    data: Floats,
    sources: Floats,
    targets: Floats,
    pairs: Ints,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    for i in range(start, stop):
        row, columns = data[offsets[i] : offsets[i + 1]], indices[offsets[i] : offsets[i + 1]]
        for n in range(len(pairs)):
            u, v, total = targets[pairs[n, 0]], targets[pairs[n, 1]], 0.0
            x, y = sources[i, pairs[n, 0]], sources[i, pairs[n, 1]]
            if pairs[n, 0] < 0:
                for j in range(len(row)):
                    total += row[j]
            elif pairs[n, 1] < 0:
                for j in range(len(row)):
                    total += row[j] * (u[np.uint32(columns[j])] - x)
            else:
                for j in range(len(row)):
                    total += (
                        row[j] * (u[np.uint32(columns[j])] - x) * (v[np.uint32(columns[j])] - y)
                    )
            out[i, n] = total
