"""Array types, and how points are shown in messages."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which ships no types
Function: TypeAlias = Callable[..., Any]

EPS = float(np.finfo(np.float64).eps)


def frozen(array: Floats) -> Floats:
    """Make an array that we own read-only, and return it."""
    array.setflags(write=False)
    return array


def as_columns(points: Floats) -> Floats:
    """View points of shape ``(N,)`` or ``(N, d)`` as ``(N, d)``."""
    return points[:, None] if points.ndim == 1 else points


def sums_by(labels: Ints, values: Floats, count: int) -> Floats:
    """Sum the rows of `values` ``(n, m)`` that have each label. The result is ``(count, m)``."""
    sums = [np.bincount(labels, column, count) for column in values.T]
    return np.stack(sums, axis=1, dtype=float)


def show(point: Any) -> str:
    """Format a number or a vector for a message."""
    values = [f"{value:.10g}" for value in np.ravel(point)]
    return values[0] if len(values) == 1 else f"({', '.join(values)})"
