"""Probability measures with finitely many atoms."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, Function, as_columns, frozen, show
from sparsemc._base.tables import Columns, Tabular, point_columns


class Measure(Tabular):
    """The law that puts mass ``weights[i]`` on ``points[i]``.

    Points keep their order, and may repeat or have no mass. Both arrays are read-only copies.

    Parameters
    ----------
    points : array_like, shape (N,) or (N, d)
    weights : array_like, shape (N,), optional
        Non-negative, with sum 1 up to the rounding of their dtype. Equal by default.

    Examples
    --------
    >>> m = sm.Measure([90, 100, 120], [0.4, 0.4, 0.2])
    >>> m.mean
    100.0
    >>> m.expect(lambda x: np.maximum(x - 100, 0))
    4.0
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        self._points = frozen(checks.points(points, "points"))
        size = len(self._points)
        if weights is None:
            self._weights = frozen(np.full(size, 1 / size))
        else:
            self._weights = frozen(checks.probabilities(weights, size, "weights"))
        self._rounding = (_narrow_epsilon(points), _narrow_epsilon(weights))

    @property
    def points(self) -> Floats:
        """The atoms, of shape ``(N,)`` or ``(N, d)``."""
        return self._points

    @property
    def weights(self) -> Floats:
        """Their masses, of shape ``(N,)``."""
        return self._weights

    @property
    def dimension(self) -> int:
        """The dimension d of the points."""
        return int(as_columns(self._points).shape[1])

    @property
    def mean(self) -> Any:
        """A float for points of shape ``(N,)``, and otherwise an array of shape ``(d,)``."""
        mean = self._weights @ self._points
        return mean if self._points.ndim == 2 else float(mean)

    def expect(self, f: Function) -> float:
        """The expectation of a vectorised function of the points."""
        f = checks.function(f, "f")
        values = checks.evaluate(f, [self._points], self._weights.shape, "the function")
        return float(self._weights @ values)

    def _columns(self) -> Columns:
        return point_columns("point", self._points) | {"weight": self._weights}

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return f"Measure({len(self)} points, dimension {self.dimension}, mean {show(self.mean)})"


def input_rounding(measure: Measure) -> tuple[float, float]:
    """The epsilons of the dtypes in which the points and the weights came; 0 for float64."""
    return measure._rounding


def _narrow_epsilon(values: ArrayLike | None) -> float:
    dtype = checks.stored_dtype(values)
    epsilon = float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0
    return epsilon if epsilon > EPS else 0.0


def distinct_atoms(measure: Measure) -> tuple[Floats, Floats]:
    """Return the distinct points ``(n, d)`` that have mass, sorted, and their total masses."""
    has_mass = measure.weights > 0
    points = as_columns(measure.points)[has_mass]
    weights = measure.weights[has_mass]
    order = np.lexsort(points.T[::-1])
    points = points[order]
    differs_from_previous = (points[1:] != points[:-1]).any(axis=1)
    starts = np.flatnonzero(np.append(True, differs_from_previous))
    return points[starts], np.add.reduceat(weights[order], starts)
