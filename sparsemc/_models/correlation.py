"""Correlation matrices and their square roots."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory

_ROUNDING = 1e-14


def correlation_matrix(corr: Any, shape: tuple[int, ...]) -> Floats:
    d = shape[0] if shape else 1
    require_memory(40.0 * d * d, f"the correlations of {d:,} assets", "use fewer")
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
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > rounding:
        raise InputError("corr must be symmetric, with ones on its diagonal")
    matrix = np.where(np.eye(d), 1.0, (matrix + matrix.T) / 2)  # only its dtype's rounding goes
    if (least := np.linalg.eigvalsh(matrix)[0]) < -d * _ROUNDING:
        raise InputError(
            f"corr is not a correlation matrix: it has the eigenvalue {least:.3g}. "
            "Move its entries towards 0 until none is negative"
        )
    return frozen(matrix)


def correlation_factor(matrix: Floats) -> Floats:
    """Cholesky's factor, with a zero column for an asset that the earlier ones determine."""
    rest, factor = matrix.copy(), np.zeros_like(matrix)
    for j in range(len(matrix)):
        if rest[j, j] > _ROUNDING:
            factor[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(factor[:, j], factor[:, j])
    return frozen(factor)
