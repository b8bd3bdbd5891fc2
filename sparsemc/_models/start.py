"""The start of a model: one point, or a law."""

from typing import Any

from sparsemc._base import checks
from sparsemc._base.arrays import frozen
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure


def checked_start(x0: Any, name: str = "x0") -> tuple[Any, tuple[int, ...]]:
    """The start as it is kept, and the shape of one state: ``()`` or ``(d,)``."""
    if isinstance(x0, Measure):
        return x0, x0.points.shape[1:]
    point = checks.finite_array(x0, name)
    if point.ndim > 1 or point.size == 0:
        raise InputError(
            f"{name} must be a number or a vector, not an array of shape {point.shape}; "
            "for a random start, pass Measure(points, weights)"
        )
    return frozen(point) if point.ndim else float(point), point.shape
