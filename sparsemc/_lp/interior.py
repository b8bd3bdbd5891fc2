"""An interior-point method that uses the blocks of a program: a guide to the columns that matter.

It is Mehrotra's predictor and corrector, on the weighted path ``x_i z_i = mu weight_i``, so that a
light atom is resolved as soon as a heavy one. A bounded variable's distance to its bound is one
more entry of x.
"""

import logging
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._lp.deadline import Deadline
from sparsemc._lp.normal import NormalEquations

log = logging.getLogger(__name__)

_ITERATIONS = 120
_PATIENCE = 8  # iterations that may pass with no progress


class Blocked(NamedTuple):
    """A program as `Program` takes it, whose first rows are blocks as in `NormalEquations`."""

    cost: Floats
    matrix: Sparse
    rhs: Floats
    upper: Floats
    blocks: int
    width: int


def centre(
    program: Blocked, x: Floats, y: Floats, z: Floats, tolerance: float, deadline: Deadline
) -> tuple[Floats, Floats]:
    """Nearly optimal primal and dual solutions, from a start with positive x and z.

    It returns its best point if it stalls.
    """
    cost, matrix, rhs, upper, blocks, width = program
    normal, transposed, count = NormalEquations(matrix, blocks, width), matrix.T, len(cost)
    boxed = np.flatnonzero(np.isfinite(upper))
    x = np.append(np.minimum(x, upper / 2), upper[boxed] / 2)
    z = np.append(z, z[boxed])
    weights = x * z / np.einsum("i,i", x, z)
    best, least, since = (x[:count], y), np.inf, 0

    def direction(target: Floats) -> tuple[Floats, Floats, Floats]:
        """The Newton step that changes ``x * z`` by ``x * target``."""
        pull = target[:count] - dual
        pull[boxed] -= target[count:] - ratio[count:] * room
        dy = normal.solve(primal - matrix @ (d * pull))
        dx = np.empty(len(x))
        np.multiply(d, pull + transposed @ dy, out=dx[:count])
        dx[count:] = room - dx[boxed]
        return dx, dy, target - ratio * dx

    for iteration in range(_ITERATIONS):  # noqa: B007
        deadline.check()
        primal, dual = rhs - matrix @ x[:count], cost - transposed @ y - z[:count]
        dual[boxed] += z[count:]
        room = upper[boxed] - x[boxed] - x[count:]
        mu = np.einsum("i,i", x, z)
        error = mu + np.abs(primal).sum() + np.einsum("i,i", np.abs(dual), x[:count])
        since = 0 if error < 0.97 * least else since + 1
        if error < least:
            best, least = (x[:count], y), error
        ratio = z / x
        d = ratio[:count].copy()
        d[boxed] += ratio[count:]
        d = 1 / d
        stalled = since > _PATIENCE * (1 if least < 1e-6 else 4) or mu < 1e-3 * tolerance
        if not error > tolerance or stalled or not normal.factor(d):
            break
        dx, dy, dz = direction(-z)
        forward, back = 1 / max(_fall(x, dx), 1), 1 / max(_fall(z, dz), 1)
        sigma = (np.einsum("i,i", x + forward * dx, z + back * dz) / mu) ** 3
        dx, dy, dz = direction((sigma * mu * weights - dx * dz) / x - z)
        share = step_share(forward, back)
        forward, back = share / max(_fall(x, dx), share), share / max(_fall(z, dz), share)
        x, y, z = x + forward * dx, y + back * dy, z + back * dz
    log.debug("interior point: %d columns, %d iterations, error %.1e", count, iteration, least)
    return best


def step_share(forward: float, back: float) -> float:
    """How much of the way to the boundary to go, given the lengths of the affine step.

    With far more columns than rows, the usual 0.99 loses the centre and doubles the iterations.
    """
    return min(max(0.85, min(forward, back)), 0.99)


def _fall(x: Floats, dx: Floats) -> float:
    return -float((dx / x).min())
