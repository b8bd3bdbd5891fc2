"""Concave envelopes, one state at a time.

A state at x sees the worth ``w[m]`` of each move to ``y[m]``. With the holding h it needs the
capital ``max(w - h (y - x))``. The least capital, over holdings within a cap, is the concave
envelope of w at x. A worth of minus infinity marks a move that does not exist.

Every kernel takes the same first arguments: a table of worths with each state's row in it, a table
of allowed moves with each state's row in it, the prices, and a range of states.
"""

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._base.jit import inline, kernel
from sparsemc._numerics.broken_line import UPPER, write_hull

_PIVOTS = 200


@inline
def _load(worth: Floats, row: int, allowed: Bools, node: int, w: Floats) -> None:
    for m in range(len(w)):
        w[m] = worth[row, m] if allowed[node, m] else -np.inf


@kernel
def line_holdings(
    worth: Floats,
    rows: Ints,
    allowed: Bools,
    nodes: Ints,
    x: Floats,
    y: Floats,
    start: int,
    stop: int,
    cap: Floats,
    holdings: Floats,
    support: Ints,
) -> None:
    """For one asset: the best holding that is nearest to 0, and the moves that it makes tight."""
    ys = y[0]
    w, hull = np.empty(len(ys)), np.empty(len(ys), np.int64)
    built, top = (-1, -1), 0
    for s in range(start, stop):
        if built != (rows[s], nodes[s]):
            built = (rows[s], nodes[s])
            _load(worth, rows[s], allowed, nodes[s], w)
            top = write_hull(ys, w, UPPER, hull)
        if not top:
            continue
        right = 0
        while right < top and ys[hull[right]] < x[s, 0]:
            right += 1
        left = right if right < top and ys[hull[right]] == x[s, 0] else right - 1
        most, least = np.inf, -np.inf
        for side, corner in enumerate((right - 1, left)):
            slope = np.inf if corner < 0 else -np.inf
            if 0 <= corner < top - 1:
                a, b = hull[corner], hull[corner + 1]
                slope = (w[b] - w[a]) / (ys[b] - ys[a])
            most, least = (most, slope) if side else (slope, least)
        holding = min(max(min(max(0.0, least), most), -cap[0]), cap[0])
        holdings[s, 0] = holding
        support[s, 0], support[s, 1] = hull[max(left, 0)], hull[min(right, top - 1)]
        if abs(holding) == cap[0]:  # the cap binds, so a move with a drift is the tight one
            for m in hull[:top]:
                best = support[s, 0]
                if w[m] - w[best] > holding * (ys[m] - ys[best]):
                    support[s, 0] = m


@kernel
def space_holdings(
    worth: Floats,
    rows: Ints,
    allowed: Bools,
    nodes: Ints,
    x: Floats,
    y: Floats,
    start: int,
    stop: int,
    cap: Floats,
    holdings: Floats,
    support: Ints,
) -> None:
    """The same for several assets, by the simplex method on d + 1 rows.

    Drift is bought at the price `cap`, which gives the first basis. Any holding is valid, so a run
    that is cut short costs only tightness.
    """
    d, count = y.shape
    w, gains = np.empty(count), np.empty(count)
    inverse, column, ray = np.empty((d + 1, d + 1)), np.empty(d + 1), np.empty(d + 1)
    costs, masses, duals = np.empty(d + 1), np.empty(d + 1), np.empty(d + 1)
    for s in range(start, stop):
        _load(worth, rows[s], allowed, nodes[s], w)
        first = np.argmax(w)
        if w[first] == -np.inf:
            continue
        for a in range(d + 1):
            for b in range(d + 1):
                inverse[a, b] = 0.0
        inverse[0, 0], masses[0], costs[0], support[s, 0] = 1.0, 1.0, 0.0, first
        for a in range(d):
            move = y[a, first] - x[s, a]
            sign = -1.0 if move > 0 else 1.0
            inverse[a + 1, 0], inverse[a + 1, a + 1] = -sign * move, sign
            # A tiny drift breaks ties, which could cycle.
            masses[a + 1] = abs(move) + 1e-14 * (1.1 + np.sin(a)) * abs(y[a, first] - y[a, 0])
            costs[a + 1], support[s, a + 1] = -cap[a], -1
        least = np.inf
        for _ in range(_PIVOTS):
            for b in range(d + 1):
                duals[b] = 0.0
                for a in range(d + 1):
                    duals[b] += costs[a] * inverse[a, b]
            entering, cost, size = -1, 0.0, abs(duals[0])
            for a in range(d + 1):
                column[a] = 0.0
            for a in range(d):
                if entering == -1 and abs(duals[a + 1]) > cap[a] * (1 + 1e-12):
                    entering, cost, column[a + 1] = -2, -cap[a], -np.sign(duals[a + 1])
            if entering == -1:
                for m in range(count):
                    gains[m] = w[m] - w[first]
                for a in range(d):
                    for m in range(count):
                        gains[m] -= duals[a + 1] * (y[a, m] - x[s, a])
                entering = int(np.argmax(gains))
                cost, column[0] = w[entering] - w[first], 1.0
                for a in range(d):
                    column[a + 1] = y[a, entering] - x[s, a]
                    size += abs(duals[a + 1] * column[a + 1])
                    if gains[entering] < least:
                        holdings[s, a] = min(max(duals[a + 1], -cap[a]), cap[a])
                least = min(least, gains[entering])
                if gains[entering] - duals[0] <= 16 * EPS * (size + abs(cost)):
                    break
            leaving, length = -1, np.inf
            for a in range(d + 1):
                ray[a], noise = 0.0, 0.0
                for b in range(d + 1):
                    ray[a] += inverse[a, b] * column[b]
                    noise += abs(inverse[a, b] * column[b])
                if ray[a] > 1e-11 * noise and masses[a] < length * ray[a]:
                    leaving, length = a, masses[a] / ray[a]
            if leaving < 0 or support[s, leaving] == entering >= 0:
                break
            for b in range(d + 1):
                inverse[leaving, b] /= ray[leaving]
            for a in range(d + 1):
                if a != leaving:
                    masses[a] = max(masses[a] - length * ray[a], 0.0)
                    for b in range(d + 1):
                        inverse[a, b] -= ray[a] * inverse[leaving, b]
            masses[leaving], costs[leaving], support[s, leaving] = length, cost, max(entering, -1)


@kernel
def capitals(
    worth: Floats,
    rows: Ints,
    allowed: Bools,
    nodes: Ints,
    x: Floats,
    y: Floats,
    start: int,
    stop: int,
    holdings: Floats,
    values: Floats,
) -> None:
    """What each state needs with its holding, rounded up."""
    w = np.empty(y.shape[1])
    for s in range(start, stop):
        _load(worth, rows[s], allowed, nodes[s], w)
        for m in range(len(w)):
            w[m] *= 1 + 4 * EPS if w[m] > 0 else 1 - 4 * EPS
        for a in range(len(y)):
            for m in range(len(w)):
                gain = holdings[s, a] * (y[a, m] - x[s, a])
                w[m] += 4 * EPS * abs(gain) - gain
        most = -np.inf
        for m in range(len(w)):
            most = max(most, w[m])
        values[s] = most


@kernel
def tightest(
    worth: Floats,
    rows: Ints,
    allowed: Bools,
    nodes: Ints,
    x: Floats,
    y: Floats,
    start: int,
    stop: int,
    holdings: Floats,
    values: Floats,
    thinning: int,
    seed: int,
    moves: Ints,
    states: Ints,
    slacks: Floats,
) -> None:
    """The arcs with the least slack: `moves` for each state, and `states` for each move.

    `slacks` goes with `states`, and starts infinite. Both lists are in increasing order.
    """
    count, kept, shared = y.shape[1], moves.shape[1], len(states)
    w, own = np.empty(count), np.empty(kept)
    for s in range(start, stop):
        if not np.isfinite(values[s]):
            continue
        _load(worth, rows[s], allowed, nodes[s], w)
        for m in range(count):
            w[m] = values[s] - w[m]
        for a in range(len(y)):
            for m in range(count):
                w[m] += holdings[s, a] * (y[a, m] - x[s, a])
        for at in range(kept):
            own[at] = np.inf
        # A scattered order, so that few entries displace others and ties are spread out.
        m, stride = (s * 7919 + seed * 104729) % count, int(count * 0.618)
        while np.gcd(stride, count) != 1:
            stride += 1
        for _ in range(count // thinning):
            m = m + stride - count if m + stride >= count else m + stride
            if w[m] < own[kept - 1]:
                at = kept - 1
                while at and own[at - 1] > w[m]:
                    own[at], moves[s, at] = own[at - 1], moves[s, at - 1]
                    at -= 1
                own[at], moves[s, at] = w[m], m
            if w[m] < slacks[shared - 1, m]:
                at = shared - 1
                while at and slacks[at - 1, m] > w[m]:
                    slacks[at, m], states[at, m] = slacks[at - 1, m], states[at - 1, m]
                    at -= 1
                slacks[at, m], states[at, m] = w[m], s
