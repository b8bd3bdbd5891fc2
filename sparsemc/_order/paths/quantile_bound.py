"""An upper bound on the violation between two scalar chains A and B. docs/order.md has the proof.

For the row at the state x, with mean c and quantile function Q, let ``H(x, u)`` be the integral of
``c - Q`` over ``[0, u]``. At each step take any ``G(x, u)`` that is convex and L-Lipschitz in x:

    d = 2 E sup_u (H_A - G)+ + 2 E sup_u (G - H_B)+ + E |drift of A| + E |drift of B|,
    e <- (1 + 2 L) e + d.

If e starts at the violation of the two starts, it ends above that of the paths.

Here G is linear in u between some levels. At each level it is the lower convex envelope of H_B over
a range of B's states, continued linearly, and floored at 0. The range is all that is searched for:
it leaves out tails in which H_B is concave or its rows were shrunk. The ranges are the certificate.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._numerics.broken_line import LOWER, write_hull
from sparsemc._order.measures.violation import SUM_ROUNDING, line_violation
from sparsemc._order.violation import StepCost, UpperBound

# These constants are empirical. They affect how tight the bound is, and never whether it holds.
# After changing one, run benchmarks/order_pairs.py.
# Between levels that are h apart in normal scores, a chord misses h^2 / 8 of a normal row's H.
_LEVELS = np.concatenate([[0], ndtr(np.linspace(-6, 6, 97)), [1]])
_SEARCH_LEVELS = ndtr(np.array([-3, -1.5, -0.5, 0, 0.5, 1.5, 3]))
_MAX_OWN_LEVELS = 400  # a step with no more entries than this has B's breakpoints as levels too
# The masses of B that a range may leave out at one end.
_TAILS = np.array([0, 1e-13, 1e-11, 1e-9, *np.geomspace(1e-8, 0.3, 16)])
_FIRST_TAIL = 8  # the place in that list at which the search starts

_NO_STATES = (0, 0)  # the empty range, which stands for G = 0


class _Rows(NamedTuple):
    """The rows of one step. Row i has the breakpoints ``(u, h)`` from ``offsets[i]`` on.

    `states` lists those that have mass, from left to right. `x` and `masses` follow that list.
    """

    states: Ints
    x: Floats
    masses: Floats
    drifts: Floats
    offsets: Ints
    u: Floats
    h: Floats

    def table(self, levels: Floats) -> Floats:
        """H, with shape ``(levels, states)``."""
        return _tabulate(self.states, self.offsets, self.u, self.h, levels)


def quantile_bound(a: Chain, b: Chain) -> UpperBound:
    """The bound. Each step takes the range that makes the next e least, which is best overall."""
    error = line_violation(a.marginal(0), b.marginal(0))
    tails = [_FIRST_TAIL, _FIRST_TAIL]
    ranges = []
    costs = []
    for k in range(a.steps):
        rows_a = _rows(a, k)
        rows_b = _rows(b, k)
        ranges.append(_choose_range(rows_a, rows_b, error, tails))
        error, cost = _advance(rows_a, rows_b, ranges[-1], error)
        costs.append(cost)
    return UpperBound(error, partial(bound_from_ranges, ranges=ranges), tuple(costs))


def bound_from_ranges(a: Chain, b: Chain, ranges: list[tuple[int, int]]) -> float:
    """The bound that these ranges give, from the chains' entries alone."""
    error = line_violation(a.marginal(0), b.marginal(0))
    for k, states in enumerate(ranges):
        error, _ = _advance(_rows(a, k), _rows(b, k), states, error)
    return error


def _rows(chain: Chain, k: int) -> _Rows:
    sources = chain.grids[k].ravel()
    targets = chain.grids[k + 1].ravel()
    matrix = chain.transitions[k]
    if (np.diff(targets) < 0).any() or not matrix.has_sorted_indices:
        ascending = targets.argsort()
        targets = targets[ascending]
        matrix = matrix[:, ascending].sorted_indices()
    offsets = matrix.indptr.astype(np.int64)
    u, h, drifts = _integrate(offsets, matrix.data.copy(), targets[matrix.indices], sources.copy())
    masses = masses_of(chain)[k]
    reached = np.flatnonzero(masses > 0)
    states = reached[sources[reached].argsort()]
    return _Rows(states, sources[states], masses[states], drifts[states], offsets, u, h)


def _choose_range(a: _Rows, b: _Rows, error: float, tails: list[int]) -> tuple[int, int]:
    """Search each end in turn, on a few levels. `tails` carries the best ends from step to step."""
    table_a = a.table(_SEARCH_LEVELS)
    table_b = b.table(_SEARCH_LEVELS)
    starts = np.searchsorted(b.masses.cumsum(), _TAILS).tolist()
    stops = (len(b.x) - np.searchsorted(b.masses[::-1].cumsum(), _TAILS)).tolist()
    known: dict[tuple[int, int], float] = {}

    def growth(start: int, stop: int) -> float:
        if (start, stop) not in known:
            sides = a.x, a.masses, table_a, b.x, b.masses, table_b
            known[start, stop] = _estimate_growth(*sides, start, stop, error)
        return known[start, stop]

    tails[0] = int(np.argmin([growth(start, stops[tails[1]]) for start in starts]))
    tails[1] = int(np.argmin([growth(starts[tails[0]], stop) for stop in stops]))
    best = starts[tails[0]], stops[tails[1]]
    return best if growth(*best) <= growth(*_NO_STATES) else _NO_STATES


def _advance(a: _Rows, b: _Rows, states: tuple[int, int], error: float) -> tuple[float, StepCost]:
    """The next e, and each state's part in d."""
    levels = np.union1d(_LEVELS, b.u) if len(b.u) <= _MAX_OWN_LEVELS else _LEVELS
    table_a = a.table(levels)
    table_b = b.table(levels)
    g_at_a, g_at_b, lipschitz = _envelopes(a.x, b.x, table_b, *states)

    # H is concave in u, so G - H_B is greatest at a level, and H_A - G there or at a breakpoint.
    at_breakpoints = _excess_at_breakpoints(a.states, a.offsets, a.u, a.h, levels, g_at_a)
    excess_a = np.maximum((table_a - g_at_a).max(axis=0), at_breakpoints)
    excess_b = np.maximum((g_at_b - table_b).max(axis=0), 0)
    cost = StepCost(_state_costs(a, excess_a), _state_costs(b, excess_b))

    size = a.masses @ (np.abs(a.x) + table_a.max(axis=0))
    size += b.masses @ (np.abs(b.x) + table_b.max(axis=0))
    added = cost.first.sum() + cost.second.sum() + SUM_ROUNDING * size
    return float((1 + 2 * lipschitz) * error + added), cost


def _state_costs(rows: _Rows, excess: Floats) -> Floats:
    costs = np.zeros(len(rows.offsets) - 1)
    costs[rows.states] = rows.masses * (2 * excess + np.abs(rows.drifts))
    return costs


@kernel
def _integrate(
    offsets: Ints, data: Floats, targets: Floats, sources: Floats
) -> tuple[Floats, Floats, Floats]:
    """The breakpoints u and h, and each row's drift. `targets` has the state of each entry."""
    u = np.empty(len(data))
    h = np.empty(len(data))
    drifts = np.empty(len(sources))
    for i in range(len(sources)):
        total = 0.0
        moment = 0.0
        for k in range(offsets[i], offsets[i + 1]):
            total += data[k]
            moment += data[k] * (targets[k] - sources[i])
            u[k] = total
            h[k] = moment
        drifts[i] = moment / total
        for k in range(offsets[i], offsets[i + 1]):
            h[k] = (drifts[i] * u[k] - h[k]) / total
            u[k] /= total  # so the last is exactly 1
    return u, h, drifts


@kernel
def _tabulate(states: Ints, offsets: Ints, u: Floats, h: Floats, levels: Floats) -> Floats:
    table = np.zeros((len(levels), len(states)))
    for column, i in enumerate(states):
        k = offsets[i]
        u_before = 0.0
        h_before = 0.0
        for n, level in enumerate(levels):
            while u[k] < level:
                u_before = u[k]
                h_before = h[k]
                k += 1
            if 0 < level < 1:
                share = (level - u_before) / (u[k] - u_before)
                table[n, column] = h_before + share * (h[k] - h_before)
    return table


@kernel
def _excess_at_breakpoints(
    states: Ints, offsets: Ints, u: Floats, h: Floats, levels: Floats, g: Floats
) -> Floats:
    """The greatest ``(H - G)+`` at each row's breakpoints. The levels run from 0 to 1."""
    excess = np.zeros(len(states))
    for column, i in enumerate(states):
        n = 1
        for k in range(offsets[i], offsets[i + 1]):
            while levels[n] < u[k]:
                n += 1
            share = (u[k] - levels[n - 1]) / (levels[n] - levels[n - 1])
            value = g[n - 1, column] + share * (g[n, column] - g[n - 1, column])
            excess[column] = max(excess[column], h[k] - value)
    return excess


@kernel
def _envelopes(
    x_a: Floats, x_b: Floats, table_b: Floats, start: int, stop: int
) -> tuple[Floats, Floats, float]:
    """G at the states of A and of B, and its Lipschitz constant, for B's states ``start:stop``.

    G is built from slopes that cannot decrease, so it is convex whatever the hull's rounding.
    """
    g_at_a = np.zeros((len(table_b), len(x_a)))
    g_at_b = np.zeros((len(table_b), len(x_b)))
    lipschitz = 0.0
    x = x_b[start:stop]
    if len(x) == 0:
        return g_at_a, g_at_b, lipschitz
    vertices = np.empty(len(x), np.int64)
    knots = np.empty(len(x))
    values = np.empty(len(x))
    slopes = np.empty(len(x))
    for n in range(len(table_b)):
        heights = table_b[n, start:stop]
        count = write_hull(x, heights, LOWER, vertices)
        knots[0] = x[vertices[0]]
        values[0] = heights[vertices[0]]
        slopes[0] = 0.0
        for edge in range(count - 1):
            knots[edge + 1] = x[vertices[edge + 1]]
            width = knots[edge + 1] - knots[edge]
            slope = (heights[vertices[edge + 1]] - values[edge]) / width
            slopes[edge] = max(slope, slopes[edge - 1]) if edge else slope
            values[edge + 1] = values[edge] + slopes[edge] * width
        edges = max(count - 1, 1)
        lipschitz = max(lipschitz, abs(slopes[0]), abs(slopes[edges - 1]))
        _write_broken_line(knots[:edges], values, slopes, x_a, g_at_a[n])
        _write_broken_line(knots[:edges], values, slopes, x_b, g_at_b[n])
    return g_at_a, g_at_b, lipschitz


@kernel
def _write_broken_line(
    knots: Floats, values: Floats, slopes: Floats, x: Floats, out: Floats
) -> None:
    """Its positive part at increasing x. Each knot is the left end of an edge."""
    edge = 0
    for i in range(len(x)):
        while edge + 1 < len(knots) and knots[edge + 1] <= x[i]:
            edge += 1
        out[i] = max(values[edge] + slopes[edge] * (x[i] - knots[edge]), 0.0)


@kernel
def _estimate_growth(
    x_a: Floats,
    masses_a: Floats,
    table_a: Floats,
    x_b: Floats,
    masses_b: Floats,
    table_b: Floats,
    start: int,
    stop: int,
    error: float,
) -> float:
    """Half of what a step would add to e, judged from the levels of the tables alone."""
    g_at_a, g_at_b, lipschitz = _envelopes(x_a, x_b, table_b, start, stop)
    cost = _mean_excess(table_a, g_at_a, masses_a) + _mean_excess(g_at_b, table_b, masses_b)
    return lipschitz * error + cost


@kernel
def _mean_excess(first: Floats, second: Floats, masses: Floats) -> float:
    total = 0.0
    for i in range(len(masses)):
        excess = 0.0
        for n in range(len(first)):
            excess = max(excess, first[n, i] - second[n, i])
        total += masses[i] * excess
    return total
