"""A payoff of three or more expiries: the options to hold, from a program on shared nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats
from sparsemc._contracts.payoff import traits_of
from sparsemc._laws.measure import Measure
from sparsemc._market.hedging.butterfly_basis import Ladder, rung
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.program import Solved, solve
from sparsemc._market.hedging.strategy import Model
from sparsemc._market.slices import Slice
from sparsemc._models.forward import ForwardMap
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.stretch import SinhStretch
from sparsemc._transport.assemble import Restrictions, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.flow import audit
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.network import CASH
from sparsemc._transport.solvers.solve import maximise
from sparsemc._transport.state_graph import NodeLayer, build_state_graph

_STATES = 6400  # over all the expiries
_NODES = 80


class Several:
    """Where the strikes are more than the nodes, they are thinned, which keeps a bound valid."""

    def __init__(
        self,
        claim: Claim,
        sign: int,
        slices: Sequence[Slice],
        ends: tuple[float, float],
        cells: int,
    ) -> None:
        self._claim, self._sign, self._slices, self._ends = claim, sign, slices, ends
        count, steps = _NODES * (4 if claim.flags_only else 1), claim.count - 1
        if traits_of(claim.payoff).remembers_paths:
            count = max(int(_STATES ** (1 / steps)), 2 * claim.count)
        self._most = _STATES if steps == 2 else _STATES // 2 // steps
        self._scale = 1.5 * Ladder([rung(slices[-1], *ends)]).unit[0]
        self._kept = [np.unique(one.strike) for one in slices]
        self.thinned = sum(map(len, self._kept)) > 0.75 * count
        if self.thinned:
            self._kept = [self._thinned(one, int(0.75 * count) // claim.count) for one in slices]
        strikes = [kept / one.forward for kept, one in zip(self._kept, slices, strict=True)]
        nodes = np.unique(np.concatenate([ends, claim.barriers(), *strikes]).clip(*ends))
        self._nodes, self.edges = self._cut(nodes, count), self._cut(nodes, cells)
        # What the cells lose is paid in advance, by options where those are cheap.
        # Cash would have to cover the widest cell.
        widths = np.interp(self._nodes, self.edges, np.gradient(self.edges))
        self._losses = np.outer(claim.slopes(), widths)

    def solve(self, top: float) -> tuple[Ladder, Solved, Model]:
        """The dearest martingale on the nodes and `top` that fits the strikes that are kept."""
        pairs, x = zip(self._slices, self._kept, strict=True), np.unique([*self._nodes, top])
        ladder, count = (
            Ladder([rung(one, x[0], top, kept) for one, kept in pairs]),
            self._claim.count,
        )
        layer = NodeLayer(
            x[:, None], csr_array((len(x), 0)), ladder.weights(x), np.full(len(x), -1)
        )
        steps = build_state_graph(
            [layer] * count, [self._track()], [None] * count, (), self._most
        ).steps
        for k, step in enumerate(steps):
            cash = {} if k else {CASH: np.ones((1, len(step.y)))}
            ends = (step.least, step.reward) if self._sign > 0 else (-step.reward, -step.least)
            statics = ladder.tents(k, step.y[:, 0])
            ends = ends[0], ends[1] + np.interp(step.y[:, 0], self._nodes, self._losses[k])
            steps[k] = replace(step, statics=statics, exotics=cash, least=ends[0], reward=ends[1])
        solved = solve(ladder, steps, None)
        masses = [
            np.bincount(step.target[keys % len(step.y)], mass, len(x)).astype(float)
            for step, keys, mass in zip(steps, solved.flow.arcs, solved.flow.masses, strict=True)
        ]
        return ladder, solved, Model([x] * count, masses, [], solved.earned)

    def model_on(self, laws: list[Measure]) -> Model:
        """A dear martingale with these marginals, which fit every quote."""
        dates, count = checked_dates(laws), self._claim.count
        terms = Restrictions([None] * count, np.empty((0, 2)), 0, self._most)
        network = assemble(dates, [self._track()], terms).network
        network = network if self._sign > 0 else network.negated()
        # With too many states for the best one to be found, the first will do.
        hurry = sum(len(step.x) for step in network.steps) > 2 * _STATES
        flow = maximise(
            network, first_couplings(dates), Deadline(0 if hurry else np.inf), 1e-6
        ).flow
        assert flow is not None  # the first couplings are a model
        earned = audit(network, flow).least, 0.0
        return Model([law.points for law in laws], [law.weights for law in laws], [], earned)

    def _track(self) -> IntervalAutomaton:
        claim = self._claim
        carry = ForwardMap(np.array(claim.forwards), np.full(claim.count, claim.discount))
        return IntervalAutomaton(claim.payoff, np.arange(float(claim.count)), (), True, carry)

    def _cut(self, points: Floats, count: int) -> Floats:
        """Cut the gaps between points, into about `count` cells that are narrow at the money."""
        stretch = SinhStretch(1.0, self._scale)
        places = stretch.coordinates(points)
        lengths, pieces = np.diff(places), np.ones(len(points) - 1, np.int64)
        for _ in range(count - len(pieces)):
            pieces[(lengths / pieces).argmax()] += 1
        parts = zip(places, places[1:], pieces, strict=False)
        inner = np.concatenate([np.linspace(a, b, n + 1)[1:-1] for a, b, n in parts])
        return np.unique([*points, *stretch.values(inner)])

    def _thinned(self, quotes: Slice, count: int) -> Floats:
        strikes = np.unique(quotes.strike)
        places = SinhStretch(1.0, self._scale).coordinates(strikes / quotes.forward)
        wanted = np.linspace(places[0], places[-1], max(count, 2))
        return np.asarray(strikes[np.unique(np.abs(places - wanted[:, None]).argmin(axis=1))])
