"""Correlation matrices and their square roots."""

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory

_ROUNDING = 1e-14  # a few dozen units in the last place of an entry
_BYTES_PER_ENTRY = 40.0  # a rough allowance of five float64 matrices


def correlation_matrix(corr: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """Check a user's `corr`, which is None, one number for all pairs or a matrix, and expand it."""
    d = shape[0] if shape else 1
    require_memory(_BYTES_PER_ENTRY * d * d, f"the correlations of {d:,} assets", "use fewer")
    if corr is None:
        return frozen(np.eye(d))
    matrix = checks.finite_array(corr, "corr")
    if matrix.ndim == 0 and d == 1:
        raise InputError("corr needs several assets; give spot as a vector, or leave corr out")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(d), 1.0, matrix)
    if matrix.shape != (d, d):
        raise InputError(f"corr must be a number or a ({d}, {d}) matrix, not {matrix.shape}")
    rounding = max(_ROUNDING, checks.sum_rounding(checks.stored_dtype(corr), 2))
    asymmetry = np.abs(matrix - matrix.T).max()
    diagonal_error = np.abs(np.diag(matrix) - 1).max()
    if max(asymmetry, diagonal_error) > rounding:
        raise InputError("corr must be symmetric, with ones on its diagonal")
    # After that check, this changes the matrix by no more than the rounding of its dtype.
    matrix = np.where(np.eye(d), 1.0, (matrix + matrix.T) / 2)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -d * _ROUNDING:
        raise InputError(
            f"corr is not a correlation matrix: it has the eigenvalue {least:.3g}. "
            "Move its entries towards 0 until none is negative"
        )
    return frozen(matrix)


def correlation_factor(matrix: Floats) -> Floats:
    """Return Cholesky's factor, with a zero column for an asset that the earlier ones determine."""
    remainder = matrix.copy()
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        if remainder[j, j] > _ROUNDING:
            factor[j:, j] = remainder[j:, j] / np.sqrt(remainder[j, j])
            remainder -= np.outer(factor[:, j], factor[:, j])
    return frozen(factor)
