"""Sampling the Lipschitz constant of a function that we can only call."""

import math
from collections.abc import Callable

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_PAIRS = 2000
_REFINED = 16
_MARKS = np.linspace(-1, 2, 13)


def sampled_lipschitz(f: Callable[[Floats], Floats], points: Floats, scale: float) -> Floats:
    """The steepest slopes found, in the operator and the Frobenius norm, or infinity.

    f maps ``(n, d)`` to matrices ``(n, a, b)``. It is probed around `points`, on whose scale
    `scale` is a typical move, and ever further out. The constant is infinite if the slope keeps
    growing as a pair closes in or as the probes move away, or if f is not finite.
    """
    rng, d = np.random.default_rng(0), points.shape[1]
    scale = max(scale, 1e-6 * float(np.abs(points).max())) or 1.0
    near = points[rng.integers(len(points), size=_PAIRS)]
    near = near + scale * rng.normal(size=near.shape) * (rng.random((_PAIRS, 1)) < 0.5)
    turns = rng.normal(size=near.shape) * (rng.random(near.shape) < 0.5 + 0.5 / d)
    turns[~turns.any(axis=1), 0] = 1
    others = near + scale * turns * 10 ** rng.uniform(-2, 1, (_PAIRS, 1))
    extent = float(np.abs(points).max()) + 10 * scale
    outer = extent * rng.normal(size=(2, 200, d))
    try:
        found = _steepest(f, np.vstack([near, outer[0]]), np.vstack([others, outer[1]]), scale)
        far = np.array([_slopes(f, *(outer * 1e3**n)).max(axis=1) for n in (1, 2, 3)])
    except InputError:
        return np.full(2, math.inf)
    if far[2, 1] > 1.2 * max(found[1], far[1, 1]):
        return np.full(2, math.inf)
    return np.asarray(np.maximum(found, far.max(axis=0)))


def _slopes(f: Callable[[Floats], Floats], a: Floats, b: Floats) -> Floats:
    """``(2, n)``, less what rounding could explain."""
    first, second = f(a), f(b)
    sizes = np.linalg.norm(first, axis=(1, 2)) + np.linalg.norm(second, axis=(1, 2))
    values = np.linalg.svd(first - second, compute_uv=False)
    rises = np.stack([values[:, 0], np.linalg.norm(values, axis=1)]) - 1e-15 * sizes
    return np.asarray(rises.clip(min=0) / np.linalg.norm(a - b, axis=1))


def _steepest(f: Callable[[Floats], Floats], a: Floats, b: Floats, scale: float) -> Floats:
    """Replace each of the steepest pairs, again and again, by the steepest shorter one near it."""
    slopes, d = _slopes(f, a, b), a.shape[1]
    chosen = np.unique(slopes.argsort(axis=1)[:, -_REFINED:])
    a, b, history = a[chosen], b[chosen], [slopes.max(axis=1)]
    while (wide := np.abs(a - b).max(axis=1) > 1e-7 * (np.abs(a).max(axis=1) + scale)).any():
        marks = a[wide, None] + _MARKS[:, None] * (b - a)[wide, None]
        slopes = _slopes(f, marks[:, :-1].reshape(-1, d), marks[:, 1:].reshape(-1, d))
        rows, best = np.arange(len(marks)), slopes[1].reshape(len(marks), -1).argmax(axis=1)
        a, b = marks[rows, best], marks[rows, best + 1]
        history.append(np.maximum(history[-1], slopes.max(axis=1)))
    if len(history) > 6 and history[-1][1] > 1.5 * history[-6][1]:
        return np.full(2, math.inf)
    return np.asarray(history[-1])
