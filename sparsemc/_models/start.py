"""The start of a model: one point, or a law."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import frozen
from sparsemc._base.errors import InputError
from sparsemc._laws.convert import Normal, ScipyLaw, as_law, is_scipy_law, state_shape
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure

# What a user may pass as a start. Unlike in a `LawLike`, an array is always one point.
StartLike: TypeAlias = ArrayLike | Measure | ScipyLaw


def checked_start(x0: StartLike, name: str = "x0") -> tuple[Any, tuple[int, ...]]:
    """Check a start. Return it with the shape of one state, which is ``()`` or ``(d,)``.

    A law is returned as it came, a number as a float, and a vector as a read-only array.
    """
    if isinstance(x0, Measure):
        return x0, x0.points.shape[1:]
    if is_scipy_law(x0):
        return x0, state_shape(as_law(x0, name))
    point = checks.finite_array(x0, name)
    if point.ndim > 1 or point.size == 0:
        raise InputError(
            f"{name} must be a number or a vector, not an array of shape {point.shape}; "
            "for a random start, pass Measure(points, weights)"
        )
    if point.ndim == 0:
        return float(point), ()
    return frozen(point), point.shape


def lowest_start(x0: Any) -> float:
    """Return the least value that any coordinate of a checked start can take."""
    if not is_scipy_law(x0):
        return float(np.min(x0.points if isinstance(x0, Measure) else x0))
    law = as_law(x0)
    if isinstance(law, Density):
        # A density has no atom at the end of its support, so it stays strictly above it.
        return float(np.nextafter(law.loc + law.scale * law.low, np.inf))
    return -np.inf if isinstance(law, Normal) else float(law.points.min())
