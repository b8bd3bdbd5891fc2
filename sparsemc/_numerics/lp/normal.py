"""The normal equations ``A D A' y = r``, which an interior-point method solves at each step.

A is the matrix of a linear program, and D is a positive diagonal matrix of weights. The first rows
of A, called L (*local*), fall into small blocks, and no column touches two blocks. The other rows
are S (*shared*). So ``L D L'`` is block diagonal, and eliminating it leaves the Schur complement

    K = S D S' - S D L' (L D L')^-1 L D S',

which is factored as a block arrow, or by tiles if it is large and sparse.
 The rows of each block are made orthonormal under D, as
``Q = T L`` with T lower triangular. Then ``(L D L')^-1 = T' T``, and the block takes ``W' W`` from
K, where ``W = Q D S'``. Gram-Schmidt keeps twice the digits that a Cholesky factor of the block
would.
"""

import logging

import numpy as np
from scipy.sparse import csc_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.jit import fused, kernel, lanewise
from sparsemc._numerics.lp.arrow import BlockArrowCholesky, operations
from sparsemc._numerics.lp.tiles import (
    TILE,
    TILE_BITS,
    LowerTriangle,
    TileCholesky,
    TileOrder,
    locate_columns,
    order_tiles,
)

log = logging.getLogger(__name__)

# K's diagonal is raised by these shares in turn, until its factorisation succeeds. Empirical.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)
_LEAST_TILED_ROWS = 1200  # a smaller K is quickest to factor whole; empirical
_LEAST_NORM2 = 1e-280  # a row with a smaller squared norm counts as zero, and is left out


class NormalEquations:
    """`matrix` is A in CSC form, and its first rows are `blocks` blocks of `width` rows.

    `cuts` divide the shared rows so that K has the pattern of a `BlockArrowCholesky`.

    Attributes
    ----------
    operations : float
        The work of one factorisation, as `arrow.operations` counts it.
    """

    def __init__(self, matrix: Sparse, blocks: int, width: int, cuts: list[int]) -> None:
        self._local_rows = blocks * width
        self._local = matrix[: self._local_rows]
        self._shared = matrix[self._local_rows :]
        self._local_transposed = self._local.T

        # Each column's block, and its entries there. A column with none comes after every block.
        count = matrix.shape[1]
        column_of_entry = np.repeat(np.arange(count), np.diff(self._local.indptr))
        block_of_column = np.full(count, blocks)
        block_of_column[column_of_entry] = self._local.indices // width
        self._local_entries = np.zeros((count, width))
        self._local_entries[column_of_entry, self._local.indices % width] = self._local.data
        # Block b has the columns ``columns[starts[b] : starts[b + 1]]``.
        columns = block_of_column.argsort(kind="stable")
        starts = np.searchsorted(block_of_column[columns], np.arange(blocks + 1))
        self._block_columns = (starts, columns)

        self._choose_factor(cuts, block_of_column, blocks)
        self._shared.sort_indices()
        self._shared_transposed = self._shared.T
        pointers = self._shared.indptr.astype(np.int64)
        rows = self._shared.indices.astype(np.int64)
        self._shared_arrays = (pointers, rows, self._shared.data)
        self._touched = _touched_rows(starts, columns, pointers, rows, self._shared.shape[0])
        self._triangles = np.empty((blocks, width, width))  # T, for each block
        self._shift_index = 0

    def _choose_factor(self, cuts: list[int], block_of_column: Ints, blocks: int) -> None:
        """Make room for K. To factor it by tiles, renumber the shared rows and pad them."""
        rows, columns = self._shared.shape
        self.operations = operations(cuts)
        self._places = np.arange(rows)  # of the shared rows in K
        self._schur: BlockArrowCholesky | TileCholesky
        order = None
        if len(cuts) == 2 and rows >= _LEAST_TILED_ROWS:
            order = _tile_order(self._shared, block_of_column, blocks)
            log.debug("tiles: %.3f of the dense work", order.operations / self.operations)
        if order is None or order.operations >= self.operations:
            self._schur = BlockArrowCholesky(cuts)
            self._triangle = LowerTriangle.of_dense(self._schur.matrix)
            return

        self.operations = order.operations
        self._places = TILE * order.tiles.argsort()[self._places // TILE] + self._places % TILE
        shared = self._shared
        renumbered = shared.data, self._places[shared.indices], shared.indptr
        self._shared = csc_array(renumbered, shape=(TILE * len(order.tiles), columns))
        self._schur = TileCholesky(order)
        self._triangle = self._schur.triangle

    def factor(self, weights: Floats) -> bool:
        """Take a new diagonal of D. Returns False if K is too ill-conditioned to be of use.

        A shift that has failed once is not tried again, since later steps are worse conditioned.
        """
        self._weights = weights
        for index in range(self._shift_index, len(_SHIFTS)):
            self._shift_index = index
            self._schur.clear()
            _add_shared_product(weights, *self._shared_arrays, _SHIFTS[index], self._triangle)
            _eliminate_blocks(
                weights,
                self._local_entries,
                *self._block_columns,
                *self._shared_arrays,
                *self._touched,
                self._triangles,
                self._triangle,
            )
            if self._schur.factor():
                return True
        return False

    def solve(self, rhs: Floats) -> Floats:
        """The solution y, for the weights that were last factored."""
        local = rhs[: self._local_rows]
        shared = np.zeros(self._shared.shape[0])
        shared[self._places] = rhs[self._local_rows :]
        if len(shared):
            from_local = self._weights * (self._local_transposed @ self._solve_blocks(local))
            shared = self._schur.solve(shared - self._shared @ from_local)
            from_shared = self._weights * (self._shared_transposed @ shared)
            local = local - self._local @ from_shared
        return np.concatenate([self._solve_blocks(local), shared[self._places]])

    def _solve_blocks(self, rhs: Floats) -> Floats:
        """``(L D L')^-1 rhs``."""
        solution = np.empty(len(rhs))
        _apply_triangles(self._triangles, rhs, solution)
        return solution


def _tile_order(shared: Sparse, block_of_column: Ints, blocks: int) -> TileOrder:
    """Two tiles of K touch if one block has entries in both, or one column that is in no block."""
    rows, columns = shared.shape
    groups = np.where(block_of_column < blocks, block_of_column, blocks + np.arange(columns))
    places = groups.repeat(np.diff(shared.indptr)), shared.indices >> TILE_BITS
    shape = blocks + columns, -(-rows // TILE)
    incidence = csc_array((np.ones(shared.nnz), places), shape=shape)
    return order_tiles((incidence.T @ incidence).toarray() > 0)


@kernel
def _touched_rows(
    starts: Ints, columns: Ints, pointers: Ints, rows: Ints, row_count: int
) -> tuple[Ints, Ints]:
    """The shared rows that each block's columns touch, in increasing order.

    Returns where each block's list starts, and the lists one after another.
    """
    touched_starts = np.zeros(len(starts), np.int64)
    touched = np.empty(len(rows), np.int64)
    last_seen_in = np.full(row_count, -1)
    end = 0
    for block in range(len(starts) - 1):
        for column in columns[starts[block] : starts[block + 1]]:
            for row in rows[pointers[column] : pointers[column + 1]]:
                if last_seen_in[row] == block:
                    continue
                last_seen_in[row] = block
                at = end
                while at > touched_starts[block] and touched[at - 1] > row:
                    touched[at] = touched[at - 1]
                    at -= 1
                touched[at] = row
                end += 1
        touched_starts[block + 1] = end
    return touched_starts, touched


@kernel
def _add_shared_product(
    weights: Floats,
    pointers: Ints,
    rows: Ints,
    values: Floats,
    shift: float,
    triangle: LowerTriangle,
) -> None:
    """Add ``S D S'`` to the lower triangle and shift its diagonal. An empty row gets a 1 there."""
    schur, row_starts, tile_shifts, bits = triangle
    for column in range(len(weights)):
        for a in range(pointers[column], pointers[column + 1]):
            for b in range(pointers[column], a + 1):
                at = row_starts[rows[a]] + rows[b] + tile_shifts[rows[a] >> bits, rows[b] >> bits]
                schur[at] += weights[column] * values[a] * values[b]
    for row in range(len(row_starts)):
        at = row_starts[row] + row + tile_shifts[row >> bits, row >> bits]
        schur[at] = schur[at] * (1 + shift) if schur[at] > 0 else 1.0


@kernel
def _eliminate_blocks(
    weights: Floats,
    local_entries: Floats,
    starts: Ints,
    columns: Ints,
    pointers: Ints,
    rows: Ints,
    values: Floats,
    touched_starts: Ints,
    touched: Ints,
    triangles: Floats,
    triangle: LowerTriangle,
) -> None:
    """Write each block's T in `triangles`, and take its ``W' W`` from the lower triangle of K."""
    row_starts = triangle.starts
    width = local_entries.shape[1]
    most_columns = 0
    for block in range(len(triangles)):
        most_columns = max(most_columns, starts[block + 1] - starts[block])
    # Q and the weights are kept on the block's own columns, and W on the rows that it touches.
    q = np.empty((width, most_columns))
    own_weights = np.empty(most_columns)
    w = np.empty((width, len(row_starts)))
    position_in_w = np.empty(len(row_starts), np.int64)
    products = np.empty(len(row_starts))
    places = np.empty(len(row_starts), np.int64)
    for block in range(len(triangles)):
        first = starts[block]
        count = starts[block + 1] - first
        own_rows = touched[touched_starts[block] : touched_starts[block + 1]]
        for position in range(len(own_rows)):
            position_in_w[own_rows[position]] = position
        for c in range(count):
            own_weights[c] = weights[columns[first + c]]
        for a in range(width):
            for c in range(count):
                q[a, c] = local_entries[columns[first + c], a]
            _orthonormalise_row(q, a, own_weights, count, triangles[block])
            for position in range(len(own_rows)):
                w[a, position] = 0.0
            for c in range(count):
                column = columns[first + c]
                for at in range(pointers[column], pointers[column + 1]):
                    w[a, position_in_w[rows[at]]] += own_weights[c] * q[a, c] * values[at]
        _subtract_gram(w, own_rows, products, places, triangle)


@lanewise
def _orthonormalise_row(q: Floats, a: int, weights: Floats, count: int, triangle: Floats) -> None:
    """One step of modified Gram-Schmidt, on row a of q's first `count` columns.

    Row a of `triangle` records the combination of the original rows that it becomes.
    """
    width = len(q)
    for e in range(width):
        triangle[a, e] = 1.0 if e == a else 0.0
    for b in range(a):
        dot = _weighted_dot(q, a, b, weights, count)
        for c in range(count):
            q[a, c] -= dot * q[b, c]
        for e in range(width):
            triangle[a, e] -= dot * triangle[b, e]
    norm2 = _weighted_dot(q, a, a, weights, count)
    scale = 1 / np.sqrt(norm2) if norm2 > _LEAST_NORM2 else 0.0
    for c in range(count):
        q[a, c] *= scale
    for e in range(width):
        triangle[a, e] *= scale


@lanewise
def _weighted_dot(q: Floats, a: int, b: int, weights: Floats, count: int) -> float:
    dot = 0.0
    for c in range(count):
        dot += weights[c] * q[a, c] * q[b, c]
    return dot


@fused
def _subtract_gram(
    w: Floats, touched: Ints, products: Floats, places: Ints, triangle: LowerTriangle
) -> None:
    """Take ``w' w`` from the lower triangle, on the touched rows and columns.

    The unsigned indices spare Numba's test for negative ones.
    """
    schur, row_starts, tile_shifts, bits = triangle
    located = 0
    for i in range(len(touched)):
        if i == located:
            located = locate_columns(touched, i, tile_shifts, bits, places)
        row = schur[row_starts[touched[i]] :]
        first = w[0, i]
        second = w[1, i]
        if len(w) == 2:  # the common width takes one pass
            for j in range(i + 1):
                row[np.uint64(places[j])] -= first * w[0, j] + second * w[1, j]
            continue
        for j in range(i + 1):
            products[j] = first * w[0, j]
        for a in range(1, len(w)):
            factor = w[a, i]
            for j in range(i + 1):
                products[j] += factor * w[a, j]
        for j in range(i + 1):
            row[np.uint64(places[j])] -= products[j]


@kernel
def _apply_triangles(triangles: Floats, rhs: Floats, out: Floats) -> None:
    """Write ``T' T rhs``, block by block."""
    width = triangles.shape[1]
    for block in range(len(triangles)):
        first = block * width
        for a in range(width):
            out[first + a] = 0.0
        for a in range(width):
            dot = 0.0
            for b in range(a + 1):
                dot += triangles[block, a, b] * rhs[first + b]
            for b in range(a + 1):
                out[first + b] += triangles[block, a, b] * dot
