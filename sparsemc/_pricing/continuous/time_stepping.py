"""Steps of the pricing equation ``V_t + sigma^2 V_SS / 2 + carry S V_S - rate V = 0``, backwards.

Differences in S are central, on uneven nodes. Where the drift would make a weight negative, just
enough diffusion is added. At an end of the grid the value is either held, as at a barrier, or taken
to be linear in S.

Time steps are TR-BDF2 (Bank and others, 1985): a trapezoidal stage and then a backward-difference
one, with the same matrix. The scheme has second order, and damps a payoff's kinks and jumps.
"""

import math

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.jit import kernel

GAMMA = 2 - math.sqrt(2)  # the first stage's share of a step, which makes the two matrices equal
# The second stage's right-hand side is NEW times the first one's result, less OLD times the start.
NEW = 1 / (GAMMA * (2 - GAMMA))
OLD = NEW - 1
TIE = 1e-13  # relative: a smaller gain changes no decision to exercise
BELOW, DIAGONAL, ABOVE = range(3)


@kernel
def _fill_matrix(
    nodes: Floats, steps: tuple[Floats, ...], k: int, held: tuple[bool, bool], matrix: Floats
) -> None:
    """The three diagonals of ``I - w L``, for the generator L and the weight w of step k."""
    lengths, rates, carries, variances, _ = steps
    weight = GAMMA * lengths[k] / 2
    variance = variances[min(k, len(variances) - 1)]
    last = len(nodes) - 1
    for i in range(1, last):
        back = nodes[i] - nodes[i - 1]
        ahead = nodes[i + 1] - nodes[i]
        drift = carries[k] * nodes[i]
        diffusion = max(variance[i], drift * ahead, -drift * back)
        scale = -weight / (back * ahead * (back + ahead))
        matrix[BELOW, i] = scale * ahead * (diffusion - drift * ahead)
        matrix[ABOVE, i] = scale * back * (diffusion + drift * back)
    matrix[BELOW, 0] = 0.0
    matrix[ABOVE, last] = 0.0
    matrix[ABOVE, 0] = -weight * carries[k] * nodes[0] / (nodes[1] - nodes[0])
    matrix[BELOW, last] = weight * carries[k] * nodes[last] / (nodes[last] - nodes[last - 1])
    for i in range(last + 1):
        matrix[DIAGONAL, i] = 1 + weight * rates[k] - matrix[BELOW, i] - matrix[ABOVE, i]
    for side in range(2):
        if held[side]:
            matrix[:, side * last] = 0.0
            matrix[DIAGONAL, side * last] = 1.0


@kernel
def _row_product(matrix: Floats, values: Floats, i: int) -> float:
    product: float = matrix[DIAGONAL, i] * values[i]
    if i > 0:
        product += matrix[BELOW, i] * values[i - 1]
    if i < len(values) - 1:
        product += matrix[ABOVE, i] * values[i + 1]
    return product


@kernel
def _solve(
    matrix: Floats, right: Floats, stopped: Bools, obstacle: Floats, ratios: Floats, out: Floats
) -> None:
    """Thomas's algorithm, with the value held at the obstacle wherever `stopped`."""
    ratio = 0.0
    value = 0.0
    for i in range(len(out)):
        if stopped[i]:
            ratio = 0.0
            value = obstacle[i]
        else:
            pivot = 1 / (matrix[DIAGONAL, i] - matrix[BELOW, i] * ratio)
            ratio = matrix[ABOVE, i] * pivot
            value = (right[i] - matrix[BELOW, i] * value) * pivot
        ratios[i] = ratio
        out[i] = value
    for i in range(len(out) - 2, -1, -1):
        out[i] -= ratios[i] * out[i + 1]


@kernel
def _solve_above_obstacle(
    matrix: Floats, right: Floats, stopped: Bools, obstacle: Floats, ratios: Floats, out: Floats
) -> None:
    """The complementarity problem, by Howard's policy iteration from the last decisions.

    It assumes nothing of the shape of the exercise region, and ends in finitely many rounds.
    """
    for _ in range(len(out)):
        _solve(matrix, right, stopped, obstacle, ratios, out)
        changed = False
        for i in range(len(obstacle)):
            tie = TIE * abs(obstacle[i])
            if stopped[i]:
                wrong = _row_product(matrix, out, i) < right[i] - tie * matrix[DIAGONAL, i]
            else:
                wrong = out[i] < obstacle[i] - tie
            if wrong:
                stopped[i] = not stopped[i]
                changed = True
        if not changed:
            return


@kernel
def march(
    nodes: Floats,
    steps: tuple[Floats, ...],
    held: tuple[bool, bool],
    obstacle: Floats,
    values: Floats,
    stopped: Bools,
) -> None:
    """Take `values` back through the steps, in place, keeping them above any `obstacle`.

    Row 0 of `stopped` has the decisions to start from, and row k + 1 gets those after step k.
    """
    matrix = np.empty((3, len(nodes)))
    right, ratios, stage = np.empty((3, len(nodes)))
    for k in range(len(steps[0])):
        _fill_matrix(nodes, steps, k, held, matrix)
        decisions = stopped[k + 1]
        decisions[:] = stopped[k]
        for i in range(len(nodes)):
            right[i] = 2 * values[i] - _row_product(matrix, values, i)
        _solve_above_obstacle(matrix, right, decisions, obstacle, ratios, stage)
        for i in range(len(nodes)):
            right[i] = NEW * stage[i] - OLD * values[i]
        _solve_above_obstacle(matrix, right, decisions, obstacle, ratios, values)


@kernel
def march_with_extreme(nodes: Floats, steps: tuple[Floats, ...], first: int, table: Floats) -> None:
    """The same for ``table[j, i]``: the value at node i, when the extreme so far is node j >= i.

    Only the rows from `first` on are kept up. The nodes decrease if the extreme is a minimum.
    """
    count = len(nodes)
    matrix = np.empty((3, count))
    pivots, ratios = np.empty((2, count))
    stage = np.empty_like(table)
    for k in range(len(steps[0])):
        _fill_matrix(nodes, steps, k, (False, False), matrix)
        ratio = 0.0
        for i in range(count):
            pivots[i] = 1 / (matrix[DIAGONAL, i] - matrix[BELOW, i] * ratio)
            ratio = matrix[ABOVE, i] * pivots[i]
            ratios[i] = ratio
        for j in range(first, count):
            for i in range(j + 1):
                stage[j, i] = 2 * table[j, i] - _row_product(matrix, table[j], i)
        _solve_triangle(matrix, pivots, ratios, first, stage)
        for j in range(first, count):
            for i in range(j + 1):
                table[j, i] = NEW * stage[j, i] - OLD * table[j, i]
        _solve_triangle(matrix, pivots, ratios, first, table)


@kernel
def _solve_triangle(
    matrix: Floats, pivots: Floats, ratios: Floats, first: int, table: Floats
) -> None:
    """Solve each row in place, the most extreme first.

    When the price is at its extreme, the value does not change with that extreme (Goldman, Sosin
    and Gatto, 1979). A one-sided difference then gives a row's last entry from the next two rows.
    """
    last = len(table) - 1
    for j in range(last, first - 1, -1):
        row = table[j]
        value = 0.0
        for i in range(j + 1):
            value = (row[i] - matrix[BELOW, i] * value) * pivots[i]
            row[i] = value
        if j == last - 1:
            row[j] = table[last, j]
        elif j < last:
            row[j] = table[j + 1, j] + (table[j + 1, j] - table[j + 2, j]) / 3
        for i in range(j - 1, -1, -1):
            row[i] -= ratios[i] * row[i + 1]
