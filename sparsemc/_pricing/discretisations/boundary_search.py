"""Finding the level at which a volatility falls to 0, or stops being defined.

An asset is absorbed there. The search scans outward from the spot, and zooms in on each place that
might be such a boundary. `deviation` gives the volatility at some levels, or NaN where it has none.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints

Deviation: TypeAlias = Callable[[Floats], Floats]

# These are empirical.
_SCAN = np.sinh(np.linspace(0, 16, 400))  # in deviations from the spot, out to 4 million
_TOWARDS_ZERO = np.append(np.geomspace(0.03, 1e-12, 30), 0.0)  # shares of the spot
_MOST_CANDIDATES = 8
_ZOOM_POINTS = 33
_ZOOMS = 16  # each narrows the bracket at least 16 times, so these reach the rounding
_DIP = 1.5  # a local minimum counts if a neighbour is this many times higher
_SUDDEN = 0.01  # a volatility that ends above this share of the spot's did not fall to 0
# Guards against rounding, each a share of the quantity beside it.
_VANISHED = 1e-12  # of the volatility at the spot
_CONVERGED = 1e-14  # of the level
_AT_ZERO = 1e-11  # of the spot
_HAIR = 1e-9  # of the distance from the spot


def find_boundary(deviation: Deviation, spot: float, unit: float) -> float | None:
    """The nearest boundary in the direction of `unit`, which is one deviation; None if none."""
    levels = spot + unit * _SCAN
    if spot * unit < 0:  # 0 is the usual boundary, so it is approached and tried exactly
        levels = np.unique(np.append(levels, spot * _TOWARDS_ZERO))
        levels = levels if unit > 0 else levels[::-1]
    values = deviation(levels)
    for k in _candidates(values)[:_MOST_CANDIDATES]:
        if levels[k] == 0 and not values[k] > 0:
            return 0.0
        boundary = _zoom(deviation, levels, values, k, spot)
        if boundary is not None:
            return 0.0 if abs(boundary) < _AT_ZERO * abs(spot) else boundary
    return None


def _zoom(
    deviation: Deviation, levels: Floats, values: Floats, k: int, spot: float
) -> float | None:
    """The boundary near ``levels[k]``, or None if a closer look shows that there is none."""
    vanished = _VANISHED * values[0]
    for _ in range(_ZOOMS):
        level = float(levels[k])
        inner = levels[k - 1]
        outer = levels[k + 1] if values[k] > 0 else levels[k]
        converged = abs(outer - inner) < _CONVERGED * max(abs(spot), abs(level))
        if converged or 0 < values[k] < vanished:
            return level
        levels = np.linspace(inner, outer, _ZOOM_POINTS)
        values = deviation(levels)
        closer = _candidates(values)
        if not len(closer):
            return None
        k = closer[0]
    return None


def _candidates(values: Floats) -> Ints:
    """Where the volatility has ended, or dips as if it touched 0 between two levels.

    That of a shifted lognormal does the latter.
    """
    lower_neighbour = np.minimum(values[:-2], values[2:])
    higher_neighbour = np.maximum(values[:-2], values[2:])
    middle = values[1:-1]
    dips = (middle < lower_neighbour) & (_DIP * middle < higher_neighbour)
    ended = ~(values[1:] > 0)
    return np.flatnonzero(ended | np.append(dips, False)) + 1


def turns_undefined(deviation: Deviation, boundary: float, spot: float, unit: float) -> bool:
    """Whether a boundary is only where a positive volatility turns into NaN."""
    inside, outside = deviation(boundary + _HAIR * (spot - boundary) * np.array([1, -1]))
    return bool(inside > _SUDDEN * unit and np.isnan(outside))
