"""Cheap refutations in several dimensions: calls on projections. They never prove an order."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from sparsemc._base.arrays import Floats

_RANDOM = 24
_MOST_ENTRIES = 4e6
_MOST_FACETS = 8
_MOST_HULL_DIMENSION = 4


def worst_projection(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[float, Floats, float]:
    """The largest excess of ``(u . z - strike)+`` found under (x, p) over (y, q), u and the strike.

    The points are centred, and scaled to order one.
    """
    points, signed = np.vstack([x, y]), np.concatenate([p, -q])
    d = points.shape[1]
    axes = np.linalg.eigh((points.T * signed) @ points)[1].T[::-1]
    directions = np.vstack([axes, np.random.default_rng(0).normal(size=(_RANDOM, d))])
    directions = directions[: max(1, int(_MOST_ENTRIES / len(points)))]
    directions = np.vstack([directions, -directions, _broken_facets(x, p, y)])
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    # Strikes below the mean would lose their digits, and are those of the opposite direction.
    values = np.maximum(directions @ points.T, 0)
    order = np.argsort(-values, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    excess = np.cumsum(np.cumsum(signed[order], axis=1)[:, :-1] * -np.diff(values), axis=1)
    row, place = np.unravel_index(excess.argmax(), excess.shape)
    return float(excess[row, place]), directions[row], float(values[row, place + 1])


def _broken_facets(x: Floats, p: Floats, y: Floats) -> Floats:
    """The outward normals of the facets of y's hull that x oversteps the most."""
    none = np.empty((0, x.shape[1]))
    if not 1 < x.shape[1] <= _MOST_HULL_DIMENSION:
        return none
    try:
        facets = ConvexHull(y).equations
    except QhullError:  # it is flat, and the principal axes see what leaves it
        return none
    if len(facets) * len(x) > 4 * _MOST_ENTRIES:
        return none
    beyond = p @ np.maximum(x @ facets[:, :-1].T + facets[:, -1], 0)
    worst = np.argsort(-beyond)[:_MOST_FACETS]
    return np.asarray(facets[worst[beyond[worst] > 0], :-1])
