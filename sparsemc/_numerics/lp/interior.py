"""An interior-point method that uses the blocks of a program: a guide to the columns that matter.

It is Mehrotra's predictor and corrector, on the weighted path ``x_i z_i = mu weight_i``, so that a
light atom is resolved as soon as a heavy one. A bounded variable's distance to its bound is one
more entry of x.
"""

import logging
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._numerics.lp.arrow import operations
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.normal import NormalEquations

log = logging.getLogger(__name__)

_ITERATIONS = 200
_PROJECTIONS = 20
_PATIENCE = 8  # iterations that may pass with no progress


class BlockProgram(NamedTuple):
    """A program as `Program` takes it, whose first rows are blocks as in `NormalEquations`."""

    cost: Floats
    matrix: Sparse
    rhs: Floats
    upper: Floats
    blocks: int
    width: int
    cuts: list[int]


class Iterate(NamedTuple):
    """x and z have an entry for each column, after one for each upper bound."""

    x: Floats
    y: Floats
    z: Floats
    error: float = np.inf


def follow_central_path(
    program: BlockProgram, weights: Floats, start: Iterate, tolerance: float, deadline: Deadline
) -> list[Iterate]:
    """Ever better points, a few times apart. The last is within the tolerance, unless cut short.

    The columns with an upper bound come first. `weights` go with x.
    """
    cost, matrix, rhs, upper, blocks, width, cuts = program
    normal, transposed = NormalEquations(matrix, blocks, width, cuts), matrix.T
    n, (x, y, z, _), weights = np.count_nonzero(np.isfinite(upper)), start, weights / weights.sum()
    # A further corrector is worth its price where the factorisation is most of an iteration.
    correctors = min(int(operations(cuts) / (5e3 * len(cost))), 2)
    found, since = [start], 0

    def direction(target: Floats) -> tuple[Floats, Floats, Floats]:
        """The Newton step that changes ``x * z`` by ``x * target``."""
        pull = target[n:] - dual
        pull[:n] -= target[:n] - ratio[:n] * room
        dy = normal.solve(primal - matrix @ (d * pull))
        dx = np.empty(len(x))
        np.multiply(d, pull + transposed @ dy, out=dx[n:])
        dx[:n] = room - dx[n : 2 * n]
        return dx, dy, target - ratio * dx

    def reach(step: tuple[Floats, Floats, Floats], share: float) -> tuple[float, float]:
        return share / max(_fall(x, step[0]), share), share / max(_fall(z, step[2]), share)

    for iteration in range(_ITERATIONS):  # noqa: B007
        primal, dual = rhs - matrix @ x[n:], cost - transposed @ y - z[n:]
        dual[:n] += z[:n]
        room, mu = upper[:n] - x[n : 2 * n] - x[:n], np.einsum("i,i", x, z)
        error = mu + np.abs(primal).sum() + np.einsum("i,i", np.abs(dual), x[n:] + weights[n:])
        since = 0 if error < 0.97 * found[-1].error else since + 1
        if error < found[-1].error:
            kept = len(found) > 1 and found[-2].error < 3 * found[-1].error
            found[len(found) - kept :] = [Iterate(x, y, z, error)]
        ratio = z / x
        d = ratio[n:].copy()
        d[:n] += ratio[:n]
        d = 1 / d
        stalled = since > _PATIENCE * (1 if found[-1].error < 1e-6 else 4) or mu < 1e-3 * tolerance
        if not error > tolerance or stalled or deadline.left <= 0 or not normal.factor(d):
            break
        dx, _, dz = step = direction(-z)
        forward, back = reach(step, 1)
        aim = (np.einsum("i,i", x + forward * dx, z + back * dz) / mu) ** 3 * mu * weights
        target, share = (aim - dx * dz) / x - z, step_share(forward, back)
        forward, back = reach(step := direction(target), share)
        for _ in range(correctors):  # Gondzio's: mend the products that a longer step would spoil
            if min(forward, back) > 0.8:
                break
            ends = (x + min(forward + 0.3, 1) * step[0]) * (z + min(back + 0.3, 1) * step[2])
            target = target + np.maximum(ends.clip(aim / 10, aim * 10) - ends, -10 * aim) / x
            longer = reach(trial := direction(target), share)
            if sum(longer) < forward + back + 0.02:
                break
            step, (forward, back) = trial, longer
        x, y, z = x + forward * step[0], y + back * step[1], z + back * step[2]
    log.debug(
        "interior point: %d columns, %d iterations, error %.1e",
        len(cost),
        iteration,
        found[-1].error,
    )
    return found


def restore_feasibility(program: BlockProgram, x: Floats, deadline: Deadline) -> Floats:
    """A nearly feasible x, moved onto the rows by Newton's steps in proportion to its entries."""
    _, matrix, rhs, upper, blocks, width, cuts = program
    normal, best, least = NormalEquations(matrix, blocks, width, cuts), x, np.inf
    history = [np.inf] * 3
    for _ in range(_PROJECTIONS):
        deadline.check()
        history.append(least)
        if least < 1e-14 or least > history[-4] / 2 or not normal.factor(d := x * (1 - x / upper)):
            break
        floor = x / 100  # an entry at 0 could never rise again
        for _ in range(4):
            x = (x + d * (normal.solve(rhs - matrix @ x) @ matrix)).clip(floor, upper)
            if (missed := np.abs(rhs - matrix @ x).max()) < least:
                best, least = x, missed
    return best


def step_share(forward: float, back: float) -> float:
    """How much of the way to the boundary to go, given the lengths of the affine step.

    With far more columns than rows, the usual 0.99 loses the centre and doubles the iterations.
    """
    return min(max(0.85, min(forward, back)), 0.99)


def _fall(x: Floats, dx: Floats) -> float:
    return -float((dx / x).min())
