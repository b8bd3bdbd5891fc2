"""The Cholesky factorisation of a sparse matrix whose entries come in square tiles.

A *tile* is a run of consecutive rows. Tiles are eliminated one at a time, in the order of minimum
degree (George and Liu, "The evolution of the minimum degree ordering algorithm", 1989), until what
is left is dense enough to be factored whole. That part is the *core*.

The rows are renumbered so that the core comes first and the first tile to go comes last. Then all
that a tile's elimination reads lies in its own rows of the lower triangle. Those are stored side by
side, as a dense *panel* ``[B D]`` whose last block is on the diagonal. With ``D = L L'`` and
``W = L^-1 B``, the elimination takes ``W' W`` from the earlier rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import inline, kernel

# Both are empirical: run benchmarks/transport.py --large after changing them.
TILE_BITS = 5
_SPARSE_OVERHEAD = 3.0  # the time of an operation on a panel, over that of one in the core

TILE = 1 << TILE_BITS
_ONE_TILE_BITS = 40  # a tile of this many bits holds every row


class LowerTriangle(NamedTuple):
    """Where a lower triangle's entries lie in a flat array.

    The entry (i, j) is ``values[starts[i] + j + shifts[i >> bits, j >> bits]]``.
    """

    values: Floats
    starts: Ints
    shifts: Ints
    bits: int

    @staticmethod
    def of_dense(matrix: Floats) -> "LowerTriangle":
        starts = len(matrix) * np.arange(len(matrix))
        return LowerTriangle(matrix.reshape(-1), starts, np.zeros((1, 1), np.int64), _ONE_TILE_BITS)


@inline
def locate_columns(columns: Ints, first: int, shifts: Ints, bits: int, places: Ints) -> int:
    """Write where the increasing `columns` lie within the row ``columns[first]``.

    The places hold for all the rows of that tile. Returns the index of the first column past it.
    """
    tile = columns[first] >> bits
    end = 0
    while end < len(columns) and columns[end] >> bits <= tile:
        places[end] = columns[end] + shifts[tile, columns[end] >> bits]
        end += 1
    return end


class TileOrder(NamedTuple):
    tiles: Ints  # the original number of each, in the new order
    pattern: Bools  # of the factor's lower triangle, in the new order
    core: int  # in tiles
    operations: float  # as counted by `arrow.operations`


def order_tiles(touching: Bools) -> TileOrder:
    """`touching` is the symmetric pattern of the tiles that have any entry."""
    count = len(touching)
    graph = touching | np.eye(count, dtype=np.bool_)
    left = np.ones(count, np.bool_)
    pattern = np.zeros_like(graph)
    order = []
    for _ in range(count):
        tile = int(np.where(left, graph.sum(axis=1), count + 1).argmin())
        pattern[tile] = graph[tile]
        neighbours = np.flatnonzero(graph[tile])
        graph[neighbours] |= graph[tile]
        graph[:, tile] = False
        left[tile] = False
        order.append(tile)

    tiles = np.array(order[::-1])
    pattern = pattern[np.ix_(tiles, tiles)]
    panel_work = 3 * _SPARSE_OVERHEAD * pattern.sum(axis=1) ** 2.0
    work_by_core = np.arange(1, count + 1) ** 3.0 + panel_work.sum() - panel_work.cumsum()
    core = int(work_by_core.argmin()) + 1
    pattern[:core, :core] = True
    return TileOrder(tiles, pattern, core, float(work_by_core.min()) * TILE**3)


class _Panel(NamedTuple):
    rows: slice
    columns: Ints  # of B
    entries: Floats  # [B D], which the factorisation replaces by [W L]


class TileCholesky:
    """Room for a matrix and its factor, with the rows in the new order.

    The user calls `clear`, fills `triangle`, and calls `factor`, which overwrites it.
    """

    def __init__(self, order: TileOrder) -> None:
        pattern = order.pattern
        widths = np.repeat(TILE * pattern.sum(axis=1), TILE)
        starts = widths.cumsum() - widths
        shifts = TILE * (pattern.cumsum(axis=1) - 1 - np.arange(len(pattern)))
        values = np.zeros(widths.sum())
        self.triangle = LowerTriangle(values, starts, shifts, TILE_BITS)

        size = TILE * order.core
        self._core = values[: size * size].reshape(size, size).T  # as LAPACK sees it
        self._panels = []
        for tile in reversed(range(order.core, len(pattern))):
            rows = slice(TILE * tile, TILE * (tile + 1))
            columns = np.flatnonzero(pattern[tile, :tile].repeat(TILE))
            entries = values[starts[rows.start] :][: widths[rows].sum()].reshape(TILE, -1)
            self._panels.append(_Panel(rows, columns, entries))

    def clear(self) -> None:
        self.triangle.values[:] = 0

    def factor(self) -> bool:
        """Factor the matrix. Returns False if it is not positive definite."""
        for _, columns, entries in self._panels:
            transposed = entries.T
            upper, failed = dpotrf(transposed[-TILE:])
            if failed:
                return False
            transposed[-TILE:] = upper
            if len(columns):
                solved = dtrsm(1.0, upper, transposed[:-TILE], side=1)
                transposed[:-TILE] = solved
                _subtract_lower(dsyrk(1.0, solved).T, columns, *self.triangle)
        _, failed = dpotrf(self._core, clean=0, overwrite_a=1)
        return not failed

    def solve(self, rhs: Floats) -> Floats:
        """The solution of ``matrix @ x = rhs``, by forward and then back substitution."""
        x = rhs.copy()
        for rows, columns, entries in self._panels:
            x[rows] = dtrsv(entries.T[-TILE:], x[rows], trans=1)
            x[columns] -= dgemv(1.0, entries.T, x[rows])[:-TILE]
        core = slice(len(self._core))
        x[core] = dtrsv(self._core, dtrsv(self._core, x[core], trans=1))
        padding = np.zeros(TILE)
        for rows, columns, entries in reversed(self._panels):
            known = dgemv(1.0, entries.T, np.append(x[columns], padding), trans=1)
            x[rows] = dtrsv(entries.T[-TILE:], x[rows] - known)
        return x


@kernel
def _subtract_lower(
    gram: Floats, columns: Ints, values: Floats, starts: Ints, shifts: Ints, bits: int
) -> None:
    """Take the lower triangle of `gram` from these rows and columns, which are whole tiles."""
    for i in range(len(columns)):
        row = columns[i]
        for first in range(0, i + 1, TILE):
            place = starts[row] + columns[first] + shifts[row >> bits, columns[first] >> bits]
            target = values[place : place + TILE]
            source = gram[i, first : first + TILE]
            for j in range(min(TILE, i + 1 - first)):
                target[j] -= source[j]
