"""Cholesky's factor of a matrix that is block tridiagonal, but for its last rows and columns."""

import mmap
from itertools import pairwise, zip_longest

import numpy as np
from scipy.linalg.blas import dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Floats


class Arrow:
    """`cuts` are the bounds of the blocks, from 0; the last block may touch every other.

    The user fills the lower triangle of `matrix`. Parts that must be zero are never read, so they
    take no memory.
    """

    def __init__(self, cuts: list[int]) -> None:
        self.matrix = _untouched(cuts[-1]) if len(cuts) > 2 else np.zeros((cuts[-1], cuts[-1]))
        blocks = [slice(*ends) for ends in pairwise(cuts)]
        self._chain, self._border = blocks[:-1], blocks[-1]
        # For each block of the chain: its factor, and its link to the next if there is one.
        self._factors: list[tuple[Floats, Floats | None]] = []
        self._side = np.empty((cuts[-2], cuts[-1] - cuts[-2]))

    def clear(self) -> None:
        for own, later in pairwise([*self._chain, self._border]):
            self.matrix[own.start : min(later.stop, len(self._side)), own] = 0
        self.matrix[self._border] = 0

    def factor(self) -> bool:
        """False if it is not positive definite. LAPACK sees each part as its transpose."""
        matrix, side, border, self._factors = self.matrix, self._side, self._border, []
        side[:] = matrix[border, : len(side)].T
        for own, later in zip_longest(self._chain, self._chain[1:]):
            upper, failed = dpotrf(matrix[own, own].T, clean=0)
            if failed:
                return False
            link, side[own] = None, dtrsm(1.0, upper, side[own].T, side=1, overwrite_b=1).T
            if later is not None and matrix[later, own].any():
                link = dtrsm(1.0, upper, matrix[later, own].T, trans_a=1)
                matrix[later, later] -= dsyrk(1.0, link, trans=1).T
                side[later] -= dgemm(1.0, side[own].T, link).T
            self._factors.append((upper, link))
        if border.start == border.stop:
            return True
        corner = matrix[border, border].T
        if len(side):
            corner = dsyrk(-1.0, side.T, 1.0, corner)
        self._corner, failed = dpotrf(corner, clean=0, overwrite_a=1)
        return not failed

    def solve(self, r: Floats) -> Floats:
        x, side, border = r.copy(), self._side, self._border
        parts = list(zip_longest(self._chain, self._chain[1:], self._factors))
        for own, later, (upper, link) in parts:
            x[own] = dtrsv(upper, x[own], trans=1)
            if link is not None:
                x[later] -= dgemv(1.0, link, x[own], trans=1)
        if len(side):
            x[border] -= dgemv(1.0, side.T, x[: len(side)])
        x[border] = dtrsv(self._corner, dtrsv(self._corner, x[border], trans=1))
        if len(side):
            x[: len(side)] -= dgemv(1.0, side.T, x[border], trans=1)
        for own, later, (upper, link) in reversed(parts):
            x[own] = dtrsv(upper, x[own] if link is None else x[own] - dgemv(1.0, link, x[later]))
        return x


def _untouched(size: int) -> Floats:
    """A square of zeros. NumPy's own come in huge pages, which a narrow band would all fill."""
    try:
        pages = mmap.mmap(-1, 8 * size * size, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError from error
    return np.frombuffer(pages, np.float64).reshape(size, size)


def operations(cuts: list[int]) -> float:
    """Three times those of a factorisation: the cube of the size, for a dense matrix."""
    sizes = np.diff(cuts).astype(float)
    own, side = sizes[:-2], sizes[1:-1] + sizes[-1]
    return float(((own + side) ** 3 - side**3).sum() + sizes[-2:].sum() ** 3)
