"""Finding the arcs that an optimal flow needs, by interior points on a growing set of them.

Duals from the inside of the optimal face price arcs far better than those of a vertex: they take a
few rounds where the simplex method takes hundreds.
"""

import logging
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._numerics.lp import Program
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.interior import (
    BlockProgram,
    Iterate,
    follow_central_path,
    restore_feasibility,
)
from sparsemc._transport.solvers.master import PENALTY, Arcs, Master, union
from sparsemc._transport.solvers.two_marginals import TwoMarginalProblem
from sparsemc._transport.superhedge import Superhedge, tight_arcs

log = logging.getLogger(__name__)

_ROUNDS = 40
_PATIENCE = 5  # rounds that may pass with no progress
_PENALTY = 100.0  # lower than HiGHS gets: it keeps the duals of empty states small
_POOR = 1e-3  # an excess after a coarse start, from which every arc at once is quicker
_FIRST = 12  # arcs a state and an asset
_LISTS = ((1, 3), (4, 2), (16, 2))  # of each list that is thinned this much, the tightest so many

Offer: TypeAlias = Callable[..., Superhedge]  # makes a hedge of positions, and may raise its cap
Start: TypeAlias = tuple[Floats, Arcs]  # the positions and arcs of a problem that is nearly this


class ColumnGeneration:
    def __init__(self, master: Master, seeds: Arcs, deadline: Deadline, accuracy: float) -> None:
        self._master, self._network, self._deadline = master, master.network, deadline
        self._fine, self._goal = min(3 * accuracy, 1e-7), min(30 * accuracy, 3e-7)
        self._arcs, self._fixed = seeds, np.zeros(master.fixed)
        self._masses: list[Floats] = []
        self._points: list[Iterate] = []

    def run(self, offer: Offer, start: Start | None) -> None:
        self._deadline.check()
        if (line := TwoMarginalProblem.of(self._network)) is None:
            whole = self._takes_all()
            arcs = union(self._arcs, [self._spread(k, whole) for k in range(len(self._arcs))])
            if start is not None:
                arcs = self._started(offer, arcs, start)
            self._rounds(offer, arcs, 1.0 if start is None else 1e-5, whole)
            return
        seeds = self._arcs
        if line.starts_coarse:
            arcs = self._started(offer, seeds, line.coarse_start(self._deadline))
            if self._rounds(offer, arcs, 0.0, False, _POOR if line.fits else np.inf):
                return
        positions, cost, self._arcs, self._masses = line.solve(self._fine, self._deadline)
        self._fixed, self._points = np.zeros(self._master.fixed), []
        for leeway in 1, 1e3, 1e6:  # these duals know no cap, and are steep in light tails
            self._hedge = offer(positions, leeway)
            self._deadline.check()
            if self._excess(cost) < 1e-6:
                return
        self._rounds(offer, self._started(offer, seeds, (positions, self.face(0))), 0.0, False)

    def _started(self, offer: Offer, arcs: Arcs, start: Start) -> Arcs:
        self._hedge = offer(start[0])
        self._deadline.check()
        return self._grown(union(arcs, start[1]), -1)

    def _rounds(
        self, offer: Offer, arcs: Arcs, excess: float, whole: bool, most: float = np.inf
    ) -> bool:
        """False if it gave up, since the first round left an excess above `most`."""
        arcs = self._master.usable(arcs)
        master, history = self._master, []
        for turn in range(_ROUNDS):
            earlier, self._arcs, program = self._arcs, arcs, master.program(arcs, _PENALTY)
            rough = 0 if whole else min(excess**1.2 / 50, 1e-3)
            x, y = self._centre(program, tolerance := max(rough, self._fine), excess, earlier)
            self._hedge = offer(master.positions(y))
            self._deadline.check()
            self._fixed, *self._masses = np.split(
                x, np.cumsum([master.fixed, *map(len, arcs)])[:-1]
            )
            history.append(excess := self._excess(np.einsum("i,i", program.cost, x)))
            if history[0] > most:
                return False
            stalled = min(history[-_PATIENCE:]) > 0.9 * min(history[:-_PATIENCE], default=np.inf)
            if whole or stalled or (tolerance <= 10 * self._fine and excess < self._goal):
                break
            arcs = master.usable(self._grown(arcs, turn))
            if tolerance == self._fine and sum(map(len, arcs)) == sum(map(len, self._arcs)):
                break
        return True

    def _takes_all(self) -> bool:
        """Whether every arc costs less than the rounds would."""
        steps = self._network.steps
        states, arcs = sum(len(s.x) for s in steps), sum(len(s.x) * len(s.y) for s in steps)
        room = max(2e4, min(self._master.dense_rows, 2000) ** 3 / 2e4, 100 * states)
        return arcs <= min(room, 3e6)

    def _grown(self, arcs: Arcs, turn: int) -> Arcs:
        """With tight arcs from thinned lists too, or the support could only creep."""
        for thinning, each in _LISTS:
            # Arcs are cheap beside a large factorisation.
            count = each * (
                max(self._master.dense_rows // 400, 1) if thinning == 1 and turn >= 0 else 1
            )
            arcs = union(arcs, tight_arcs(self._network, self._hedge, count, count, thinning, turn))
        return arcs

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

    def polished(self, dust: float) -> tuple[Arcs, Floats]:
        """The last flow without its dust, moved onto the rows: a point of the optimal face."""
        master, kept = self._master, []
        for k, (keys, mass) in enumerate(zip(self._arcs, self._masses, strict=True)):
            kept.append(mass > dust * self._shares(k, keys))
        arcs = [keys[used] for keys, used in zip(self._arcs, kept, strict=True)]
        x = np.concatenate(
            [self._fixed, *(m[used] for m, used in zip(self._masses, kept, strict=True))]
        )
        x[master.penalised] = 0
        return arcs, restore_feasibility(master.program(arcs, PENALTY), x, self._deadline)

    def _spread(self, k: int, whole: bool) -> Ints:
        """A first set of arcs: from each state, moves that are spread over the next grid."""
        step = self._network.steps[k]
        count, moves = len(step.x), len(step.y)
        each = _FIRST * step.x.shape[1] * max(1, moves // (3 * count))
        if whole or each >= moves:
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

    def _centre(
        self, program: BlockProgram, tolerance: float, excess: float, earlier: Arcs
    ) -> tuple[Floats, Floats]:
        """From a point of the last round, on the arcs `earlier`, well short of `excess`."""
        master = self._master
        if not master.suits_dense_factors:
            return Program(*program[:4], self._deadline).centre(tolerance)
        widths = program.upper[np.isfinite(program.upper)]
        n, boxes = len(widths), np.full(2 * len(widths), 0.2 / max(len(widths), 1))
        shares = [self._shares(k, keys) for k, keys in enumerate(self._arcs)]
        weights = np.concatenate([boxes, 0.1 * master.elastic_masses, *shares])
        # The masses of states with a memory are only guessed, so they are trusted less.
        weights += weights.mean() * (1 if len(shares) > 2 else 1e-3)
        far = [
            point
            for point in self._points
            if 10 * excess < np.einsum("i,i", point.x, point.z) and point.error < 0.3
        ]
        if far:
            old = np.concatenate(
                [np.ones(n + master.fixed, np.bool_), *map(np.isin, self._arcs, earlier)]
            )
            y, mu = far[-1].y, np.einsum("i,i", far[-1].x, far[-1].z) / weights.sum()
            z = np.append(np.zeros(n), np.abs(program.cost - y @ program.matrix)) + mu
            x = mu * weights / z
            x[old], z[old] = far[-1].x, far[-1].z
        else:
            y, z = np.zeros(master.rows), np.append(np.zeros(n), np.abs(program.cost)) + 1
            x = 30 * weights / z
            x[: 2 * n] = np.tile(widths / 2, 2)
            z[: 2 * n] = 30 * weights[: 2 * n] / x[: 2 * n]
        found = follow_central_path(program, weights, Iterate(x, y, z), tolerance, self._deadline)
        self._points = found
        if (
            far and self._deadline.left > 0 and found[-1].error > 100 * tolerance
        ):  # that point was too near the old boundary
            self._points = []
            return self._centre(program, tolerance, excess, earlier)
        return found[-1].x[n:], found[-1].y
