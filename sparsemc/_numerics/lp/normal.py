"""The normal equations ``A D A' y = r`` of a program whose first rows fall into small blocks.

No column touches two blocks. So the blocks are eliminated one by one, and what remains is a dense
matrix K on the other rows, for LAPACK.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import fused, kernel
from sparsemc._numerics.lp.arrow import Arrow

_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)  # of the diagonal, tried in turn


class NormalEquations:
    """`matrix` is in CSC form, and its first rows are `blocks` blocks of `width` rows.

    `cuts` divide the other rows, as in `Arrow`.
    """

    def __init__(self, matrix: Sparse, blocks: int, width: int, cuts: list[int]) -> None:
        self._split = blocks * width
        self._local, self._shared = matrix[: self._split], matrix[self._split :]
        self._shared.sort_indices()
        self._local_t, self._shared_t = self._local.T, self._shared.T
        count, size = matrix.shape[1], self._shared.shape[0]
        columns = np.repeat(np.arange(count), np.diff(self._local.indptr))
        owner, self._entries = np.full(count, blocks), np.zeros((count, width))
        owner[columns] = self._local.indices // width
        self._entries[columns, self._local.indices % width] = self._local.data
        self._order = owner.argsort(kind="stable")
        self._starts = np.searchsorted(owner[self._order], np.arange(blocks + 1))
        self._pattern = (
            self._shared.indptr.astype(np.int64),
            self._shared.indices.astype(np.int64),
        )
        self._touched = _touched_rows(self._order, self._starts, *self._pattern, size)
        self._inverses = np.empty((blocks, width, width))
        self._arrow, self._shift = Arrow(cuts), 0
        self._dense = self._arrow.matrix

    def factor(self, d: Floats) -> bool:
        """Take new weights. False if the matrix is too ill-conditioned to be of use."""
        self._d = d
        for self._shift in range(self._shift, len(_SHIFTS)):  # noqa: B020
            self._arrow.clear()
            _add_columns(d, *self._pattern, self._shared.data, _SHIFTS[self._shift], self._dense)
            _eliminate(
                d,
                self._entries,
                self._order,
                self._starts,
                *self._pattern,
                self._shared.data,
                *self._touched,
                self._inverses,
                self._dense,
            )
            if self._arrow.factor():
                return True
        return False

    def solve(self, r: Floats) -> Floats:
        first, second = r[: self._split], r[self._split :]
        if len(second):
            second = second - self._shared @ (self._d * (self._local_t @ self._within(first)))
            second = self._arrow.solve(second)
            first = first - self._local @ (self._d * (self._shared_t @ second))
        return np.concatenate([self._within(first), second])

    def _within(self, r: Floats) -> Floats:
        out = np.empty(len(r))
        _apply_inverses(self._inverses, r, out)
        return out


@kernel
def _touched_rows(
    order: Ints, starts: Ints, pointers: Ints, rows: Ints, size: int
) -> tuple[Ints, Ints]:
    """For each block, the other rows that its columns touch, in increasing order."""
    ends, touched = np.zeros(len(starts), np.int64), np.empty(len(rows), np.int64)
    seen, end = np.full(size, -1), 0
    for block in range(len(starts) - 1):
        for column in order[starts[block] : starts[block + 1]]:
            for row in rows[pointers[column] : pointers[column + 1]]:
                if seen[row] != block:
                    seen[row], touched[end] = block, row
                    at = end
                    while at > ends[block] and touched[at - 1] > row:
                        touched[at], touched[at - 1] = touched[at - 1], row
                        at -= 1
                    end += 1
        ends[block + 1] = end
    return ends, touched


@kernel
def _add_columns(
    d: Floats, pointers: Ints, rows: Ints, values: Floats, shift: float, dense: Floats
) -> None:
    for column in range(len(d)):
        for a in range(pointers[column], pointers[column + 1]):
            for b in range(pointers[column], a + 1):
                dense[rows[a], rows[b]] += d[column] * values[a] * values[b]
    for row in range(len(dense)):
        dense[row, row] = dense[row, row] * (1 + shift) if dense[row, row] > 0 else 1.0


@kernel
def _eliminate(
    d: Floats,
    entries: Floats,
    order: Ints,
    starts: Ints,
    pointers: Ints,
    rows: Ints,
    values: Floats,
    ends: Ints,
    touched: Ints,
    inverses: Floats,
    dense: Floats,
) -> None:
    """Make each block's rows orthonormal under D, and subtract their share of the lower triangle.

    `inverses` gets the triangular matrices that do so. Gram-Schmidt keeps twice the digits that
    a Cholesky factor of the block would.
    """
    width = entries.shape[1]
    longest = 0
    for block in range(len(inverses)):
        longest = max(longest, starts[block + 1] - starts[block])
    q, weights = np.empty((width, longest)), np.empty(longest)
    w, slots = np.empty((width, len(dense))), np.empty(len(dense), np.int64)
    products = np.empty(len(dense))
    for block in range(len(inverses)):
        first, count = starts[block], starts[block + 1] - starts[block]
        base, size = ends[block], ends[block + 1] - ends[block]
        for t in range(size):
            slots[touched[base + t]] = t
        for c in range(count):
            weights[c] = d[order[first + c]]
        for a in range(width):
            for b in range(width):
                inverses[block, a, b] = a == b
            for c in range(count):
                q[a, c] = entries[order[first + c], a]
            for b in range(a + 1):
                dot = 0.0
                for c in range(count):
                    dot += weights[c] * q[a, c] * q[b, c]
                if b == a:
                    scale = 1 / np.sqrt(dot) if dot > 1e-280 else 0.0
                    for c in range(count):
                        q[a, c] *= scale
                    for e in range(width):
                        inverses[block, a, e] *= scale
                else:
                    for c in range(count):
                        q[a, c] -= dot * q[b, c]
                    for e in range(width):
                        inverses[block, a, e] -= dot * inverses[block, b, e]
            for t in range(size):
                w[a, t] = 0.0
            for c in range(count):
                column = order[first + c]
                for at in range(pointers[column], pointers[column + 1]):
                    w[a, slots[rows[at]]] += weights[c] * q[a, c] * values[at]
        _subtract(w, touched[base : base + size], products, dense)


@fused
def _subtract(w: Floats, touched: Ints, products: Floats, dense: Floats) -> None:
    """Take ``w' w`` from the lower triangle, on the touched rows and columns."""
    for t in range(len(touched)):
        row = dense[touched[t]]
        first, second = w[0, t], w[1, t]
        if len(w) == 2:
            for u in range(t + 1):
                row[np.uint64(touched[u])] -= first * w[0, u] + second * w[1, u]
            continue
        for u in range(t + 1):
            products[u] = first * w[0, u]
        for a in range(1, len(w)):
            factor = w[a, t]
            for u in range(t + 1):
                products[u] += factor * w[a, u]
        for u in range(t + 1):
            row[np.uint64(touched[u])] -= products[u]


@kernel
def _apply_inverses(inverses: Floats, r: Floats, out: Floats) -> None:
    width = inverses.shape[1]
    for block in range(len(inverses)):
        for a in range(width):
            out[block * width + a] = 0.0
        for a in range(width):
            dot = 0.0
            for b in range(a + 1):
                dot += inverses[block, a, b] * r[block * width + b]
            for b in range(a + 1):
                out[block * width + b] += inverses[block, a, b] * dot
