"""Derivatives, with error figures, of a function whose values have errors and which may have kinks.

Along a line, central differences with the steps h and 2h are extrapolated to fourth order
(Richardson). Their distance from the same with 2h and 4h, times h for the slope and h^2 for the
curvature, is the function's roughness at that scale. The step is halved until the roughness is
within the errors of the values. With each halving it falls by 32 where the function is smooth, by 4
where the curvature jumps, by 2 at a kink, and not at all at a jump. That tells which derivatives
exist.

The jet of a function of d numbers is the row ``[value, gradient, Hessian]``, of length
``1 + d + d * d``.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import Bools, Floats

_OFFSETS = np.array([-4.0, -2, -1, 1, 2, 4])  # in steps
_SLOPE = np.array([0, 1, -8, 8, -1, 0]) / 12
_CURVATURE = np.array([0, -1, 16, 16, -1, 0]) / 12  # on the differences from the middle value
_WIDE_SLOPE = np.array([1, -8, 0, 0, 8, -1]) / 24
_WIDE_CURVATURE = np.array([-1, 16, 0, 0, 16, -1]) / 48
_SLOPE_NOISE = 18 / 12  # the sums of the sizes of the weights, that of the middle value included
_CURVATURE_NOISE = 64 / 12
# A kink or a jump of the curvature, anywhere in the stencil, errs by at most so many roughnesses.
_ROUGHNESS_SAFETY = 4
_ROUGHNESS_NOISE = 3  # a roughness within so many errors of a value may be only noise
_KINK_RATIO = 3  # between the falls of 2 and 4
_CURVATURE_JUMP_RATIO = 6  # between the falls of 4 and 32
_MOST_HALVINGS = 24  # a nearer kink counts as being at the point itself


class Estimate(NamedTuple):
    """Some numbers, and an error figure for each. Both are NaN where a number does not exist."""

    numbers: Floats
    errors: Floats


# From points ``(k, d)`` to the values ``(k, n)`` of n functions.
NoisyFunction: TypeAlias = Callable[[Floats], Estimate]


def jet_size(d: int) -> int:
    return 1 + d + d * d


def taylor_terms(moves: Floats) -> Floats:
    """The weights of a jet in its Taylor polynomial, for each of the moves ``(k, d)``."""
    squares = moves[:, :, None] * moves[:, None] / 2
    return np.hstack([np.ones((len(moves), 1)), moves, squares.reshape(len(moves), -1)])


def differentiate(function: NoisyFunction, point: Floats, steps: Floats) -> Estimate:
    """The jets ``(n, jet_size(d))`` at a point, starting from these steps along the axes."""
    d = len(point)
    pairs = list(combinations(range(d), 2))
    axes = np.diag(steps)
    lines = np.array([*axes, *(axes[a] + axes[b] for a, b in pairs)])
    middle, slopes, curvatures = _along_lines(function, point, lines)

    def assembled(value: Floats, slope: Floats, curvature: Floats, sign: int) -> Floats:
        hessian = np.empty((d, d, len(value)))
        hessian[range(d), range(d)] = curvature[:d]
        for along_both, (a, b) in zip(curvature[d:], pairs, strict=True):
            hessian[a, b] = hessian[b, a] = (along_both + sign * (curvature[a] + curvature[b])) / 2
        hessian /= np.outer(steps, steps)[..., None]
        return np.vstack([value, slope[:d] / steps[:, None], hessian.reshape(d * d, -1)]).T

    return Estimate(
        assembled(middle.numbers, slopes.numbers, curvatures.numbers, sign=-1),
        assembled(middle.errors, slopes.errors, curvatures.errors, sign=1),
    )


def _along_lines(
    function: NoisyFunction, point: Floats, lines: Floats
) -> tuple[Estimate, Estimate, Estimate]:
    """The values at the point, and the slopes and curvatures ``(lines, n)`` for a step of 1."""
    around = (point + _OFFSETS[:, None, None] * lines).reshape(-1, len(point))
    values, errors = function(np.vstack([point, around]))
    middle = Estimate(values[0], errors[0])
    rises = (values[1:] - values[0]).reshape(len(_OFFSETS), len(lines), -1)
    noises = np.maximum(errors[1:], errors[0]).reshape(rises.shape)

    shape = rises.shape[1:]
    slopes = Estimate(np.full(shape, np.nan), np.full(shape, np.nan))
    curvatures = Estimate(np.full(shape, np.nan), np.full(shape, np.nan))
    unsettled = np.ones(shape, np.bool_)
    history: list[Floats] = []
    for halvings in range(_MOST_HALVINGS + 1):
        step = 0.5**halvings
        slope = np.tensordot(_SLOPE, rises, 1)
        curvature = np.tensordot(_CURVATURE, rises, 1)
        roughness = np.abs(slope - np.tensordot(_WIDE_SLOPE, rises, 1))
        roughness += np.abs(curvature - np.tensordot(_WIDE_CURVATURE, rises, 1))
        history.append(roughness)
        noise = noises.max(axis=0)
        settled = unsettled & (roughness <= _ROUGHNESS_NOISE * noise)
        for out, rise, order, gain, ratio in (
            (slopes, slope, 1, _SLOPE_NOISE, _KINK_RATIO),
            (curvatures, curvature, 2, _CURVATURE_NOISE, _CURVATURE_JUMP_RATIO),
        ):
            exists = settled & ~_falls_slowly(history, ratio)
            error = _ROUGHNESS_SAFETY * roughness + gain * noise
            out.numbers[exists] = rise[exists] / step**order
            out.errors[exists] = error[exists] / step**order
        unsettled &= ~settled & np.isfinite(noise)
        open_lines = unsettled.any(axis=1)
        if not open_lines.any():
            break
        # The inner four points become the outer four, and two new ones are taken between them.
        rises[[0, 1, 4, 5]] = rises[1:5].copy()
        noises[[0, 1, 4, 5]] = noises[1:5].copy()
        half = lines[open_lines] * step / 2
        values, errors = function(np.vstack([point - half, point + half]))
        rises[2:4, open_lines] = (values - middle.numbers).reshape(2, len(half), -1)
        noises[2:4, open_lines] = np.maximum(errors, middle.errors).reshape(2, len(half), -1)
    return middle, slopes, curvatures


def _falls_slowly(history: list[Floats], ratio: float) -> Bools:
    """Whether each of the last two halvings cut the roughness by less than this ratio."""
    if len(history) < 3:
        return np.zeros(history[0].shape, np.bool_)
    first, second, third = history[-3:]
    return np.asarray((first < ratio * second) & (second < ratio * third))
