"""The normal equations of the elastic program, solved by their structure.

Each source has 1 + d rows of its own, and each target one. Scaled so that both blocks are the
identity, the matrix is ``[[I, K], [K', I]]``. It costs one symmetric product and one Cholesky
factorisation, of the smaller side.
"""

import contextlib
import math

import numpy as np
from scipy.linalg import blas

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import reduction
from sparsemc._order.measures.elastic import Elastic

_RIDGES = (2e-15, 3e-14, 1e-12, 1e-9)


def work(n: float, m: float, d: int) -> tuple[float, float]:
    """The bytes that the interior point method needs, and the operations of one of its steps."""
    small, large = sorted((n * (1 + d), m))
    return 8 * n * m * (d + 16) + 16 * small * small, small * large * (small + 8 * d + 200)


class NormalEquations:
    """The constraint matrix A, on the plan's entries and then the drifts' two signed parts."""

    def __init__(self, problem: Elastic) -> None:
        self._problem = problem
        (self._n, self._d), self._m = problem.x.shape, len(problem.y)
        n, m, d = self._n, self._m, self._d
        self.cost = np.concatenate([np.zeros(n * m), np.ones(2 * n * d)])
        rows = np.column_stack([problem.p, np.zeros((n, d))])
        self.wanted = np.concatenate([rows.ravel(), problem.q])
        self._coupled, self._local = np.empty((n * (1 + d), m)), np.empty((n, 1 + d, 1 + d))

    def _split(self, z: Floats) -> tuple[Floats, Floats]:
        size = self._n * self._m
        return z[:size].reshape(self._n, self._m), z[size:].reshape(2, self._n, self._d)

    def times(self, z: Floats) -> Floats:
        plan, drifts = self._split(z)
        rows = self._problem.row_sums(plan)
        rows[:, 1:] += drifts[0] - drifts[1]
        return np.concatenate([rows.ravel(), plan.sum(axis=0)])

    def transposed(self, dual: Floats) -> Floats:
        rows = dual[: -self._m].reshape(self._n, -1)
        prices = self._problem.prices(rows[:, 0], rows[:, 1:], dual[-self._m :])
        return np.concatenate([prices.ravel(), rows[:, 1:].ravel(), -rows[:, 1:].ravel()])

    def factor(self, theta: Floats) -> bool:
        """Prepare to solve with ``A diag(theta) A'``. Returns False if that cannot be done."""
        plan, drifts = self._split(theta)
        self._theta, self._scales = theta, 1 / np.sqrt(plan.sum(axis=0))
        x, y, k = self._problem.x, self._problem.y.T.copy(), self._coupled
        scratch = np.empty((2 + self._d, self._m + self._d))
        _whiten(x, y, plan, drifts.sum(axis=0), self._scales, scratch, self._local, k)
        self._by_targets = self._m <= len(k)
        # NumPy's BLAS throughout: SciPy has its own, and their waiting threads would compete.
        schur = k.T @ k if self._by_targets else k @ k.T
        np.negative(schur, out=schur)
        # The marginals' rows are dependent, and more rows become so on the boundary.
        diagonal = 1 + schur.diagonal()
        for ridge in _RIDGES:
            np.fill_diagonal(schur, diagonal + ridge)
            with contextlib.suppress(np.linalg.LinAlgError):
                self._upper = np.linalg.cholesky(schur).T
                return True
        return False

    def _reduced(self, right: Floats) -> Floats:
        return np.asarray(blas.dtrsv(self._upper, blas.dtrsv(self._upper, right, trans=1)))

    def _solve(self, right: Floats) -> Floats:
        k, rows = self._coupled, right[: -self._m].reshape(self._n, -1)
        first = np.einsum("nij,nj->ni", self._local, rows).ravel()
        second = right[-self._m :] * self._scales
        if self._by_targets:
            second = self._reduced(second - first @ k)
            first -= k @ second
        else:
            first = self._reduced(first - k @ second)
            second -= first @ k
        rows = np.einsum("nij,ni->nj", self._local, first.reshape(rows.shape))
        return np.concatenate([rows.ravel(), second * self._scales])

    def direction(
        self, pull: Floats, missed: Floats, drifted: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Solve ``A dz = missed``, ``A' dy + ds = drifted`` and ``dz + theta ds = pull``."""
        dz = pull - self._theta * drifted
        dy, ds = np.zeros(len(missed)), drifted.copy()
        for _ in range(2):  # the second round mends the rounding of the first
            left = missed - self.times(dz)
            if dy.any() and np.abs(left).sum() < max(1e-3 * np.abs(missed).sum(), 1e-14):
                break
            more = self._solve(left)
            change = self.transposed(more)
            dy += more
            ds -= change
            change *= self._theta
            dz += change
        return dz, dy, ds


@reduction
def _whiten(
    x: Floats,
    y: Floats,
    theta: Floats,
    elastic: Floats,
    scales: Floats,
    scratch: Floats,
    local: Floats,
    coupled: Floats,
) -> None:
    """Orthonormalise each source's rows of ``A sqrt(theta)``, by Gram-Schmidt done twice.

    `local` gets the triangular matrices that do it, and `coupled` gets K. Forming each source's
    Gram matrix instead would square its condition number.
    """
    d, m = y.shape
    roots = scratch[d + 1]
    for i in range(len(x)):
        for j in range(m):
            roots[j] = math.sqrt(theta[i, j])
        for k in range(d + 1):
            row = scratch[k]
            for j in range(d):
                row[m + j] = math.sqrt(elastic[i, j]) if j == k - 1 else 0.0
            if k == 0:
                for j in range(m):
                    row[j] = roots[j]
            else:
                targets, source = y[k - 1], x[i, k - 1]
                for j in range(m):
                    row[j] = roots[j] * (targets[j] - source)
            for j in range(d + 1):
                local[i, k, j] = j == k
            for turn in range(2 * k):
                other, overlap = scratch[turn % k], 0.0
                for j in range(m + d):
                    overlap += row[j] * other[j]
                for j in range(m + d):
                    row[j] -= overlap * other[j]
                for j in range(k):
                    local[i, k, j] -= overlap * local[i, turn % k, j]
            square = 0.0
            for j in range(m + d):
                square += row[j] * row[j]
            shrink, out = 1 / math.sqrt(square), coupled[i * (d + 1) + k]
            for j in range(m + d):
                row[j] *= shrink
            for j in range(k + 1):
                local[i, k, j] *= shrink
            for j in range(m):
                out[j] = row[j] * roots[j] * scales[j]
