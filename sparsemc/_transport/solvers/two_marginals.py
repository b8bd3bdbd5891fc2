"""Two known marginals on a line, which a dense interior-point method can solve on every arc.

That takes about ``n m^2`` operations an iteration, for n sources and m targets. With many points it
is quicker to solve a coarser problem, and to start column generation from the arcs near its flow.
The coarse problem may itself start from a coarser one.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import maximum_filter

from sparsemc._base.arrays import Floats, Ints
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.dense_transport import central_flow
from sparsemc._transport.network import Arcs, Network, row_blocks

# All these constants are empirical, and affect only the time. After changing one, run
# benchmarks/transport.py.

# The limits of the dense method.
_MAX_TARGETS = 10_000
_MAX_TARGETS_PER_SOURCE = 20
_MAX_DENSE_ARCS = 2e7
_DUST = 1e-5  # an arc with less than this share of an even flow is taken to be empty

# The coarse problem, and when it is used.
_COARSE_POINTS = 512
_REFINEMENT = 4  # the most points for each coarse point, unless that is about `_COARSE_POINTS`
_COARSE_TOLERANCE = 1e-6
_COARSENING = 1.5  # the least ratio of the points to the coarse points that pays
_LIGHT_MASS = 1e-3  # of the mean mass of a target
_LIGHT_TAIL_SHARE = 0.05  # of the targets
_BISECTIONS = 30
_ROUNDING = 1e-9  # of a sum of shares, which must not fall just short of a whole number

# The arcs that are taken from it. A coarse arc is used, or heavy, if it has this share of the
# lighter of its two ends.
_USED_SHARE = 1e-3
_HEAVY_SHARE = 0.03
_NEIGHBOURHOOD = 3  # coarse arcs across, so that each brings its neighbours
_WIDE_NEIGHBOURHOOD = 7  # of a large problem's used arcs: a sample of them costs less than a round
_SAMPLED_ARCS = 48  # that an atom keeps, if its coarse flow is spread over more than twice as many


# Takes the cost, x, p, y and q of a problem on a scale of order one. Gives its flow and its dual v.
CoarseSolver: TypeAlias = Callable[[Floats, Floats, Floats, Floats, Floats], tuple[Floats, Floats]]


class WarmStart(NamedTuple):
    """The positions and the arcs of a problem that is nearly the one at hand."""

    positions: Floats
    arcs: Arcs


class DenseSolution(NamedTuple):
    positions: Floats
    cost: float  # of the flow, as in the master program
    arcs: Arcs  # on which the flow is more than dust
    masses: list[Floats]


class TwoMarginalProblem(NamedTuple):
    """The sources x with masses p, and the targets y with masses q, on a scale of order one.

    Atoms with no mass are left out. `states` and `moves` are the others' places in the network.
    """

    network: Network
    states: Ints
    x: Floats
    p: Floats
    moves: Ints
    y: Floats
    q: Floats

    @staticmethod
    def of(network: Network) -> "TwoMarginalProblem | None":
        """None if the network is of another kind, or does not suit the dense method."""
        if len(network.steps) != 2 or len(network.unit) != 1 or not network.pinned:
            return None
        step = network.steps[1]
        one_atom_per_move = step.statics.nnz == len(step.y)
        if step.budget is not None or step.exotics or not one_atom_per_move:
            return None
        states = np.flatnonzero(network.masses[1])
        moves = np.flatnonzero(step.spare < 0)
        if not 1 < len(moves) <= min(_MAX_TARGETS, _MAX_TARGETS_PER_SOURCE * len(states)):
            return None

        mode = step.y[step.weights.argmax(), 0]
        x = (step.x[states, 0] - mode) / network.unit[0]
        y = (step.y[moves, 0] - mode) / network.unit[0]
        p = network.masses[1][states]
        return TwoMarginalProblem(network, states, x, p, moves, y, step.weights[moves])

    @property
    def fits(self) -> bool:
        """Whether the arcs are few enough to be solved all at once."""
        return len(self.x) * len(self.y) <= _MAX_DENSE_ARCS

    @property
    def starts_coarse(self) -> bool:
        """A coarse problem says little about light tails, so with those it is a last resort."""
        large = len(self.x) * len(self.y) ** 2 > (_COARSENING * _COARSE_POINTS) ** 3
        light_tails = np.mean(self.q < _LIGHT_MASS / len(self.y)) > _LIGHT_TAIL_SHARE
        return large and not (light_tails and self.fits)

    @property
    def has_uneven_targets(self) -> bool:
        return bool(self.q.min() < _LIGHT_MASS * self.q.mean())

    def covering_light_targets(self, positions: Floats, values: Floats, holdings: Floats) -> Floats:
        """The positions, with what each target needs to cover the moves from heavier sources.

        A restricted program says little of a light target's dual. Left as it is, that dual can
        make every source need more capital, when more options there would cost next to nothing.
        """
        step = self.network.steps[1]
        x = step.x[self.states]
        y = step.y[self.moves, 0]
        atoms = step.statics.indices[self.moves]
        positions = positions.copy()
        for block in row_blocks(len(x), len(y)):
            needed = step.rows(step.reward, self.states[block])[:, self.moves]
            needed = needed - values[block, None] - holdings[block, None] * (y - x[block])
            most = needed.max(axis=0, where=self.p[block, None] > self.q, initial=-np.inf)
            positions[atoms] = np.maximum(positions[atoms], most)
        return positions

    def solve(self, tolerance: float, deadline: Deadline) -> DenseSolution:
        cost = self._cost(self.moves)
        flow, v = central_flow(cost, self.x, self.p, self.y, self.q, tolerance, deadline)
        dust = np.minimum.outer(_DUST * self.p / len(self.q), _DUST * self.q / len(self.p))
        sources, targets = np.nonzero(flow > dust)
        return DenseSolution(
            positions=self._positions(v),
            cost=float(np.einsum("ij,ij", cost, flow)),
            arcs=self._arcs(sources, targets),
            masses=[np.empty(0), flow[sources, targets]],
        )

    def coarse_start(self, solve_large: CoarseSolver, deadline: Deadline) -> WarmStart:
        """Solve a coarser problem, whose laws are still in convex order.

        Runs of sources are merged at their means, which narrows the first law. Each target is split
        between the two kept targets around it, which widens the second.
        """
        _, _, x, p, _, y, q = self
        points = max(len(x), len(y)) // _REFINEMENT
        is_large = points > _COARSENING * _COARSE_POINTS
        if not is_large:
            points = _COARSE_POINTS
        runs = _runs_of_neighbours(x, points)
        coarse_p = np.bincount(runs, p).astype(float)
        coarse_x = np.bincount(runs, p * x) / coarse_p

        kept = np.unique([*_run_starts(_runs_of_neighbours(y, points)), len(y) - 1])
        coarse_y = y[kept]
        below = np.searchsorted(coarse_y[1:-1], y, side="right")
        upward = (y - coarse_y[below]) / np.diff(coarse_y)[below]
        split_masses = np.append(q * (1 - upward), q * upward)
        coarse_q = np.bincount(np.append(below, below + 1), split_masses).astype(float)

        cost = self._cost(self.moves[kept])
        cost *= p[:, None]
        cost = np.add.reduceat(cost, _run_starts(runs)) / coarse_p[:, None]
        coarse = cost, coarse_x, coarse_p, coarse_y, coarse_q
        if is_large:
            flow, v = solve_large(*coarse)
        else:
            flow, v = central_flow(*coarse, _COARSE_TOLERANCE, deadline)

        lighter_end = np.minimum.outer(coarse_p, coarse_q)
        reach = _WIDE_NEIGHBOURHOOD if is_large else _NEIGHBOURHOOD
        used = maximum_filter(flow > _USED_SHARE * lighter_end, reach)
        heavy = maximum_filter(flow > _HEAVY_SHARE * lighter_end, _NEIGHBOURHOOD)
        nearest = np.where(upward > 0.5, below + 1, below)
        sources, targets = np.nonzero(used[runs][:, nearest])
        chosen = heavy[runs[sources], below[targets]] | _sample_of_arcs(sources, targets)
        positions = self._positions(np.interp(y, coarse_y, v))
        return WarmStart(positions, self._arcs(sources[chosen], targets[chosen]))

    def _cost(self, moves: Ints) -> Floats:
        step = self.network.steps[1]
        centres, scale = self.network.levels
        rows = step.memory[self.states] % len(step.reward)
        cost = np.ascontiguousarray(step.reward[np.ix_(rows, moves)])
        cost -= centres[1]
        cost /= -scale
        return cost

    def _positions(self, v: Floats) -> Floats:
        """The positions in the targets' atoms that the dual v stands for."""
        positions = self.network.no_positions()
        atoms = self.network.steps[1].statics.indices[self.moves]
        positions[atoms] = -self.network.levels.scale * v
        return positions

    def _arcs(self, sources: Ints, targets: Ints) -> Arcs:
        keys = self.network.steps[1].keys(self.states[sources], self.moves[targets])
        return [np.empty(0, np.int64), keys]


def _sample_of_arcs(sources: Ints, targets: Ints) -> np.ndarray:
    """Where many flows are optimal a sample will do. Arcs that few can replace are all kept."""
    rivals = np.minimum(np.bincount(sources)[sources], np.bincount(targets)[targets])
    draws = np.random.default_rng(0).random(len(sources))
    return np.asarray((rivals < 2 * _SAMPLED_ARCS) | (draws * rivals < _SAMPLED_ARCS))


def _runs_of_neighbours(points: Floats, count: int) -> Ints:
    """Number about `count` runs, which are short where the points are far apart.

    Each point takes a share of a run, in proportion to its `room` but at most 1. Bisection finds
    the proportion.
    """
    gaps = np.gradient(points)
    room = 1 + gaps / gaps.mean()
    low = 0.0
    high = 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if np.minimum(middle * room, 1).sum() < count:
            low = middle
        else:
            high = middle
    labels = np.floor(np.minimum(high * room, 1).cumsum() + _ROUNDING)
    return np.unique(labels, return_inverse=True)[1]


def _run_starts(runs: Ints) -> Ints:
    return np.flatnonzero(np.diff(runs, prepend=-1))
