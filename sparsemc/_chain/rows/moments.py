"""The moments of each row of a matrix, computed from its stored entries alone."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import reduction
from sparsemc._base.threads import map_blocks

_BLOCK_ENTRIES = 400_000  # less work than this is not worth a thread


def row_defects(matrix: Sparse, sources: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """``sum_j P_ij - 1`` and ``sum_j P_ij (y_j - x_i)``, with shapes ``(N,)`` and ``(N, d)``."""
    d = sources.shape[1]
    sums = _row_sums(matrix, sources, targets, [(-1, -1), *((i, -1) for i in range(d))])
    return sums[:, 0] - 1, sums[:, 1:]


def row_covariances(matrix: Sparse, sources: Floats, targets: Floats) -> Floats:
    """``sum_j P_ij (y_j - x_i) (y_j - x_i)'``, with shape ``(N, d, d)``."""
    d = sources.shape[1]
    first, second = np.triu_indices(d)
    sums = _row_sums(matrix, sources, targets, list(zip(first, second, strict=True)))
    result = np.empty((len(sources), d, d))
    result[:, first, second] = result[:, second, first] = sums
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
    """Unsigned indices spare Numba its test for negative ones, so the loops can be vectorised."""
    for i in range(start, stop):
        row = data[offsets[i] : offsets[i + 1]]
        columns = indices[offsets[i] : offsets[i + 1]]
        for n in range(len(pairs)):
            first = pairs[n, 0]
            second = pairs[n, 1]
            u = targets[first]
            v = targets[second]
            x = sources[i, first]
            y = sources[i, second]
            total = 0.0
            if first < 0:
                for j in range(len(row)):
                    total += row[j]
            elif second < 0:
                for j in range(len(row)):
                    total += row[j] * (u[np.uint32(columns[j])] - x)
            else:
                for j in range(len(row)):
                    node = np.uint32(columns[j])
                    total += row[j] * (u[node] - x) * (v[node] - y)
            out[i, n] = total
