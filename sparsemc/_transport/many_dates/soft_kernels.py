"""Compiled passes of the entropic dual over the states of one step.

A state at the price x has a *score* ``a[j]`` for the move to ``y[j]``. Its soft value is

    v = min over t of  log sum_j exp(a[j] - t (y[j] - x)),

and at the best *tilt* t the terms, divided by their sum, are a law with mean x. States with the
same knot share a row of scores. A state with no move on one side of it takes the nearest move.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline, kernel

_CUTOFF = -30.0  # a term with a lower exponent adds less than 1e-13 to a sum of order one
_MAX_ITERATIONS = 60
# Newton's method converges quadratically, so its step from here leaves the square of this.
_BALANCE_TOLERANCE = 1e-4
_LOWEST = -1e300


@inline
def _side(
    scores: Floats, y: Floats, x: float, tilt: float, start: int, stop: int
) -> tuple[float, float, float, float]:
    """The largest exponent on one side of x, and the terms' moments about x relative to it."""
    top = _LOWEST
    for j in range(start, stop):
        top = max(top, scores[j] - tilt * (y[j] - x))
    total = 0.0
    first = 0.0
    second = 0.0
    for j in range(start, stop):
        move = y[j] - x
        exponent = scores[j] - tilt * move - top
        if exponent > _CUTOFF:
            term = np.exp(exponent)
            total += term
            first += term * abs(move)
            second += term * move * move
    return top, total, first, second


@inline
def _soft_value(scores: Floats, y: Floats, x: float, tilt: float) -> tuple[float, float]:
    """The value and the tilt, from a guess at the tilt.

    Newton's method is applied to the logarithm of the mean rise over the mean fall, which is
    nearly linear in the tilt. It bisects if a step leaves the bracket.
    """
    below = int(np.searchsorted(y, x))
    above = below + 1 if y[below] == x else below
    stay = scores[below] if above > below else _LOWEST
    low = -np.inf
    high = np.inf
    value = 0.0
    for _ in range(_MAX_ITERATIONS):
        down_top, down, fall, fall_square = _side(scores, y, x, tilt, 0, below)
        up_top, up, rise, rise_square = _side(scores, y, x, tilt, above, len(y))
        imbalance = up_top - down_top + np.log(rise / fall)
        step = imbalance / (rise_square / rise + fall_square / fall)
        if imbalance > 0:
            low = tilt
        else:
            high = tilt
        tilt += step

        top = max(down_top, up_top, stay)
        up_weight = np.exp(up_top - top)
        down_weight = np.exp(down_top - top)
        total = up * up_weight + down * down_weight + np.exp(stay - top)
        value = top + np.log(total)
        if abs(imbalance) < _BALANCE_TOLERANCE:
            value -= step * (rise * up_weight - fall * down_weight) / (2 * total)
            break
        if not low < tilt < high and np.isfinite(high - low):
            tilt = (low + high) / 2
    return value, tilt


@kernel
def soft_values(
    scores: Floats,
    starts: Ints,
    x: Floats,
    y: Floats,
    guesses: Floats,
    start: int,
    stop: int,
    values: Floats,
    tilts: Floats,
) -> None:
    """Write the values and the tilts of the states of the knots from `start` to `stop`."""
    for knot in range(start, stop):
        row = scores[knot]
        correction = 0.0  # the error of the guess at the state before
        for s in range(starts[knot], starts[knot + 1]):
            if y[0] < x[s] < y[-1]:
                values[s], tilts[s] = _soft_value(row, y, x[s], guesses[s] + correction)
                correction = tilts[s] - guesses[s]
            else:
                values[s] = row[0] if x[s] <= y[0] else row[-1]
                tilts[s] = 0.0


@inline
def _write_law(
    scores: Floats, y: Floats, x: float, tilt: float, value: float, law: Floats
) -> float:
    """Write a state's law, and give its mean rise."""
    if not y[0] < x < y[-1]:
        law[:] = 0.0
        law[0 if x <= y[0] else len(y) - 1] = 1.0
        return 0.0
    rise = 0.0
    for j in range(len(y)):
        exponent = scores[j] - tilt * (y[j] - x) - value
        law[j] = np.exp(min(exponent, 0.0)) if exponent > _CUTOFF else 0.0
        rise += law[j] * max(y[j] - x, 0.0)
    return rise


@inline
def _rebalance(y: Floats, x: float, moves: Ints, chances: Floats) -> None:
    """Shrink the heavier side of a law so that its mean is x, and scale it to a total of 1."""
    rise = 0.0
    fall = 0.0
    for a in range(len(moves)):
        rise += chances[a] * max(y[moves[a]] - x, 0.0)
        fall += chances[a] * max(x - y[moves[a]], 0.0)
    total = 0.0
    for a in range(len(moves)):
        if y[moves[a]] > x and rise > fall:
            chances[a] *= fall / rise
        elif y[moves[a]] < x and fall > rise:
            chances[a] *= rise / fall
        total += chances[a]
    for a in range(len(moves)):
        chances[a] = chances[a] / total if total > 0 else 0.0


@kernel
def soft_laws(
    scores: Floats,
    knot: Ints,
    x: Floats,
    y: Floats,
    values: Floats,
    tilts: Floats,
    masses: Floats,
    least_masses: Floats,
    least_flows: Floats,
    flow: Floats,
) -> tuple[Ints, Ints, Floats]:
    """Add the mass on each move to the table `flow`, and give sparse laws in CSR form.

    A sparse law has mean x. It keeps the moves with more than their `least_flows`, and those that
    matter to its own mass or mean. A state with less than its `least_masses` gets none.
    """
    count = len(y)
    law = np.empty(count)
    starts = np.zeros(len(x) + 1, np.int64)
    moves = np.empty(len(x) + count, np.int64)
    chances = np.empty(len(moves))
    size = 0
    for s in range(len(x)):
        starts[s + 1] = size
        if masses[s] == 0:
            continue
        rise = _write_law(scores[knot[s]], y, x[s], tilts[s], values[s], law)
        for j in range(count):
            flow[knot[s], j] += masses[s] * law[j]
        if masses[s] < least_masses[s]:
            continue

        if size + count > len(moves):
            moves = np.concatenate((moves, moves))
            chances = np.concatenate((chances, chances))
        for j in range(count):
            share = 2 * count * law[j]  # of a mean term, with a margin
            if masses[s] * law[j] > least_flows[j] or share > 1 or share * abs(y[j] - x[s]) > rise:
                moves[size] = j
                chances[size] = law[j]
                size += 1
        if y[0] < x[s] < y[-1]:
            _rebalance(y, x[s], moves[starts[s] : size], chances[starts[s] : size])
        starts[s + 1] = size
    return starts, moves[:size].copy(), chances[:size].copy()


@kernel
def explained_moments(
    starts: Ints, moves: Ints, chances: Floats, trends: Floats, masses: Floats, total: Floats
) -> None:
    """Add ``mass * (p p' + c c')`` for each state to the lower triangle of `total`.

    Here p is the state's row of `chances`, and c its row of `trends`.
    """
    for s in range(len(masses)):
        for a in range(starts[s], starts[s + 1]):
            row = total[moves[a]]
            chance = masses[s] * chances[a]
            trend = masses[s] * trends[a]
            for b in range(starts[s], a + 1):
                row[moves[b]] += chance * chances[b] + trend * trends[b]
