"""The irreducible components of a problem with two known marginals on a line.

The two laws *touch* at a strike where they give an option the same price. No martingale crosses
such a strike, so the intervals between them can be solved apart (Beiglboeck and Juillet, "On a
problem of optimal transport under marginal martingale constraints", 2016).

The components' hedges must still be joined, since a hedge has to cover the moves that cross too.
Options struck where the laws touch do that: bought at the second date and sold at the first, they
cost nothing, and with trading they pay on every move that crosses their strike.

The sources x have the masses p, and the targets y have the masses q.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.flow import Flow
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.solve import maximise
from sparsemc._transport.solvers.tabulated import tabulated_network, target_options
from sparsemc._transport.superhedge import (
    ROUNDING,
    Superhedge,
    build_superhedge,
    without_idle_positions,
)

# Two prices of an option count as equal if they differ by this share. Empirical: it is a few
# hundred roundings of a cumulative sum.
_TOUCH = 1e-13


class _Component(NamedTuple):
    """Some consecutive sources, and the first and last targets that they can reach."""

    sources: slice
    first: int
    last: int

    @property
    def targets(self) -> slice:
        return slice(self.first, self.last + 1)


class _ComponentSolution(NamedTuple):
    """A component's flow and its hedge, indexed by its own sources and targets."""

    sources: Ints  # of the arcs that have mass
    targets: Ints
    masses: Floats
    static: Floats  # what the second date's options pay at each target
    values: Floats  # the capital of each source
    holdings: Floats


class IrreducibleComponents:
    """The decomposition of a network with two dates.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The open intervals of the components. A source outside them all stays where it is.
    splits : bool
        Whether the problem is anything more than one component.
    """

    def __init__(self, network: Network) -> None:
        step = network.steps[1]
        self._states = np.flatnonzero(network.masses[1])
        self._moves = np.flatnonzero(step.spare < 0)
        self._x = x = step.x[self._states, 0]
        self._p = p = network.steps[0].weights[self._states]
        self._y = y = step.y[self._moves, 0]
        self._q = q = step.weights[self._moves]

        # Options out of the money keep more digits: puts below the mean, and calls above it.
        puts_agree = _puts_agree(x, p, y, q)
        calls_agree = _puts_agree(-x[::-1], p[::-1], -y[::-1], q[::-1])[::-1]
        touches = np.where(y < p @ x, puts_agree, calls_agree)
        touches[[0, -1]] = True
        touching = np.flatnonzero(touches)

        # Each source lies between two touching targets, which are the same if it is on one.
        rounding = ROUNDING * np.abs(x) + _TOUCH * network.unit[0]
        below = np.searchsorted(y[touching], x + rounding) - 1
        above = np.searchsorted(y[touching], x - rounding)
        self._first = touching[below.clip(min=0)]
        self._last = np.maximum(touching[above.clip(max=len(touching) - 1)], self._first)

        can_move = self._first < self._last
        lows = y[np.unique(self._first[can_move])]
        highs = y[np.unique(self._last[can_move])]
        self.intervals = tuple(zip(lows.tolist(), highs.tolist(), strict=True))
        self.splits = len(self.intervals) != 1 or not can_move.all()

    def solve(self, network: Network, deadline: Deadline) -> tuple[Superhedge, Flow]:
        """A hedge and a flow of the whole network, which are still to be rechecked."""
        step = network.steps[1]
        rows = step.memory[self._states] % len(step.reward)
        rewards = step.reward[rows][:, self._moves]
        components = self._components()
        solutions = [self._solve_component(part, rewards, deadline) for part in components]

        keys = []
        for component, solution in zip(components, solutions, strict=True):
            states = self._states[component.sources][solution.sources]
            moves = self._moves[component.targets][solution.targets]
            keys.append(step.keys(states, moves))
        masses = np.concatenate([solution.masses for solution in solutions])
        flow = Flow([self._states, np.concatenate(keys)], [self._p, masses], network.market.low)

        static, steepest = self._joined_static(components, solutions, rewards)
        positions = network.no_positions()
        positions[step.statics.indices[self._moves]] = static
        cap = 2 * steepest * network.unit[0] + network.levels.scale
        hedge = build_superhedge(network, positions, cap)
        return without_idle_positions(network, hedge, cap), flow

    def _components(self) -> list[_Component]:
        # Neither end ever falls from one source to the next, so their sum changes if either does.
        changes = np.diff(self._first + self._last, prepend=-1, append=2 * len(self._y))
        return [
            _Component(slice(start, stop), self._first[start], self._last[start])
            for start, stop in pairwise(np.flatnonzero(changes))
        ]

    def _solve_component(
        self, component: _Component, rewards: Floats, deadline: Deadline
    ) -> _ComponentSolution:
        """Its options are made to pay 0 at both ends, so that neighbours agree where they meet."""
        x = self._x[component.sources]
        y = self._y[component.targets]
        solution = _solve_irreducible(
            x,
            self._p[component.sources],
            y,
            self._q[component.targets],
            rewards[component.sources, component.targets],
            deadline,
        )
        # Cash and trading replace the chord of the options.
        level = solution.static[0]
        slope = (solution.static[-1] - level) / (y[-1] - y[0] or 1)
        return solution._replace(
            static=solution.static - level - slope * (y - y[0]),
            values=solution.values + level + slope * (x - y[0]),
            holdings=solution.holdings + slope,
        )

    def _joined_static(
        self, components: list[_Component], solutions: list[_ComponentSolution], rewards: Floats
    ) -> tuple[Floats, float]:
        """What the options of the whole hedge pay at each target, and a bound on its holdings."""
        y = self._y
        static = np.zeros(len(y))
        for component, solution in zip(components, solutions, strict=True):
            static[component.targets] = solution.static

        # The puts at each component's lower end, and the calls at its upper end, that cover the
        # moves out of it.
        puts, calls = np.zeros((2, len(y)))
        for (sources, first, last), solution in zip(components, solutions, strict=True):
            gains = solution.holdings[:, None] * (y - self._x[sources, None])
            shortfall = (rewards[sources] - static - solution.values[:, None] - gains).max(axis=0)
            below = slice(first)
            above = slice(last + 1, None)
            puts[first] = np.max(shortfall[below] / (y[first] - y[below]), initial=puts[first])
            calls[last] = np.max(shortfall[above] / (y[above] - y[last]), initial=calls[last])

        slopes = (puts + calls).cumsum()
        steepest = slopes[-1] + max(np.abs(solution.holdings).max() for solution in solutions)
        return static + _convex_function(y, slopes, int(self._q.argmax())), steepest


def _convex_function(y: Floats, slopes: Floats, anchor: int) -> Floats:
    """The broken line with these slopes after each y, less its tangent at ``y[anchor]``.

    It is summed outwards from the anchor, so that it is small and accurate near there.
    """
    rises = (slopes - slopes[anchor])[:-1] * np.diff(y)
    values = np.zeros(len(y))
    values[anchor + 1 :] = rises[anchor:].cumsum()
    values[:anchor] = -rises[:anchor][::-1].cumsum()[::-1]
    return values


def _solve_irreducible(
    x: Floats, p: Floats, y: Floats, q: Floats, rewards: Floats, deadline: Deadline
) -> _ComponentSolution:
    """Solve one component. The two end masses of q may be partly those of its neighbours."""
    zeros = np.zeros(len(x))
    if len(y) == 1:
        stays = np.zeros(len(x), np.int64)
        return _ComponentSolution(np.arange(len(x)), stays, p, np.zeros(1), rewards[:, 0], zeros)

    # The component's share of each end follows from its mean distance to the other end.
    q = q.copy()
    for end, other in (0, y[-1]), (-1, y[0]):
        unexplained = p @ (x - other) - q[1:-1] @ (y[1:-1] - other)
        q[end] = max(unexplained / (y[end] - other), 0)
    if len(x) == 1:
        source = np.zeros(len(y), np.int64)
        return _ComponentSolution(source, np.arange(len(y)), q, rewards[0], zeros, zeros)

    network, couplings = tabulated_network(x, p, y, q, rewards)
    hedge, flow, _ = maximise(network, couplings, deadline)
    assert flow is not None  # the first couplings are a model
    sources, targets = network.steps[1].split(flow.arcs[1])
    return _ComponentSolution(
        sources=sources,
        targets=targets,
        masses=flow.masses[1] * p.sum(),
        static=target_options(network, hedge.positions),
        values=hedge.values[1],
        holdings=hedge.holdings[1][:, 0],
    )


def _puts_agree(x: Floats, p: Floats, y: Floats, q: Floats) -> Bools:
    """Whether the two laws' puts agree at each y, to the digits that they have.

    A put's price is the integral of the distribution function up to its strike.
    """
    atoms = np.append(y, x)
    order = atoms.argsort(kind="stable")
    widths = np.diff(atoms[order])
    at_targets = np.flatnonzero(order < len(y))

    def integral(distribution: Floats) -> Floats:
        return np.append(0, (distribution[:-1] * widths).cumsum())[at_targets]

    second = np.append(q, np.zeros(len(p)))[order].cumsum()
    difference = np.append(q, -p)[order].cumsum()
    strike_rounding = 4 * EPS * np.abs(y) * second[at_targets]
    return np.asarray(integral(difference) <= _TOUCH * integral(second) + strike_rounding)
