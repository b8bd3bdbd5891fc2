"""The error of the finest chain, estimated from the changes between successive chains.

Where a chain's error is a series in the square of its spacing h, Richardson's extrapolation to
h = 0 first removes the leading terms. Nothing here is a bound.
"""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np

from sparsemc._base.arrays import Floats


class Convergence(Enum):
    """How regularly the levels can be expected to converge."""

    HIGH_ORDER = "exact steps on a line, where every kink is integrated"
    ONE_FACTOR = "any other chain on a line, with at most one interpolated entry of the memory"
    GENERAL = "anything else"


# These are empirical. After editing, run benchmarks/error_coverage.py.
_SAFETY = {  # the weights on the last change, and on the one before it
    Convergence.HIGH_ORDER: (1, 0.02),
    Convergence.ONE_FACTOR: (2, 0.25),
    Convergence.GENERAL: (3, 0.7),
}
_MOST_RATIO = 0.8  # keeps the geometric tail finite
_TAIL_SAFETY = 1.5
_ERRATIC_LEVEL = 5  # needing this level suggests erratic changes, which may stall for two levels
_ERRATIC_SAFETY = 0.15  # the weight on the third change from the end, in that case
# An error of the value that varies no faster than the first step's density is at most about these
# multiples of itself in the slope and in the curvature, over one deviation of that step.
_SLOPE_GAIN = 3
_CURVATURE_GAIN = 12
_MOST_CONDITION = 1e12  # a first step that is flatter than this misses a direction
_TINY = 1e-300  # stands for a change of 0 in a ratio


def richardson_weights(densities: Sequence[float]) -> list[float]:
    """The weights that extrapolate values with the spacings ``h = 1 / density`` to h = 0.

    They are the Lagrange polynomials in ``h^2``, at 0.
    """
    squares = [density**2 for density in densities]
    return [math.prod(a / (a - b) for b in squares if b != a) for a in squares]


def discretisation_error(changes: Sequence[Floats], convergence: Convergence) -> Floats:
    """The error of the finest level, from the size of the change to each level after the first.

    The change before the last guards against two levels that agree by luck. If the changes shrink
    by a ratio r, those still to come sum to ``change * r / (1 - r)``.
    """
    change = changes[-1]
    if len(changes) == 1:
        return change
    previous = changes[-2]
    on_change, on_previous = _SAFETY[convergence]
    errors = np.maximum(on_change * change, on_previous * previous)
    ratio = np.minimum(change / np.maximum(previous, _TINY), _MOST_RATIO)
    errors = np.maximum(errors, _TAIL_SAFETY * change * ratio / (1 - ratio))
    if len(changes) >= _ERRATIC_LEVEL and convergence is not Convergence.HIGH_ORDER:
        errors = np.maximum(errors, _ERRATIC_SAFETY * changes[-3])
    return np.asarray(errors)


def jet_errors(errors: Floats, moves: Floats) -> Floats:
    """The errors of the values ``(contracts,)``, with those that they imply for delta and gamma.

    `moves` is a square root of the covariance of the first step, which smooths every error. The
    figures for the Greeks are infinite if it misses a direction.
    """
    d, rank = moves.shape
    if rank < d or not moves.any() or (d > 1 and np.linalg.cond(moves) > _MOST_CONDITION):
        return np.column_stack([errors, np.full((len(errors), d + d * d), math.inf)])
    if d == 1:
        inverse = 1 / abs(moves.item())
        return errors[:, None] * (1, _SLOPE_GAIN * inverse, _CURVATURE_GAIN * inverse * inverse)
    inverses = np.linalg.norm(np.linalg.inv(moves), axis=0)
    curvature = _CURVATURE_GAIN * np.outer(inverses, inverses).ravel()
    return np.outer(errors, np.concatenate([[1], _SLOPE_GAIN * inverses, curvature]))
