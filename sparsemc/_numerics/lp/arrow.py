"""The Cholesky factorisation of a block arrow matrix.

The matrix is symmetric and positive definite. Its leading part is block tridiagonal, and its last
block of rows and columns, the *border*, may be full:

    A1  B1' .   C1'
    B1  A2  B2' C2'
    .   B2  A3  C3'
    C1  C2  C3  D

Block elimination from the top keeps this pattern, so the work is linear in the number of blocks.
It leaves the Schur complement of the leading part in the corner D, which is factored last.

The arrays are in C order, so BLAS and LAPACK see each block as its transpose: the lower triangle
that is filled here is the upper one that they read.
"""

import mmap
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Floats


class _FactoredBlock(NamedTuple):
    """One block row of the upper triangular factor, without its part in the border."""

    rows: slice
    next_rows: slice | None
    upper: Floats  # the diagonal block
    link: Floats | None  # the block to its right, or None if that is zero


class BlockArrowCholesky:
    """Room for a matrix and its factor. `cuts` are the bounds of the blocks, from 0 to the size.

    The user calls `clear`, fills the lower triangle of `matrix`, and calls `factor`, which
    overwrites it. Blocks that must be zero are never read, so they take no memory.
    """

    def __init__(self, cuts: list[int]) -> None:
        size = cuts[-1]
        self.matrix = _lazy_zeros(size) if len(cuts) > 2 else np.zeros((size, size))
        *self._blocks, self._border = (slice(*ends) for ends in pairwise(cuts))
        self._leading_size = cuts[-2]
        self._factored: list[_FactoredBlock] = []
        # The border's columns of the factor: those above the corner, and the corner.
        self._above_corner = np.empty((self._leading_size, size - self._leading_size))
        self._corner = np.empty((0, 0))

    def clear(self) -> None:
        """Set to zero all that may be filled."""
        for rows, next_rows in pairwise([*self._blocks, self._border]):
            self.matrix[rows.start : min(next_rows.stop, self._leading_size), rows] = 0
        self.matrix[self._border] = 0

    def factor(self) -> bool:
        """Factor the matrix. Returns False if it is not positive definite."""
        self._factored = []
        self._above_corner[:] = self.matrix[self._border, : self._leading_size].T
        for rows, next_rows in zip_longest(self._blocks, self._blocks[1:]):
            if not self._eliminate(rows, next_rows):
                return False
        if self._border.start == self._border.stop:
            return True
        schur = self.matrix[self._border, self._border].T
        if self._leading_size:
            schur = dsyrk(-1.0, self._above_corner.T, 1.0, schur)
        self._corner, failed = dpotrf(schur, clean=0, overwrite_a=1)
        return not failed

    def _eliminate(self, rows: slice, next_rows: slice | None) -> bool:
        """Factor one diagonal block, and update the next block and the border."""
        matrix = self.matrix
        above_corner = self._above_corner
        upper, failed = dpotrf(matrix[rows, rows].T, clean=0)
        if failed:
            return False
        above_corner[rows] = dtrsm(1.0, upper, above_corner[rows].T, side=1, overwrite_b=1).T
        link = None
        if next_rows is not None and matrix[next_rows, rows].any():
            link = dtrsm(1.0, upper, matrix[next_rows, rows].T, trans_a=1)
            matrix[next_rows, next_rows] -= dsyrk(1.0, link, trans=1).T
            above_corner[next_rows] -= dgemm(1.0, above_corner[rows].T, link).T
        self._factored.append(_FactoredBlock(rows, next_rows, upper, link))
        return True

    def solve(self, rhs: Floats) -> Floats:
        """The solution of ``matrix @ x = rhs``, by forward and then back substitution."""
        x = rhs.copy()
        leading = slice(self._leading_size)
        border = self._border
        for rows, next_rows, upper, link in self._factored:
            x[rows] = dtrsv(upper, x[rows], trans=1)
            if link is not None:
                x[next_rows] -= dgemv(1.0, link, x[rows], trans=1)
        if self._leading_size:
            x[border] -= dgemv(1.0, self._above_corner.T, x[leading])
        x[border] = dtrsv(self._corner, x[border], trans=1)

        x[border] = dtrsv(self._corner, x[border])
        if self._leading_size:
            x[leading] -= dgemv(1.0, self._above_corner.T, x[border], trans=1)
        for rows, next_rows, upper, link in reversed(self._factored):
            if link is not None:
                x[rows] -= dgemv(1.0, link, x[next_rows])
            x[rows] = dtrsv(upper, x[rows])
        return x


def _lazy_zeros(size: int) -> Floats:
    """A square of zeros whose pages take memory only once they are written.

    NumPy's own come in huge pages, and a narrow band would touch all of those.
    """
    try:
        pages = mmap.mmap(-1, np.float64().itemsize * size * size, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError from error
    return np.frombuffer(pages, np.float64).reshape(size, size)


def operations(cuts: list[int]) -> float:
    """Three times the operations of a factorisation, so the cube of the size for a dense matrix."""
    sizes = np.diff(cuts).astype(float)
    eliminated = sizes[:-2]
    updated = sizes[1:-1] + sizes[-1]  # the next block and the border
    return float(((eliminated + updated) ** 3 - updated**3).sum() + sizes[-2:].sum() ** 3)
