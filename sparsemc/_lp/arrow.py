"""Cholesky's factor of a matrix that is block tridiagonal, but for its last rows and columns."""

from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Floats


class Arrow:
    """`cuts` are the bounds of the blocks, from 0; the last block may touch every other.

    The user fills the lower triangle of `matrix`. Parts that must be zero are never read, so they
    take no memory.
    """

    def __init__(self, cuts: list[int]) -> None:
        self.matrix = np.zeros((cuts[-1], cuts[-1]))
        # With fewer than two blocks before the last there is no zero to save.
        blocks = [slice(*ends) for ends in pairwise(cuts)]
        self._chain = blocks[:-2]
        self._last = slice(blocks[-2:][0].start, cuts[-1])
        self._below = [(later, blocks[-1]) for later in blocks[1:-1]]
        self._factors: list[tuple[Floats, Floats]] = []

    def clear(self) -> None:
        for own, parts in zip(self._chain, self._below, strict=True):
            for rows in (own, *parts):
                self.matrix[rows, own] = 0
        self.matrix[self._last, self._last] = 0

    def factor(self) -> bool:
        """False if it is not positive definite. LAPACK sees each part as its transpose."""
        matrix, self._factors = self.matrix, []
        for own, (near, far) in zip(self._chain, self._below, strict=True):
            upper, failed = dpotrf(matrix[own, own].T, clean=0)
            if failed:
                return False
            side = np.vstack([matrix[near, own], matrix[far, own]]).T
            side = dtrsm(1.0, upper, side, trans_a=1, overwrite_b=1)
            update, n = dsyrk(1.0, side, trans=1).T, near.stop - near.start
            matrix[near, near] -= update[:n, :n]
            matrix[far, near] -= update[n:, :n]
            matrix[far, far] -= update[n:, n:]
            self._factors.append((upper, side))
        if self._last.start == self._last.stop:
            return True
        self._corner, failed = dpotrf(matrix[self._last, self._last].T, clean=0, overwrite_a=1)
        return not failed

    def solve(self, r: Floats) -> Floats:
        x, parts = r.copy(), list(zip(self._chain, self._below, self._factors, strict=True))
        for own, (near, far), (upper, side) in parts:
            x[own] = dtrsv(upper, x[own], trans=1)
            change, n = dgemv(1.0, side, x[own], trans=1), near.stop - near.start
            x[near] -= change[:n]
            x[far] -= change[n:]
        x[self._last] = dtrsv(self._corner, dtrsv(self._corner, x[self._last], trans=1))
        for own, (near, far), (upper, side) in reversed(parts):
            x[own] = dtrsv(upper, x[own] - dgemv(1.0, side, np.append(x[near], x[far])))
        return x


def operations(cuts: list[int]) -> float:
    """Three times those of a factorisation: the cube of the size, for a dense matrix."""
    sizes = np.diff(cuts).astype(float)
    own, side = sizes[:-2], sizes[1:-1] + sizes[-1]
    return float(((own + side) ** 3 - side**3).sum() + sizes[-2:].sum() ** 3)
