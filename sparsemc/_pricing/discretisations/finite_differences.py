"""Finite differences on a grid: low orders for the Greeks, and a high one to measure roughness."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import Floats

_ORDER = 24  # empirical: high enough that a Gaussian on the coarsest grid leaves almost nothing
_HIGH_DIFFERENCE = np.array(
    [(-1) ** k * math.comb(_ORDER, k) / 2**_ORDER for k in range(_ORDER + 1)]
)


def summing_error(rows: Floats) -> Floats:
    """How far each row's sum may be from its integral, for rows that fade at both ends.

    A jump J leaves an error of at most J / 2, and its differences of order k add up to
    ``2^(k - 1) J``, while those of a smooth row vanish. For a kink the same rule is cautious.
    """
    return np.array([np.abs(np.convolve(row, _HIGH_DIFFERENCE)).sum() for row in rows])


def roughness(values: Floats) -> Floats:
    """The same differences, node by node, of values that need not fade at their ends."""
    extended = np.pad(values, _ORDER // 2, "reflect", reflect_type="odd")
    return np.asarray(np.abs(np.convolve(extended, _HIGH_DIFFERENCE, "valid")))


def derivatives(values: Floats, gaps: list[Floats]) -> tuple[Floats, Floats, Floats]:
    """The value, gradient and Hessian at the middle of blocks ``(columns, 3, ..., 3)``.

    `gaps` has the distances to the node below and to the node above, for each axis.
    """
    for below, above in gaps:
        rule = _three_point_rule(below, above)
        values = values.reshape(len(values), 3, -1).swapaxes(1, 2) @ rule.T
    # Each digit of an index, in base 3, is now the order of the derivative along one axis.
    flat = values.reshape(len(values), -1)
    first_order = 3 ** np.arange(len(gaps))[::-1]
    return flat[:, 0], flat[:, first_order], flat[:, first_order[:, None] + first_order]


def _three_point_rule(below: float, above: float) -> Floats:
    """The weights of three uneven nodes in the value, and in the first and second derivatives."""
    low = 1 / (below * (below + above))
    high = 1 / (above * (below + above))
    first = (-above * low, above * low - below * high, below * high)
    second = (2 * low, -2 * (low + high), 2 * high)
    return np.array([(0, 1, 0), first, second])


def central_differences(worth: Callable[[Floats], Floats], spot: Floats, bumps: Floats) -> Floats:
    """The gradient and the Hessian of each contract's worth, as ``(contracts, d + d * d)``."""
    d = len(spot)
    moves = np.diag(bumps)
    middle = worth(spot)
    ups = np.array([worth(spot + move) for move in moves])
    downs = np.array([worth(spot - move) for move in moves])
    gradient = (ups - downs) / (2 * bumps[:, None])

    hessian = np.zeros((d, d, len(middle)))
    hessian[range(d), range(d)] = ups + downs - 2 * middle
    for a, b in combinations(range(d), 2):
        both_up = worth(spot + moves[a] + moves[b])
        both_down = worth(spot - moves[a] - moves[b])
        diagonal = both_up + both_down - 2 * middle
        hessian[a, b] = hessian[b, a] = (diagonal - hessian[a, a] - hessian[b, b]) / 2
    hessian /= np.outer(bumps, bumps)[..., None]
    return np.vstack([gradient, hessian.reshape(d * d, -1)]).T
