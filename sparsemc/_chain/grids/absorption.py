"""Putting a node on each barrier beyond which theta is 0, such as the price 0 under CEV.

A state beyond the barrier should stay there. If the cell that holds it straddles the barrier, each
split onto the next grid brings some of its mass back to life.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._chain.grids.next_law import Chart

# Each round narrows the barrier's place 64-fold, so that nine reach the precision of a float.
PROBES = 65
ROUNDS = 9


def pinned_to_barriers(
    lines: list[Floats], theta: Callable[[Floats], Floats], chart: Chart
) -> list[Floats]:
    """The axes of a product grid, with the node nearest to each barrier moved onto it."""
    centre = np.array([line[len(line) // 2] for line in lines])

    def is_still(i: int, values: Floats) -> Bools:
        """Whether coordinate i has no noise at these values, with the others at the centre."""
        probes = np.tile(centre, (len(values), 1))
        probes[:, i] = values
        return np.asarray(~(chart.projection[i] @ theta(chart.points(probes))).any(axis=1))

    try:
        return [_pinned(line, partial(is_still, i)) for i, line in enumerate(lines)]
    except Exception:
        # theta need not be defined on the last grid. On any other, the step that starts there
        # meets the same failure, and reports it.
        return lines


def _pinned(line: Floats, is_still: Callable[[Floats], Bools]) -> Floats:
    still = is_still(line)
    changes = np.flatnonzero(still[1:] != still[:-1])
    if len(line) < 3 or not len(changes):
        return line
    pinned = line.copy()
    # Only the outermost barriers: a theta that is 0 on many patches has no node to spare for each.
    for cell in {changes[0], changes[-1]}:
        dead, live = (cell, cell + 1) if still[cell] else (cell + 1, cell)
        barrier = _barrier(line[dead], line[live], is_still)
        pinned[1 + np.abs(line[1:-1] - barrier).argmin()] = barrier
    return np.unique(pinned)


def _barrier(dead: float, live: float, is_still: Callable[[Floats], Bools]) -> float:
    """The last value without noise, on the way from `dead` to `live`."""
    if dead * live <= 0:  # the usual barrier, which no bisection would hit exactly
        still = is_still(np.array([0, np.finfo(float).eps * live]))
        if still[0] and not still[1]:
            return 0.0
    for _ in range(ROUNDS):
        probes = np.linspace(dead, live, PROBES)
        first_live = max(int(is_still(probes).argmin()), 1)
        dead, live = probes[first_live - 1 : first_live + 1]
    return float(dead)
