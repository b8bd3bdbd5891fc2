"""Estimating the Lipschitz constant of a function that we can only call.

The constant of a matrix-valued f is the supremum of the slopes ``|f(a) - f(b)| / |a - b|``. We take
the largest slope over random pairs, and zoom in on the steepest of them. The result is a lower
estimate, and never a proof. Each slope is measured twice: entry 0 of a result is in the operator
norm, and entry 1 is in the Frobenius norm.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_MatrixFunction: TypeAlias = Callable[[Floats], Floats]

_FROBENIUS = 1
_VALUE_ROUNDING = 1e-15  # a few units in the last place of f

# The rest are empirical. After editing, run tests/models.
_LEAST_RELATIVE_SCALE = 1e-6
_NEAR_PAIRS = 2000
_LOG10_SEPARATIONS = (-2, 1)  # the range of the distances within near pairs, in typical moves
_WIDE_PAIRS = 200
_WIDE_MARGIN = 10  # wide pairs spread this many typical moves beyond the points
_FAR_FACTORS = (1e3, 1e6, 1e9)  # wide pairs are tried again at these multiples
_MAX_FAR_GROWTH = 1.2  # a slope that grows more over the last of them is unbounded

_ZOOMED_PAIRS = 16  # in each norm
# A zoom cuts a pair's segment, and as much again on each side, into quarters of its length.
_ZOOM_MARKS = np.linspace(-1, 2, 13)
_LEAST_RELATIVE_SEPARATION = 1e-7  # nearer than this, rounding would hide a slope
_WATCHED_ZOOMS = 5
_MAX_ZOOM_GROWTH = 1.5  # a slope that grows more over the last watched zooms is unbounded


def sampled_lipschitz(f: _MatrixFunction, points: Floats, scale: float) -> Floats:
    """Return the steepest slopes seen, in the operator and the Frobenius norm.

    f maps ``(n, d)`` to matrices ``(n, a, b)``. It is probed around `points`, where `scale` is a
    typical move, and ever further out. The result is infinite if the slope keeps growing as a pair
    closes in or as the probes move away, or if f is not finite.
    """
    rng = np.random.default_rng(0)
    size = float(np.abs(points).max())
    scale = max(scale, _LEAST_RELATIVE_SCALE * size) or 1.0
    near_pairs = _near_pairs(points, scale, rng)
    extent = size + _WIDE_MARGIN * scale
    wide_pairs = extent * rng.normal(size=(2, _WIDE_PAIRS, points.shape[1]))
    starts, ends = np.concatenate([near_pairs, wide_pairs], axis=1)
    try:
        steepest = _zoom_in(f, starts, ends, scale)
        far = np.array([_slopes(f, *(wide_pairs * factor)).max(axis=1) for factor in _FAR_FACTORS])
    except InputError:
        return np.full(2, math.inf)
    before_farthest = max(steepest[_FROBENIUS], far[-2, _FROBENIUS])
    if far[-1, _FROBENIUS] > _MAX_FAR_GROWTH * before_farthest:
        return np.full(2, math.inf)
    return np.asarray(np.maximum(steepest, far.max(axis=0)))


def _near_pairs(points: Floats, scale: float, rng: np.random.Generator) -> Floats:
    """Draw pairs ``(2, n, d)``. Half start at one of the points, and half a typical move away."""
    starts = points[rng.integers(len(points), size=_NEAR_PAIRS)]
    moves = scale * rng.normal(size=starts.shape)
    moved = rng.random((_NEAR_PAIRS, 1)) < 0.5
    starts = starts + np.where(moved, moves, 0.0)
    # Some directions leave coordinates alone, since f may be steepest along an axis.
    directions = rng.normal(size=starts.shape)
    varied = rng.random(starts.shape) < 0.5 + 0.5 / points.shape[1]
    directions[~varied] = 0
    directions[~varied.any(axis=1), 0] = 1
    separations = 10 ** rng.uniform(*_LOG10_SEPARATIONS, (_NEAR_PAIRS, 1))
    return np.stack([starts, starts + scale * directions * separations])


def _slopes(f: _MatrixFunction, starts: Floats, ends: Floats) -> Floats:
    """Return the slopes ``(2, n)`` between pairs of points, less what rounding could explain."""
    at_starts = f(starts)
    at_ends = f(ends)
    sizes = np.linalg.norm(at_starts, axis=(1, 2)) + np.linalg.norm(at_ends, axis=(1, 2))
    singular_values = np.linalg.svd(at_starts - at_ends, compute_uv=False)
    norms = np.stack([singular_values[:, 0], np.linalg.norm(singular_values, axis=1)])
    rises = (norms - _VALUE_ROUNDING * sizes).clip(min=0)
    return np.asarray(rises / np.linalg.norm(starts - ends, axis=1))


def _zoom_in(f: _MatrixFunction, starts: Floats, ends: Floats, scale: float) -> Floats:
    """Replace each of the steepest pairs, again and again, by the steepest shorter one near it."""
    d = starts.shape[1]
    slopes = _slopes(f, starts, ends)
    history = [slopes.max(axis=1)]
    chosen = np.unique(slopes.argsort(axis=1)[:, -_ZOOMED_PAIRS:])
    starts = starts[chosen]
    ends = ends[chosen]
    while True:
        resolution = _LEAST_RELATIVE_SEPARATION * (np.abs(starts).max(axis=1) + scale)
        apart = np.abs(starts - ends).max(axis=1) > resolution
        if not apart.any():
            break
        marks = starts[apart, None] + _ZOOM_MARKS[:, None] * (ends - starts)[apart, None]
        slopes = _slopes(f, marks[:, :-1].reshape(-1, d), marks[:, 1:].reshape(-1, d))
        history.append(np.maximum(history[-1], slopes.max(axis=1)))
        pairs = np.arange(len(marks))
        steepest = slopes[_FROBENIUS].reshape(len(marks), -1).argmax(axis=1)
        starts = marks[pairs, steepest]
        ends = marks[pairs, steepest + 1]
    zooms = len(history) - 1
    if zooms > _WATCHED_ZOOMS:
        earlier = history[-1 - _WATCHED_ZOOMS][_FROBENIUS]
        if history[-1][_FROBENIUS] > _MAX_ZOOM_GROWTH * earlier:
            return np.full(2, math.inf)
    return np.asarray(history[-1])
