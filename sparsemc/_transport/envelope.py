"""Compiled passes over the arcs of one step: concave envelopes, capitals and slacks.

A state at the price x owes ``w[m]`` after the move to ``y[m]``. With the holding h it needs the
capital ``max(w - h (y - x))``. The least capital, over holdings within a cap, is the concave
envelope of w at x, and h is a slope of the envelope there. A w of minus infinity marks a move that
does not exist.

Every kernel takes the same first arguments:

owed, rows
    A table of w, and each state's row in it.
allowed, nodes
    A table of the allowed moves, and each state's row in it.
x, y
    The prices of the states ``(S, d)`` and of the moves ``(d, M)``.
start, stop
    The range of states to work on. Results are written into the last arguments.
"""

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._base.jit import inline, kernel
from sparsemc._numerics.broken_line import UPPER, write_hull

# The allowance for the rounding of one product and sum, as a share of its size.
_ROUNDING = 4 * EPS

# The simplex method's limits and relative tolerances, all empirical. They affect only how tight a
# hedge is, since any holding gives a valid one.
_MAX_PIVOTS = 200
_PERTURBATION = 1e-14  # of the drift, to break the ties that could make it cycle
_PERTURBATION_OFFSET = 1.1  # added to a sine, this gives each asset its own positive factor
_CAP_TOLERANCE = 1e-12
_OPTIMALITY_TOLERANCE = 16 * EPS
_PIVOT_TOLERANCE = 1e-11

# What enters the simplex method's basis, if it is not a move.
_NOTHING = -1
_DRIFT = -2

# `tightest` visits the moves with a stride near the golden section, which spreads them evenly. Two
# arbitrary primes scatter its starting points.
_GOLDEN_SECTION = 0.618
_STATE_PRIME = 7919
_SEED_PRIME = 104729


@inline
def _load(owed: Floats, row: int, allowed: Bools, node: int, w: Floats) -> None:
    for m in range(len(w)):
        w[m] = owed[row, m] if allowed[node, m] else -np.inf


@inline
def _edge_slope(prices: Floats, w: Floats, hull: Ints, vertices: int, edge: int) -> float:
    """The slope of the hull from one vertex to the next. Beyond its ends the hull is vertical."""
    slope = np.inf if edge < 0 else -np.inf
    if 0 <= edge < vertices - 1:
        a = hull[edge]
        b = hull[edge + 1]
        slope = (w[b] - w[a]) / (prices[b] - prices[a])
    return slope


@kernel
def line_holdings(
    owed: Floats,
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
    prices = y[0]
    w = np.empty(len(prices))
    hull = np.empty(len(prices), np.int64)
    vertices = 0
    loaded = (-1, -1)
    for s in range(start, stop):
        if loaded != (rows[s], nodes[s]):  # neighbouring states often share their hull
            loaded = (rows[s], nodes[s])
            _load(owed, rows[s], allowed, nodes[s], w)
            vertices = write_hull(prices, w, UPPER, hull)
        if not vertices:
            continue

        # Find the vertices on either side of x. They are the same if x is on one.
        right = 0
        while right < vertices and prices[hull[right]] < x[s, 0]:
            right += 1
        on_vertex = right < vertices and prices[hull[right]] == x[s, 0]
        left = right if on_vertex else right - 1

        slope_before = _edge_slope(prices, w, hull, vertices, right - 1)
        slope_after = _edge_slope(prices, w, hull, vertices, left)
        nearest_to_zero = min(max(0.0, slope_after), slope_before)
        holding = min(max(nearest_to_zero, -cap[0]), cap[0])
        holdings[s, 0] = holding
        support[s, 0] = hull[max(left, 0)]
        support[s, 1] = hull[min(right, vertices - 1)]
        if abs(holding) == cap[0]:  # the cap binds, so a move with a drift is the tight one
            for m in hull[:vertices]:
                best = support[s, 0]
                if w[m] - w[best] > holding * (prices[m] - prices[best]):
                    support[s, 0] = m


@kernel
def space_holdings(
    owed: Floats,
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
    """For several assets: a best holding and its tight moves, by the revised simplex method.

    The envelope at x is the largest mean of w over laws on the moves whose mean is x. That program
    has d + 1 rows, for the mass and the drifts, and their duals are the capital and the holding.
    Drift may be bought at the price `cap`. The basis is kept as its `inverse`, with the `masses`
    and the `rewards` of its columns; rewards are measured from the largest w.
    """
    d, count = y.shape
    w = np.empty(count)
    needs = np.empty(count)
    inverse = np.empty((d + 1, d + 1))
    masses = np.empty(d + 1)
    rewards = np.empty(d + 1)
    duals = np.empty(d + 1)
    column = np.empty(d + 1)
    ray = np.empty(d + 1)
    for s in range(start, stop):
        _load(owed, rows[s], allowed, nodes[s], w)
        top = int(np.argmax(w))
        if w[top] == -np.inf:
            continue
        _first_basis(x, s, y, top, cap, inverse, masses, rewards, support)

        least_need = np.inf
        for _ in range(_MAX_PIVOTS):
            _solve_duals(rewards, inverse, duals)
            entering, reward = _entering_drift(duals, cap, column)
            if entering == _NOTHING:
                entering = _neediest_move(w, top, x, s, y, duals, needs)
                reward = w[entering] - w[top]
                size = _move_column(x, s, y, entering, duals, column)
                if needs[entering] < least_need:
                    least_need = needs[entering]
                    for a in range(d):
                        holdings[s, a] = min(max(duals[a + 1], -cap[a]), cap[a])
                if needs[entering] - duals[0] <= _OPTIMALITY_TOLERANCE * (size + abs(reward)):
                    break

            leaving, length = _ratio_test(inverse, column, masses, ray)
            if leaving < 0 or (entering >= 0 and support[s, leaving] == entering):
                break
            _pivot(inverse, masses, ray, leaving, length)
            rewards[leaving] = reward
            support[s, leaving] = max(entering, -1)


@inline
def _first_basis(
    x: Floats,
    s: int,
    y: Floats,
    move: int,
    cap: Floats,
    inverse: Floats,
    masses: Floats,
    rewards: Floats,
    support: Ints,
) -> None:
    """Put all the mass on one move, and buy the drift that it has."""
    d = len(y)
    for a in range(d + 1):
        for b in range(d + 1):
            inverse[a, b] = 0.0
    inverse[0, 0] = 1.0
    masses[0] = 1.0
    rewards[0] = 0.0
    support[s, 0] = move
    for a in range(d):
        drift = y[a, move] - x[s, a]
        sign = -1.0 if drift > 0 else 1.0
        inverse[a + 1, 0] = -sign * drift
        inverse[a + 1, a + 1] = sign
        share = _PERTURBATION * (_PERTURBATION_OFFSET + np.sin(a))
        masses[a + 1] = abs(drift) + share * abs(y[a, move] - y[a, 0])
        rewards[a + 1] = -cap[a]
        support[s, a + 1] = -1


@inline
def _solve_duals(rewards: Floats, inverse: Floats, duals: Floats) -> None:
    for b in range(len(duals)):
        duals[b] = 0.0
        for a in range(len(duals)):
            duals[b] += rewards[a] * inverse[a, b]


@inline
def _entering_drift(duals: Floats, cap: Floats, column: Floats) -> tuple[int, float]:
    """If a holding is past its cap, write the column that buys drift, and give its reward."""
    entering = _NOTHING
    reward = 0.0
    for a in range(len(column)):
        column[a] = 0.0
    for a in range(len(cap)):
        if entering == _NOTHING and abs(duals[a + 1]) > cap[a] * (1 + _CAP_TOLERANCE):
            entering = _DRIFT
            reward = -cap[a]
            column[a + 1] = -np.sign(duals[a + 1])
    return entering, reward


@inline
def _neediest_move(
    w: Floats, top: int, x: Floats, s: int, y: Floats, duals: Floats, needs: Floats
) -> int:
    """Write the capital that each move needs with the duals' holding, and pick the largest."""
    for m in range(len(w)):
        needs[m] = w[m] - w[top]
    for a in range(len(y)):
        for m in range(len(w)):
            needs[m] -= duals[a + 1] * (y[a, m] - x[s, a])
    return int(np.argmax(needs))


@inline
def _move_column(x: Floats, s: int, y: Floats, move: int, duals: Floats, column: Floats) -> float:
    """Write a move's column, and give the size of the terms in its product with the duals."""
    column[0] = 1.0
    size: float = abs(duals[0])
    for a in range(len(y)):
        column[a + 1] = y[a, move] - x[s, a]
        size += abs(duals[a + 1] * column[a + 1])
    return size


@inline
def _ratio_test(inverse: Floats, column: Floats, masses: Floats, ray: Floats) -> tuple[int, float]:
    """Write the column in the basis as `ray`. Give the row that leaves, or -1, and the step."""
    leaving = -1
    length = np.inf
    for a in range(len(ray)):
        ray[a] = 0.0
        size = 0.0
        for b in range(len(ray)):
            ray[a] += inverse[a, b] * column[b]
            size += abs(inverse[a, b] * column[b])
        if ray[a] > _PIVOT_TOLERANCE * size and masses[a] < length * ray[a]:
            leaving = a
            length = masses[a] / ray[a]
    return leaving, length


@inline
def _pivot(inverse: Floats, masses: Floats, ray: Floats, leaving: int, length: float) -> None:
    for b in range(len(ray)):
        inverse[leaving, b] /= ray[leaving]
    for a in range(len(ray)):
        if a != leaving:
            masses[a] = max(masses[a] - length * ray[a], 0.0)
            for b in range(len(ray)):
                inverse[a, b] -= ray[a] * inverse[leaving, b]
    masses[leaving] = length


@kernel
def capitals(
    owed: Floats,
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
    """The capital that each state needs with its holding, rounded up."""
    w = np.empty(y.shape[1])
    for s in range(start, stop):
        _load(owed, rows[s], allowed, nodes[s], w)
        for m in range(len(w)):
            w[m] *= 1 + _ROUNDING if w[m] > 0 else 1 - _ROUNDING
        for a in range(len(y)):
            for m in range(len(w)):
                gain = holdings[s, a] * (y[a, m] - x[s, a])
                w[m] += _ROUNDING * abs(gain) - gain
        most = -np.inf
        for m in range(len(w)):
            most = max(most, w[m])
        values[s] = most


@kernel
def tightest(
    owed: Floats,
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
    state_slacks: Floats,
) -> None:
    """The arcs with the least slack: a row of `moves` for each state, and a column of `states`
    for each move, both in increasing order of slack.

    `state_slacks` goes with `states`, and starts infinite. A state with an infinite value is
    skipped, and the others look at one in `thinning` of their moves.
    """
    count = y.shape[1]
    per_state = moves.shape[1]
    per_move = len(states)
    slack = np.empty(count)
    move_slacks = np.empty(per_state)
    # In a scattered order few entries displace others, and ties are spread out.
    stride = int(count * _GOLDEN_SECTION)
    while np.gcd(stride, count) != 1:
        stride += 1

    for s in range(start, stop):
        if not np.isfinite(values[s]):
            continue
        _load(owed, rows[s], allowed, nodes[s], slack)
        for m in range(count):
            slack[m] = values[s] - slack[m]
        for a in range(len(y)):
            for m in range(count):
                slack[m] += holdings[s, a] * (y[a, m] - x[s, a])

        move_slacks[:] = np.inf
        m = (s * _STATE_PRIME + seed * _SEED_PRIME) % count
        for _ in range(count // thinning):
            m += stride
            if m >= count:
                m -= count
            # Each list is kept sorted by insertion.
            if slack[m] < move_slacks[per_state - 1]:
                at = per_state - 1
                while at and move_slacks[at - 1] > slack[m]:
                    move_slacks[at] = move_slacks[at - 1]
                    moves[s, at] = moves[s, at - 1]
                    at -= 1
                move_slacks[at] = slack[m]
                moves[s, at] = m
            if slack[m] < state_slacks[per_move - 1, m]:
                at = per_move - 1
                while at and state_slacks[at - 1, m] > slack[m]:
                    state_slacks[at, m] = state_slacks[at - 1, m]
                    states[at, m] = states[at - 1, m]
                    at -= 1
                state_slacks[at, m] = slack[m]
                states[at, m] = s
