"""The linear algebra of the interior point method on the program of `elastic`.

The variables z are the n by m entries of the plan, then the positive and the negative parts of the
n by d drifts. The constraint matrix A has 1 + d rows for each source (its mass and its drift), then
one row for each target (its mass).

Each step solves the normal equations, with matrix ``A diag(theta) A'``. No variable touches two
sources or two targets. So once each source's rows are made orthonormal and each target's row is
scaled, the matrix is ``[[I, K], [K', I]]``. Eliminating the larger side leaves the Schur complement
``I - K' K`` or ``I - K K'``, which costs one symmetric product and one Cholesky factorisation.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import inline, reduction
from sparsemc._order.measures.elastic import ElasticProgram

# All these constants are empirical. After changing one, run benchmarks/order.py.
_RIDGES = (2e-15, 3e-14, 1e-12, 1e-9)  # added to the diagonal in turn, until Cholesky succeeds
_REFINED = 1e-3  # the share of the primal residual that a direction may leave unrefined
_NEGLIGIBLE_RESIDUAL = 1e-14
_WORKING_ARRAYS = 16  # of the plan's size, besides d more for K
_PASSES_PER_DIMENSION = 8  # the cost of a step's passes over K, in operations per entry
_PASSES = 200


class SolverCost(NamedTuple):
    """The memory that the interior point method needs, and the operations of one of its steps."""

    bytes: float
    operations: float


def solver_cost(n: float, m: float, d: int) -> SolverCost:
    """The cost for n sources and m targets in dimension d."""
    small, large = sorted((n * (1 + d), m))
    numbers = n * m * (d + _WORKING_ARRAYS) + 2 * small * small
    operations = small * large * (small + _PASSES_PER_DIMENSION * d + _PASSES)
    return SolverCost(numbers * np.dtype(float).itemsize, operations)


class ElasticSystem:
    """The program in standard form: its `cost`, its `rhs`, products with A, and Newton's step."""

    def __init__(self, program: ElasticProgram) -> None:
        n, d = program.x.shape
        m = len(program.y)
        self._program = program
        self._n = n
        self._m = m
        self._d = d
        self.cost = np.concatenate([np.zeros(n * m), np.ones(2 * n * d)])
        source_rhs = np.column_stack([program.p, np.zeros((n, d))])
        self.rhs = np.concatenate([source_rhs.ravel(), program.q])
        self._cross = np.empty((n * (1 + d), m))  # K
        self._source_transforms = np.empty((n, 1 + d, 1 + d))
        self._eliminates_sources = m <= n * (1 + d)

    def split_primal(self, z: Floats) -> tuple[Floats, Floats]:
        """Views of the plan ``(n, m)``, and of the two parts of the drifts ``(2, n, d)``."""
        size = self._n * self._m
        return z[:size].reshape(self._n, self._m), z[size:].reshape(2, self._n, self._d)

    def split_dual(self, dual: Floats) -> tuple[Floats, Floats]:
        """Views of the entries for the sources ``(n, 1 + d)``, and for the targets ``(m,)``."""
        return dual[: -self._m].reshape(self._n, -1), dual[-self._m :]

    def multiply(self, z: Floats) -> Floats:
        """``A z``."""
        plan, drifts = self.split_primal(z)
        by_source = self._program.row_sums(plan)
        by_source[:, 1:] += drifts[0] - drifts[1]
        return np.concatenate([by_source.ravel(), plan.sum(axis=0)])

    def multiply_transposed(self, dual: Floats) -> Floats:
        """``A' dual``."""
        by_source, prices = self.split_dual(dual)
        levels = by_source[:, 0]
        slopes = by_source[:, 1:]
        by_entry = self._program.dual_constraints(levels, slopes, prices)
        return np.concatenate([by_entry.ravel(), slopes.ravel(), -slopes.ravel()])

    def factor(self, theta: Floats) -> bool:
        """Prepare to solve with ``A diag(theta) A'``. Return False if that cannot be done."""
        plan_weights, drift_weights = self.split_primal(theta)
        self._theta = theta
        self._target_scales = 1 / np.sqrt(plan_weights.sum(axis=0))
        cross = self._cross
        _orthonormalise(
            self._program.x,
            self._program.y.T.copy(),
            plan_weights,
            drift_weights.sum(axis=0),
            self._target_scales,
            np.empty((2 + self._d, self._m + self._d)),
            self._source_transforms,
            cross,
        )
        # NumPy's BLAS does the heavy work: SciPy has its own, and their threads would compete.
        schur = cross.T @ cross if self._eliminates_sources else cross @ cross.T
        np.negative(schur, out=schur)
        diagonal = 1 + schur.diagonal()
        # The marginals' rows are dependent, and more rows become so on the boundary of the order.
        for ridge in _RIDGES:
            np.fill_diagonal(schur, diagonal + ridge)
            with contextlib.suppress(np.linalg.LinAlgError):
                self._cholesky = np.linalg.cholesky(schur).T
                return True
        return False

    def newton_direction(
        self, target: Floats, primal_residual: Floats, dual_residual: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Solve for ``(dz, dy, ds)``, with one round of iterative refinement if it is needed.

        The equations are ``A dz = primal_residual``, ``A' dy + ds = dual_residual`` and
        ``dz + theta ds = target``.
        """
        dz = target - self._theta * dual_residual
        dy = np.zeros(len(primal_residual))
        ds = dual_residual.copy()
        acceptable = max(_REFINED * np.abs(primal_residual).sum(), _NEGLIGIBLE_RESIDUAL)
        for _ in range(2):
            remaining = primal_residual - self.multiply(dz)
            if dy.any() and np.abs(remaining).sum() < acceptable:
                break
            correction = self._solve(remaining)
            change = self.multiply_transposed(correction)
            dy += correction
            ds -= change
            change *= self._theta
            dz += change
        return dz, dy, ds

    def _solve(self, rhs: Floats) -> Floats:
        """Solve the normal equations, by block elimination in the orthonormal coordinates."""
        cross = self._cross
        source_rhs, target_rhs = self.split_dual(rhs)
        sources = np.einsum("nij,nj->ni", self._source_transforms, source_rhs).ravel()
        targets = target_rhs * self._target_scales
        if self._eliminates_sources:
            targets = self._solve_schur(targets - sources @ cross)
            sources -= cross @ targets
        else:
            sources = self._solve_schur(sources - cross @ targets)
            targets -= sources @ cross
        sources = np.einsum("nij,ni->nj", self._source_transforms, sources.reshape(self._n, -1))
        return np.concatenate([sources.ravel(), targets * self._target_scales])

    def _solve_schur(self, rhs: Floats) -> Floats:
        halfway = blas.dtrsv(self._cholesky, rhs, trans=1)
        return np.asarray(blas.dtrsv(self._cholesky, halfway))


@reduction
def _orthonormalise(
    x: Floats,
    y: Floats,
    plan_weights: Floats,
    drift_weights: Floats,
    target_scales: Floats,
    scratch: Floats,
    transforms: Floats,
    cross: Floats,
) -> None:
    """Orthonormalise each source's rows of ``A sqrt(theta)``, by Gram-Schmidt done twice.

    `transforms` gets the lower triangular matrices that do it, and `cross` gets K. Forming each
    source's Gram matrix instead would square its condition number. `y` has shape ``(d, m)``. The
    first 1 + d rows of `scratch` hold one source's rows: m entries for the plan, and d for drifts.
    """
    d, m = y.shape
    root_weights = scratch[d + 1]
    for i in range(len(x)):
        for j in range(m):
            root_weights[j] = math.sqrt(plan_weights[i, j])
        for k in range(d + 1):
            # Row 0 is the mass, and row k is the drift along axis k - 1.
            row = scratch[k]
            for j in range(d):
                row[m + j] = math.sqrt(drift_weights[i, j]) if j == k - 1 else 0.0
            if k == 0:
                for j in range(m):
                    row[j] = root_weights[j]
            else:
                targets = y[k - 1]
                source = x[i, k - 1]
                for j in range(m):
                    row[j] = root_weights[j] * (targets[j] - source)
            for j in range(d + 1):
                transforms[i, k, j] = 1.0 if j == k else 0.0

            _remove_earlier_rows(scratch, transforms[i], k)

            squared_norm = 0.0
            for j in range(m + d):
                squared_norm += row[j] * row[j]
            inverse_norm = 1 / math.sqrt(squared_norm)
            for j in range(m + d):
                row[j] *= inverse_norm
            for j in range(k + 1):
                transforms[i, k, j] *= inverse_norm
            cross_row = cross[i * (d + 1) + k]
            for j in range(m):
                cross_row[j] = row[j] * root_weights[j] * target_scales[j]


@inline
def _remove_earlier_rows(rows: Floats, transform: Floats, k: int) -> None:
    """Subtract from row k its components along the orthonormal rows before it, twice over."""
    row = rows[k]
    for turn in range(2 * k):
        earlier = turn % k
        earlier_row = rows[earlier]
        overlap = 0.0
        for j in range(len(row)):
            overlap += row[j] * earlier_row[j]
        for j in range(len(row)):
            row[j] -= overlap * earlier_row[j]
        for j in range(k):
            transform[k, j] -= overlap * transform[earlier, j]
