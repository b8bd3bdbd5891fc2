"""Column generation: an interior-point method finds the arcs that matter, and HiGHS the optimum.

Every dual that is met gives a hedge, and every feasible flow a model. The best of each is kept, so
the search can stop at any time with a valid bound and its gap.
"""

import contextlib
import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._numerics.lp import Program
from sparsemc._numerics.lp.deadline import Deadline, OutOfTime
from sparsemc._order.measures.line import TOLERANCE
from sparsemc._transport.flow import Flow, FlowAudit, audit, markov_arcs, usual_reward
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.column_generation import ColumnGeneration, Start
from sparsemc._transport.solvers.master import PENALTY, Arcs, Master, union
from sparsemc._transport.superhedge import Superhedge, cover, levelled, recheck, tight_arcs

log = logging.getLogger(__name__)

DEFECT = 1e-10  # the most that a model may miss, in mass or in drift over the spread
_GAP = 1e-10  # of the payoff's size
_DEAREST = 1e9  # penalty
_SMALL = 900  # rows, which HiGHS solves in no time
_DUST = (1e-4, 1e-7, 0)  # shares of the usual flow of an arc that are tried as a threshold
_ROUNDS = 400


class Solution(NamedTuple):
    hedge: Superhedge
    flow: Flow | None  # None if time ran out before any model was found
    gap: float


class NoModel(Exception):
    """With a hedge that never ends below 0, and costs less."""

    def __init__(self, arbitrage: Superhedge) -> None:
        self.arbitrage = arbitrage


def maximise(
    network: Network,
    couplings: list[Sparse] | None,
    deadline: Deadline,
    accuracy: float = _GAP,
    start: Start | None = None,
) -> Solution:
    """`couplings`, of consecutive dates, are a first guess at a model."""
    search = _Search(network, couplings, deadline, accuracy)
    with contextlib.suppress(OutOfTime):
        search.run(start)
        if search.model is None:
            raise NumericalError(
                f"no model passed its recheck (the least defect was {search.defect:.2g}), and no "
                "arbitrage was found either: the data are on the edge of what a martingale can fit"
            )
    hedge = levelled(network, search.hedge, search.penalty * search.size)
    found = conclude(network, hedge, search.model and search.model[0])
    if search.model is None or network.size:
        return found
    size, usual = search.model[1].size, usual_reward(network, search.model[0])
    # Huge penalties that the optimum avoids have drowned what it earns: look again at that scale.
    drowned = size > 1e-12 * search.size and usual < 1e-3 * search.size
    if drowned and found.gap > 10 * accuracy * size:
        with contextlib.suppress(NumericalError):
            again = maximise(replace(network, size=size), couplings, deadline, accuracy)
            return again if again.gap < found.gap else found
    return found


def conclude(network: Network, hedge: Superhedge, flow: Flow | None) -> Solution:
    """Recheck a hedge, and measure its gap."""
    recheck(network, hedge)
    if flow is None:  # the optimum, if there is one, is no less than any lower bound
        floor = cover(network.negated(), np.zeros(len(hedge.positions)), network.levels[1])
        return Solution(hedge, None, abs(hedge.cost + floor.cost) + floor.rounding + hedge.rounding)
    found = audit(network, flow)
    return Solution(hedge, flow, abs(hedge.cost - found.least) + found.residual_bound(hedge))


class _Search:
    def __init__(
        self, network: Network, couplings: list[Sparse] | None, deadline: Deadline, accuracy: float
    ) -> None:
        self._accuracy = accuracy
        self.network, self.deadline, self.master = network, deadline, Master(network)
        self.penalty, self.size = PENALTY, network.levels[1]
        self.hedge = cover(network, np.zeros(len(network.market.rhs)), self.penalty * self.size)
        self.model: tuple[Flow, FlowAudit] | None = None
        self.defect, self._feasible = np.inf, False
        self._seeds: Arcs = [
            np.arange(len(step.y) * (k == 0)) for k, step in enumerate(network.steps)
        ]
        if couplings is not None:
            flow, arcs = markov_arcs(network, couplings)
            self._offer_flow(flow)
            self._seeds = union(self._seeds, arcs)

    def run(self, start: Start | None = None) -> None:
        if self._closed():
            return
        guide = ColumnGeneration(self.master, self._seeds, self.deadline, self._accuracy)
        guide.run(self._offer_positions, start)
        # For a large program a vertex is far from the centre, and is worth no more.
        if self.master.rows > _SMALL and self.master.suits_dense_factors:
            for dust in _DUST:
                arcs, x = guide.polished(dust)
                self._offer_flow(self._flow([arcs], x))
                if self._closed(30):
                    return
            # Over several dates, the simplex method would take minutes for the last two digits.
            if len(self.network.steps) > 2 and self.master.rows > 4 * _SMALL and self._closed(1e3):
                return
        try:
            self._finish(guide)
        except NumericalError:  # HiGHS gave up. What was found stands, with its gap
            if self.model is None:
                raise

    def _offer_positions(self, positions: Floats, leeway: float = 1) -> Superhedge:
        found = cover(self.network, positions, leeway * self.penalty * self.size)
        if found.cost + found.rounding < self.hedge.cost + self.hedge.rounding:
            self.hedge = found
        return found

    def _offer_flow(self, flow: Flow) -> FlowAudit:
        found = audit(self.network, flow)
        self.defect = min(self.defect, found.defect)
        if found.defect <= DEFECT and (
            self.model is None or self._secured(found) >= self._secured(self.model[1])
        ):
            self.model = flow, found
        return found

    def _secured(self, found: FlowAudit) -> float:
        """A flow that breaks its rows by a little must not win over one that keeps them."""
        return found.most - found.residual_bound(self.hedge) - 1e3 * self.size * found.defect

    def _tolerance(self, found: FlowAudit, leeway: float = 1) -> float:
        size = max(min(self.size, found.size), 1e-6 * self.size)
        return min(leeway * self._accuracy, 1e-6) * size + 16 * self.hedge.rounding

    def _closed(self, leeway: float = 1) -> bool:
        if self.model is None or self.model[1].defect > min(1e-3 * self._accuracy, DEFECT):
            return False
        found = self.model[1]
        return abs(self.hedge.cost - found.most) + found.residual_bound(
            self.hedge
        ) <= self._tolerance(found, leeway)

    def _finish(self, guide: ColumnGeneration) -> None:
        """The simplex method on the guide's arcs, and on any more that its duals call for."""
        master, known = self.master, self.master.usable(union(self._seeds, guide.face(0)))
        program = Program(*master.program(known, self.penalty)[:4], self.deadline)
        batches, sharp, before, least, stalls = [known], False, np.inf, np.inf, 0
        for turn in range(1, _ROUNDS):
            x, duals = program.solve()
            found = self._offer_flow(self._flow(batches, x))
            latest = self._offer_positions(master.positions(duals))
            breach = float(x[master.penalised].sum())
            excess = self.hedge.cost - found.most + self.penalty * self.size * breach
            log.debug(
                "HiGHS: %d columns, excess %.1e, breach %.1e", len(x), excess / self.size, breach
            )
            # Where many models are optimal, the last digits can take thousands of idle pivots.
            least, stalls = (excess, 0) if excess < least / 2 else (least, stalls + 1)
            if self._closed(10 ** min(stalls, 3)):
                return
            if excess > self._tolerance(found):
                offered = union(tight_arcs(self.network, latest, 2, 1), guide.face(turn))
                pairs = zip(master.usable(offered), known, strict=True)
                new = [np.setdiff1d(a, b, assume_unique=True) for a, b in pairs]
                if sum(map(len, new)):
                    program.add_columns(*master.columns(new))
                    batches, known = [*batches, new], union(known, new)
                    continue
                if not sharp:
                    program.sharpen(1e4)
                    sharp = True
                    continue
            # The penalised program is solved. What it still breaks is too cheap, or is forced.
            slight = breach < 8 * TOLERANCE * (self.network.spread / self.network.unit).max()
            if not slight:
                self._require_feasible()
            if breach < 1e-15 or (slight and breach > before / 2) or self.penalty >= _DEAREST:
                return
            self.penalty, before, sharp = 100 * self.penalty, breach, False
            program.set_costs(master.penalised, self.penalty)

    def _flow(self, batches: list[Arcs], x: Floats) -> Flow:
        parts = [keys for batch in batches for keys in batch]
        masses = np.split(x[self.master.fixed :], np.cumsum([len(keys) for keys in parts])[:-1])
        flow, steps = Flow([], [], self.master.prices(x)), self.network.steps
        for k, step in enumerate(steps):
            keys, mass = (
                np.concatenate(parts[k :: len(steps)]),
                np.concatenate(masses[k :: len(steps)]),
            )
            if k == 0 and self.network.pinned:
                keys, mass = np.arange(len(step.y)), step.weights
            flow.arcs.append(keys[mass > 0])
            flow.masses.append(mass[mass > 0])
        return flow

    def _require_feasible(self) -> None:
        """With no payoff, a hedge of negative cost is an arbitrage."""
        if self.model is not None or self._feasible:
            return
        search = self
        if any(step.reward.any() for step in self.network.steps):
            search = _Search(self.network.unpaid(), None, self.deadline, _GAP)
            search.run()
        if search.model is None and search.hedge.cost < -100 * search.hedge.rounding:
            raise NoModel(levelled(search.network, search.hedge, search.penalty))
        self._feasible = True
