"""Maximising a network's mean reward, with a certificate on each side of the optimum.

Column generation first finds the arcs that matter. A large program's flow is then corrected until
it meets the constraints. If that leaves a gap, and always for a small program, HiGHS's simplex
method finishes on those arcs. With `whole`, HiGHS gets every arc at once, and works alone.

Every dual that is met gives a hedge, and every feasible flow gives a model. The best of each is
kept, so the search can stop at any time with a valid bound and its gap.
"""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._numerics.lp.deadline import Deadline, OutOfTime
from sparsemc._order.measures.line import TOLERANCE
from sparsemc._transport.flow import Flow, FlowAudit, audit, markov_flow, usual_reward
from sparsemc._transport.network import Arcs, Network, joined_arcs
from sparsemc._transport.solvers.column_generation import ColumnGeneration
from sparsemc._transport.solvers.master import FIRST_PENALTY, MasterProgram, for_highs
from sparsemc._transport.solvers.penalties import floored, reward_floors, without_dust_below
from sparsemc._transport.solvers.tight_arcs import tight_arcs
from sparsemc._transport.solvers.two_marginals import WarmStart
from sparsemc._transport.superhedge import (
    Superhedge,
    build_superhedge,
    recheck,
    without_idle_positions,
)

log = logging.getLogger(__name__)

# The most that a model may miss, in mass or in drift over the spread.
MAX_DEFECT = 1e-10
# The gap that is sought, as a share of the payoff's size.
_ACCURACY = 1e-10
# Past this many arcs into the second of two dates, each further digit takes a round of seconds.
_VAST_ARCS = 2e7
_VAST_ACCURACY = 2e-9

# The other constants are empirical. They affect the time and the gap, and never the validity of a
# bound. After changing one, run benchmarks/transport.py.

# When the gap counts as closed.
GAP_ROUNDINGS = 16  # this many times the hedge's rounding error is always tolerated
_LOOSEST_ACCURACY = 1e-6  # whatever the leeway
_LEAST_PAYOFF_SIZE = 1e-6  # of the rewards' scale
_CLOSING_DEFECT = 1e-3  # of the accuracy
_DEFECT_PRICE = 1e3  # in rewards' scales, when two models are compared

# Correcting the flow of a large program.
_SMALL_ROWS = 900  # which HiGHS solves in no time
_DUST_SHARES = (1e-4, 1e-7, 0)  # tried in turn: see `ColumnGeneration.feasible_point`
_CORRECTED_LEEWAY = 30  # times the accuracy
_SLOW_SIMPLEX_FACTOR = 4  # times `_SMALL_ROWS`
_SLOW_SIMPLEX_LEEWAY = 1e3

# The simplex method.
_MAX_TURNS = 400
_STALL_LEEWAY = 10  # a factor for each turn in a row that fails to halve the excess
_MAX_STALLS = 3  # that count
_DUAL_MAGNIFICATION = 1e4
_PENALTY_GROWTH = 100
_MAX_PENALTY = 1e9
_NO_BREACH = 1e-15
_SLIGHT_BREACH = 8 * TOLERANCE  # what marginals that passed the test of order may still force
_ARBITRAGE_ROUNDINGS = 100  # an arbitrage must earn this many times its rounding error

# Solving again at a smaller scale: see `_is_drowned`.
_DROWNED_SHARE = 1e-3
_NOTHING_EARNED = 1e-12
_DROWNED_LEEWAY = 10
_FLOORED_GAP = 1e-8  # of the bound; a wider gap is a reason to try a floor under the rewards


class TransportSolution(NamedTuple):
    hedge: Superhedge
    flow: Flow | None  # None if time ran out before any model was found
    gap: float


class NoModel(Exception):
    """The program is infeasible. `arbitrage` never ends below 0, and costs less than 0."""

    def __init__(self, arbitrage: Superhedge) -> None:
        self.arbitrage = arbitrage


class _AuditedFlow(NamedTuple):
    flow: Flow
    audit: FlowAudit


def maximise(
    network: Network,
    couplings: list[Sparse] | None,
    deadline: Deadline,
    accuracy: float = _ACCURACY,
    start: tuple[Floats, Arcs] | None = None,
    *,
    whole: bool = False,
) -> TransportSolution:
    """The best hedge and model that are found in time. Raises `NoModel` if there is none.

    `couplings`, of consecutive dates, are a first guess at a model. `start` has the positions and
    the arcs of a problem that is nearly this one.
    """
    if _is_vast(network):
        accuracy = max(accuracy, _VAST_ACCURACY)
    solution = _maximise(network, couplings, deadline, accuracy, start, whole)
    for floor in reward_floors(network):
        if solution.gap <= _FLOORED_GAP * abs(solution.hedge.cost) or deadline.left <= 0:
            break
        with contextlib.suppress(NumericalError):
            raised = floored(network, floor)
            hedge, flow, _ = _maximise(raised, couplings, deadline, accuracy, None, whole)
            if flow is not None:
                flow = without_dust_below(network, flow, floor)
            if flow is not None and audit(network, flow).defect <= MAX_DEFECT:
                solution = min(solution, certify(network, hedge, flow), key=lambda one: one.gap)
    return solution


def _is_vast(network: Network) -> bool:
    return len(network.steps) == 2 and network.steps[1].arc_count > _VAST_ARCS


def _maximise(
    network: Network,
    couplings: list[Sparse] | None,
    deadline: Deadline,
    accuracy: float,
    start: tuple[Floats, Arcs] | None,
    whole: bool,
) -> TransportSolution:
    search = _Search(network, None if whole else couplings, deadline, accuracy, whole)
    with contextlib.suppress(OutOfTime):
        search.run(None if start is None else WarmStart(*start))
        if search.model is None:
            raise NumericalError(
                f"no model passed its recheck (the least defect was {search.least_defect:.2g}), "
                "and no arbitrage was found either: the data are on the edge of what a martingale "
                "can fit"
            )
    hedge = without_idle_positions(network, search.hedge, search.penalty * network.levels.scale)
    model = search.model
    solution = certify(network, hedge, None if model is None else model.flow)
    if model is None or network.size or not _is_drowned(network, model, solution.gap, accuracy):
        return solution

    with contextlib.suppress(NumericalError):
        smaller = replace(network, size=model.audit.size)
        rescaled = _maximise(smaller, couplings, deadline, accuracy, None, whole)
        if rescaled.gap < solution.gap:
            return rescaled
    return solution


def _is_drowned(network: Network, model: _AuditedFlow, gap: float, accuracy: float) -> bool:
    """Whether huge rewards that the optimum avoids set the scale, and left too wide a gap."""
    scale = network.levels.scale
    earned = model.audit.size
    if earned <= _NOTHING_EARNED * scale or gap <= _DROWNED_LEEWAY * accuracy * earned:
        return False
    return usual_reward(network, model.flow) < _DROWNED_SHARE * scale


def certify(network: Network, hedge: Superhedge, flow: Flow | None) -> TransportSolution:
    """Recheck a hedge, and measure its gap."""
    recheck(network, hedge)
    if flow is None:
        # The optimum, if there is one, is no less than any lower bound.
        floor = build_superhedge(network.negated(), network.no_positions(), network.levels.scale)
        gap = abs(hedge.cost + floor.cost) + floor.rounding + hedge.rounding
    else:
        checked = audit(network, flow)
        gap = abs(hedge.cost - checked.least) + checked.residual_bound(hedge)
    return TransportSolution(hedge, flow, gap)


class _Search:
    """A search, with the cheapest hedge and the best model that it has met."""

    def __init__(
        self,
        network: Network,
        couplings: list[Sparse] | None,
        deadline: Deadline,
        accuracy: float,
        whole: bool,
    ) -> None:
        self._whole = whole
        self._network = network
        self._deadline = deadline
        self._accuracy = accuracy
        self._master = MasterProgram(network)
        self._scale = network.levels.scale
        self._known_feasible = False

        self.penalty = FIRST_PENALTY
        self.hedge = build_superhedge(network, network.no_positions(), self.penalty * self._scale)
        self.model: _AuditedFlow | None = None
        self.least_defect = np.inf

        first, *later = network.steps
        self._seeds: Arcs = [np.arange(len(first.y)), *(np.arange(0) for _ in later)]
        if couplings is not None:
            flow, arcs = markov_flow(network, couplings)
            self._offer_flow(flow)
            self._seeds = joined_arcs(self._seeds, arcs)

    def run(self, start: WarmStart | None = None) -> None:
        if self._is_closed():
            return
        if self._whole:
            every_arc = self._master.every_arc()
            self._try_simplex(lambda turn: every_arc)
            return
        generation = ColumnGeneration(
            self._master, self._seeds, self._offer_positions, self._deadline, self._accuracy
        )
        generation.run(start)
        if not self._closes_by_correction(generation):
            self._try_simplex(generation.optimal_arcs)

    def _try_simplex(self, arcs_at_turn: Callable[[int], Arcs]) -> None:
        try:
            self._finish_by_simplex(arcs_at_turn)
        except NumericalError:  # HiGHS gave up. What was found stands, with its gap.
            if self.model is None:
                raise

    def _offer_positions(self, positions: Floats, leeway: float = 1) -> Superhedge:
        """Make a hedge of these positions, and keep it if it is the cheapest so far."""
        hedge = build_superhedge(self._network, positions, leeway * self.penalty * self._scale)
        if hedge.safe_cost < self.hedge.safe_cost:
            self.hedge = hedge
        return hedge

    def _offer_flow(self, flow: Flow) -> FlowAudit:
        """Audit a flow, and keep it if it is the best model so far."""
        checked = audit(self._network, flow)
        self.least_defect = min(self.least_defect, checked.defect)
        if not checked.defect <= MAX_DEFECT:
            return checked
        if self.model is None or self._merit(checked) >= self._merit(self.model.audit):
            self.model = _AuditedFlow(flow, checked)
        return checked

    def _merit(self, checked: FlowAudit) -> float:
        """A flow that breaks its rows by a little must not win over one that keeps them."""
        secured = checked.most - checked.residual_bound(self.hedge)
        return secured - _DEFECT_PRICE * self._scale * checked.defect

    def _tolerance(self, checked: FlowAudit, leeway: float = 1) -> float:
        """The gap that is small enough for a model that earns as this one does."""
        size = max(min(self._scale, checked.size), _LEAST_PAYOFF_SIZE * self._scale)
        accuracy = min(leeway * self._accuracy, _LOOSEST_ACCURACY)
        return accuracy * size + GAP_ROUNDINGS * self.hedge.rounding

    def _is_closed(self, leeway: float = 1) -> bool:
        """Whether the best hedge and model agree to `leeway` times the accuracy."""
        if self.model is None:
            return False
        checked = self.model.audit
        if checked.defect > min(_CLOSING_DEFECT * self._accuracy, MAX_DEFECT):
            return False
        gap = abs(self.hedge.cost - checked.most) + checked.residual_bound(self.hedge)
        return gap <= self._tolerance(checked, leeway)

    def _closes_by_correction(self, generation: ColumnGeneration) -> bool:
        """For a large program a vertex is far from the interior point, and is worth no more."""
        master = self._master
        if master.rows <= _SMALL_ROWS or not master.suits_dense_factors:
            return False
        for dust in _DUST_SHARES:
            arcs, x = generation.feasible_point(dust)
            self._offer_flow(self._flow([arcs], x))
            if self._is_closed(_CORRECTED_LEEWAY):
                return True
        # In these, the simplex method would take minutes for the last two digits.
        slow = len(self._network.steps) > 2 and master.rows > _SLOW_SIMPLEX_FACTOR * _SMALL_ROWS
        return (slow or _is_vast(self._network)) and self._is_closed(_SLOW_SIMPLEX_LEEWAY)

    def _finish_by_simplex(self, arcs_at_turn: Callable[[int], Arcs]) -> None:
        """Run the simplex method on the arcs found, and on any more that its duals call for.

        The *breach* is the total by which a solution breaks the rows, at the penalty.
        """
        master = self._master
        batches = [master.usable(joined_arcs(self._seeds, arcs_at_turn(0)))]
        program = for_highs(master.program(batches[0], self.penalty), self._deadline)
        sharpened = False
        previous_breach = least_excess = np.inf
        stalls = 0
        for turn in range(1, _MAX_TURNS):
            x, duals = program.solve()
            checked = self._offer_flow(self._flow(batches, x))
            latest = self._offer_positions(master.positions(duals))
            breach = float(x[master.penalised].sum())
            excess = self.hedge.cost - checked.most + self.penalty * self._scale * breach
            log.debug(
                "HiGHS: %d columns, excess %.1e, breach %.1e", len(x), excess / self._scale, breach
            )

            # Where many models are optimal, the last digits can take thousands of idle pivots.
            stalls += 1
            if excess < least_excess / 2:
                least_excess = excess
                stalls = 0
            if self._is_closed(_STALL_LEEWAY ** min(stalls, _MAX_STALLS)):
                return

            if excess > self._tolerance(checked):
                tight = tight_arcs(self._network, latest, per_state=2, per_move=1)
                new = self._new_arcs(joined_arcs(tight, arcs_at_turn(turn)), batches)
                if sum(map(len, new)):
                    program.add_columns(*master.columns(new))
                    batches.append(new)
                    continue
                if not sharpened:
                    program.sharpen(_DUAL_MAGNIFICATION)
                    sharpened = True
                    continue

            # The penalised program is solved. What it still breaks is too cheap, or is forced.
            if not self._needs_higher_penalty(breach, previous_breach):
                return
            self.penalty *= _PENALTY_GROWTH
            program.set_costs(master.penalised, self.penalty)
            previous_breach = breach
            sharpened = False

    def _new_arcs(self, offered: Arcs, batches: list[Arcs]) -> Arcs:
        """The usable arcs among those offered that are in none of the batches."""
        new = []
        for k, keys in enumerate(self._master.usable(offered)):
            known = np.concatenate([batch[k] for batch in batches])
            new.append(np.setdiff1d(keys, known, assume_unique=True))
        return new

    def _needs_higher_penalty(self, breach: float, previous_breach: float) -> bool:
        """Whether that may yet remove the breach. Raises `NoModel` if a large one is forced."""
        slight = breach < _SLIGHT_BREACH * (self._network.spread / self._network.unit).max()
        if not slight:
            self._require_feasible()
        forced_by_rounding = slight and breach > previous_breach / 2
        return not (breach < _NO_BREACH or forced_by_rounding or self.penalty >= _MAX_PENALTY)

    def _flow(self, batches: list[Arcs], x: Floats) -> Flow:
        """The flow of a solution of the master program, whose arcs were added in these batches."""
        steps = self._network.steps
        key_parts = [keys for batch in batches for keys in batch]
        ends = np.cumsum([len(keys) for keys in key_parts])
        mass_parts = np.split(x[self._master.fixed_columns :], ends[:-1])

        flow = Flow([], [], self._master.prices(x))
        for k, step in enumerate(steps):
            if k == 0 and self._network.pinned:
                keys = np.arange(len(step.y))
                mass = step.weights
            else:
                keys = np.concatenate(key_parts[k :: len(steps)])
                mass = np.concatenate(mass_parts[k :: len(steps)])
            flow.arcs.append(keys[mass > 0])
            flow.masses.append(mass[mass > 0])
        return flow

    def _require_feasible(self) -> None:
        """Look for an arbitrage, which is a hedge of negative cost for a payoff of 0."""
        if self.model is not None or self._known_feasible:
            return
        search = self
        if any(step.reward.any() for step in self._network.steps):
            search = _Search(self._network.unpaid(), None, self._deadline, _ACCURACY, self._whole)
            search.run()
        hedge = search.hedge
        if search.model is None and hedge.cost < -_ARBITRAGE_ROUNDINGS * hedge.rounding:
            raise NoModel(without_idle_positions(search._network, hedge, search.penalty))
        self._known_feasible = True
