"""The globally best way to cut weighted points on a line into runs.

Both distortions, primal and dual, satisfy the Monge inequality. So the best path with a penalty for
each run is found in O(n log n), and the penalty is tuned until the path has the wanted number.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, inline


def best_cuts(x: Floats, weights: Floats, runs: int, dual: bool) -> Ints:
    """``runs + 1`` increasing places among distinct increasing points.

    For the primal distortion, run r is ``x[cuts[r]:cuts[r + 1]]``. For the dual one, the grid is
    ``x[cuts]``, and includes both ends.
    """
    last = len(x) - dual
    if runs >= last:
        return np.arange(last + 1)
    x = x - (weights * x).sum()
    # Sums from each tail towards the middle, so that a light tail keeps its digits.
    terms = weights[:, None] * x[:, None] ** np.arange(3)
    zero = np.zeros((1, 3))
    sums = np.hstack(
        [
            np.vstack([zero, terms.cumsum(axis=0)]),
            np.vstack([terms[::-1].cumsum(axis=0)[::-1], zero]),
        ]
    )
    values, places = np.empty(last + 1), np.empty((3, last + 1), np.int64)

    def solve(penalty: float) -> Ints:
        return places[1, _best_path(x, sums, dual, penalty, values, places) :].copy()

    few, many = np.array([0, last]), np.arange(last + 1)
    penalty = 2 * _total(x, sums, dual, few) / runs**3
    for attempt in range(200):
        if runs + 1 in (len(few), len(many)):
            return few if len(few) == runs + 1 else many
        chord = _total(x, sums, dual, few) - _total(x, sums, dual, many)
        path = solve(penalty if attempt < 4 else chord / (len(many) - len(few)))
        if len(few) < len(path) < len(many):
            few, many = (path, many) if len(path) <= runs + 1 else (few, path)
        elif attempt >= 4:
            break
        penalty *= ((len(path) - 1) / runs) ** 3.5
    # Both paths are optimal for one penalty. Crossing from one to the other, so is this.
    extra = runs + 1 - len(few)
    inner = many[extra : extra + len(few)]
    i = int(np.argmax((few[:-1] <= inner[:-1]) & (inner[1:] <= few[1:])))
    return np.concatenate([many[: i + extra + 1], few[i + 1 :]])


@inline
def _cost(x: Floats, sums: Floats, dual: bool, i: int, j: int) -> float:
    first = i + 1 if dual else i
    side, sign = (0, 1.0) if sums[j, 0] < sums[first, 3] else (3, -1.0)
    mass = sign * (sums[j, side] - sums[first, side])
    moment = sign * (sums[j, side + 1] - sums[first, side + 1])
    square = sign * (sums[j, side + 2] - sums[first, side + 2])
    if dual:
        return float((x[i] + x[j]) * moment - square - x[i] * x[j] * mass)
    return float(square - moment * moment / mass) if mass > 0 else 0.0


@fused
def _total(x: Floats, sums: Floats, dual: bool, path: Ints) -> float:
    total = 0.0
    for r in range(len(path) - 1):
        total += _cost(x, sums, dual, path[r], path[r + 1])
    return total


@fused
def _best_path(
    x: Floats, sums: Floats, dual: bool, penalty: float, values: Floats, places: Ints
) -> int:
    """Leave the path at the end of ``places[1]``, and return where it starts."""
    before, queue, reigns = places[0], places[1], places[2]
    last, head, tail = len(values) - 1, 0, 1
    values[0], queue[0], reigns[0] = 0.0, 0, 1  # queue[k] is the best start from reigns[k] on
    for j in range(1, last + 1):
        while head + 1 < tail and reigns[head + 1] <= j:
            head += 1
        before[j] = queue[head]
        values[j] = values[before[j]] + _cost(x, sums, dual, before[j], j) + penalty
        while j < last:
            i, low, high = queue[tail - 1], max(reigns[tail - 1], j + 1), last + 1
            start, middle, step = low, low, 1
            while low < high:  # the first end for which j beats i: gallop, then bisect
                lead = values[i] - values[j] + _cost(x, sums, dual, i, middle)
                if lead >= _cost(x, sums, dual, j, middle):
                    high = middle
                else:
                    low = middle + 1
                step *= 4
                middle = min(low + step, (low + high) // 2)
            if low > start or tail == head + 1:
                if low <= last:
                    queue[tail], reigns[tail] = j, low
                    tail += 1
                break
            tail -= 1
    place, queue[last] = last, last
    while queue[place] > 0:
        place -= 1
        queue[place] = before[queue[place + 1]]
    return place
