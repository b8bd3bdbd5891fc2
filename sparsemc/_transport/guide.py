"""Finding the arcs that an optimal flow needs, by interior points on a growing set of them.

Duals from the inside of the optimal face price arcs far better than those of a vertex: they take a
few rounds where the simplex method takes hundreds.
"""

import logging
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._lp import Program
from sparsemc._lp.deadline import Deadline
from sparsemc._lp.interior import Blocked, centre
from sparsemc._transport.cover import Cover, tight_arcs
from sparsemc._transport.dense import central_flow
from sparsemc._transport.master import PENALTY, Arcs, Master, union

log = logging.getLogger(__name__)

_DENSE_ROWS = 5000  # beyond this, HiGHS's sparse method takes the place of ours
_ROUNDS = 40
_PATIENCE = 5  # rounds that may pass with no progress
_FIRST = 12  # arcs a state and an asset
_LISTS = ((1, 3), (4, 2), (16, 2))  # of each list that is thinned this much, the tightest so many

Start: TypeAlias = tuple[Floats, Arcs]  # the positions and arcs of a problem that is nearly this


class Guide:
    def __init__(self, master: Master, seeds: Arcs, deadline: Deadline, accuracy: float) -> None:
        self._fine, self._goal = min(10 * accuracy, 1e-7), max(accuracy / 3, 1e-7)
        self._master, self._network, self._deadline = master, master.network, deadline
        steps = self._network.steps
        # All arcs are taken if they cost less than the rounds would.
        states, arcs = sum(len(s.x) for s in steps), sum(len(s.x) * len(s.y) for s in steps)
        self._whole = arcs <= max(2e4, min(master.dense_rows, 2000) ** 3 / 2e4, 100 * states)
        self._whole &= arcs < 3e6
        self._seeds, self._arcs = seeds, seeds
        self._masses: list[Floats] = []

    def run(self, offer: Callable[[Floats], Cover], start: Start | None) -> None:
        """`offer` makes a hedge of positions."""
        master = self._master
        arcs, excess = self._seeds, 1.0
        if self._is_line():
            if self._run_dense(offer) < 10 * self._goal:
                return
            arcs, self._whole = union(arcs, self.face(0)), False
        elif start is not None:
            self._hedge, excess = offer(start[0]), 1e-5
            arcs = self._grown(union(arcs, start[1]), -1)
        arcs = master.usable(union(arcs, [self._spread(k) for k in range(len(arcs))]))
        history = []
        for turn in range(_ROUNDS):
            self._arcs, program = arcs, master.program(arcs, PENALTY)
            tolerance = self._fine if self._whole else min(max(excess**1.2 / 50, self._fine), 1e-3)
            x, y = self._centre(program, tolerance)
            self._hedge = offer(master.positions(y))
            self._masses = np.split(x[master.fixed :], np.cumsum([len(a) for a in arcs])[:-1])
            excess = self._excess(np.einsum("i,i", program.cost, x))
            history.append(excess)
            if len(history) > _PATIENCE and min(history[-_PATIENCE:]) > 0.9 * min(
                history[:-_PATIENCE]
            ):
                break
            if self._whole or (tolerance <= 10 * self._fine and excess < self._goal):
                break
            arcs = master.usable(self._grown(arcs, turn))
            if tolerance == self._fine and sum(map(len, arcs)) == sum(map(len, self._arcs)):
                break

    def _grown(self, arcs: Arcs, turn: int) -> Arcs:
        """With tight arcs from thinned lists too, or the support could only creep."""
        for thinning, count in _LISTS:
            arcs = union(arcs, tight_arcs(self._network, self._hedge, count, count, thinning, turn))
        return arcs

    def _is_line(self) -> bool:
        network, last = self._network, self._network.steps[-1]
        plain = last.budget is None and not last.exotics and last.statics.nnz == len(last.y)
        live = np.count_nonzero(last.spare < 0)
        two = len(network.steps) == 2 and network.pinned and len(network.unit) == 1
        return plain and two and 1 < live <= _DENSE_ROWS * 2 and len(last.x) * 20 > live

    def _run_dense(self, offer: Callable[[Floats], Cover]) -> float:
        network, step, size = self._network, self._network.steps[1], self._master.size
        i, j = np.flatnonzero(network.masses[1]), np.flatnonzero(step.spare < 0)
        p, q, middle = network.masses[1][i], step.weights[j], step.y[step.weights.argmax(), 0]
        cost = step.reward[step.memory[i] % len(step.reward)][:, j]
        cost = np.ascontiguousarray((network.levels[0][1] - cost) / size)
        x, y = ((prices - middle) / network.unit[0] for prices in (step.x[i, 0], step.y[j, 0]))
        flow, v = central_flow(cost, x, p, y, q, self._fine, self._deadline)
        positions = np.zeros(len(network.market.rhs))
        positions[step.statics.indices[j]] = -size * v
        self._hedge = offer(positions)
        rows, columns = np.nonzero(flow > np.minimum.outer(1e-5 * p / len(q), 1e-5 * q / len(p)))
        self._arcs = [np.empty(0, np.int64), i[rows] * len(step.y) + j[columns]]
        self._masses = [np.empty(0), flow[rows, columns]]
        return self._excess(np.einsum("ij,ij", cost, flow))

    def _excess(self, cost: float) -> float:
        """How much dearer the last hedge is than a flow of this cost."""
        network, size = self._network, self._master.size
        start = network.steps[0].reward[0] @ network.steps[0].weights
        earned = sum(network.levels[0][1:]) + (start if network.pinned else network.levels[0][0])
        excess = abs((self._hedge.cost - earned) / size + cost)
        log.debug("round: the hedge is dearer by %.1e", excess)
        return float(min(excess, 1.0))

    def face(self, turn: int) -> Arcs:
        """Arcs that carry the last flow. If it is spread thin, a sample: wider at each turn."""
        found, rng = [], np.random.default_rng(turn)
        near = tight_arcs(self._network, self._hedge, 3 + 2 * turn, 1 + turn) if turn < 4 else None
        for k, (step, keys, mass) in enumerate(
            zip(self._network.steps, self._arcs, self._masses, strict=True)
        ):
            states, moves = np.divmod(keys, len(step.y))
            through = np.minimum(np.bincount(states, mass)[states], np.bincount(moves, mass)[moves])
            real = (mass > 1e-7 * self._shares(k, keys)) & (mass > 1e-6 * through)
            if np.count_nonzero(real) > 8 * (len(step.x) + len(step.y)):
                real &= mass * 8 * 3.0 ** min(turn, 20) > through * rng.random(len(keys))
            kept = keys[real]
            found.append(kept if near is None else np.append(kept, near[k]))
        return found

    def _spread(self, k: int) -> Ints:
        """A first set of arcs: from each state, moves that are spread over the next grid."""
        step = self._network.steps[k]
        count, moves = len(step.x), len(step.y)
        each = _FIRST * step.x.shape[1] * max(1, moves // (3 * count))
        if self._whole or each >= moves:
            return np.arange(count * moves)
        levels = (np.arange(each) + np.arange(count)[:, None] * 0.6180339887 % 1) / each
        weights = step.weights / step.weights.sum() + 0.5 / moves
        picked = np.searchsorted(weights.cumsum(), 1.5 * levels).clip(max=moves - 1)
        return np.asarray((np.arange(count)[:, None] * moves + picked).ravel())

    def _shares(self, k: int, keys: Ints) -> Floats:
        """A guess at the flow on each arc."""
        step = self._network.steps[k]
        states, moves = np.divmod(keys, len(step.y))
        leaving = self._network.masses[k][states] / np.bincount(states)[states]
        return np.minimum(leaving, step.weights[moves] / np.bincount(moves)[moves])

    def _centre(self, program: Blocked, tolerance: float) -> tuple[Floats, Floats]:
        master = self._master
        if master.dense_rows > _DENSE_ROWS:
            return Program(*program[:4], self._deadline).centre(tolerance)
        boxes = program.upper[np.isfinite(program.upper)]
        shares = [self._shares(k, keys) for k, keys in enumerate(self._arcs)]
        weights = np.concatenate(
            [np.minimum(boxes, 1 / max(len(boxes), 1)), 0.1 * master.elastic_masses, *shares]
        )
        weights = weights + 1e-3 * weights.mean()
        z = np.abs(program.cost) + 1
        return centre(
            program, 30 * weights / z, np.zeros(master.rows), z, tolerance, self._deadline
        )
