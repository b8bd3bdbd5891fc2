"""Hedging a payoff of one or two expiries, by an exchange method for a semi-infinite program.

The hedge must cover the payoff at infinitely many pairs of prices. We solve the linear program on
a grid, and then `sweep` all prices for the cash that its options really need. The prices at which
the hedge was most short join the grid, and the program is solved again. Each round's hedge is
valid. See Hettich and Kortanek, "Semi-infinite programming: theory, methods, and applications"
(1993), for such methods.

Cash must cover the greatest shortfall, but options of the first expiry cost only about its mean. So
before a new round, those alone are chosen again on a much finer grid, which is a far smaller
program and is usually enough.

The grid of x has every strike and every break of the payoff. The grid of y has the strikes, and the
payoff's kinks at each x of the first grid.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from sparsemc._base.arrays import Floats, Function, Ints
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.program import QuoteSolution, quoted_layer, solve_program
from sparsemc._market.hedging.strategy import (
    FittedMartingale,
    HoldingRule,
    SemiStaticHedge,
    first_holding,
    hedge_cost,
)
from sparsemc._market.hedging.surface import PayoffSurface
from sparsemc._market.hedging.sweep import LinearHolding, SweepResult, envelope_values, sweep

# All these constants are empirical. Those on accuracy set the figures in docs/hedges.md.
MAX_ROUNDS = 5
MAX_NEW_NODES = 300  # in a round
MAX_FIRST_NODES = 1500  # past which the payoff's breaks are left out of the first grid
REFIT_PIECES = 8  # into which each cell is cut, to choose the first expiry's options again
# Nodes that span the range above and below the forward, even where there are no strikes.
NODES_ABOVE = 24
NODES_BELOW = 16

# The rounds end once covering all prices adds less than this share to the bound. A bound counts
# as at most the payoff's size, and at least that size over SMALL_BOUND.
TOLERANCE = 2e-4
SMALL_BOUND = 20
SWEEP_REFINEMENT = 100  # how much finer than that the sweep's own tolerance is
# Cash that is added, as a share of the payoff's size: for rounding, or for what a search missed.
PROVED_MARGIN = 1e-12
SAMPLED_MARGIN = 2e-7
# At a jump the best holding is unbounded. It may gain this many payoffs on a typical move.
MAX_LEVERAGE = 1e4

TODAY = np.ones(1)  # the moneyness today, as a grid


class TwoExpiryStrategy(NamedTuple):
    """A constant holding until the first expiry in `dates`, then one that its price sets."""

    dates: list[int]
    stops: list[int]  # as in `Claim`
    branches: list[LinearHolding]  # one for each of `stops`; none if there is only one expiry
    first_holding: float
    span: tuple[float, float]  # the range of moneyness

    def holdings(self, path: Sequence[Floats], exercise: Ints) -> list[Floats]:
        first = self.dates[0]
        held = [np.array(self.first_holding * (k < first)) for k in range(len(path))]
        if self.branches and len(path) > first:
            amounts = [holding(path[first]) for holding in self.branches]
            amount = np.where(exercise == self.stops[-1], amounts[-1], amounts[0])
            for k in range(first, min(self.dates[-1], len(path))):
                held[k] = amount
        return held

    def rules(self) -> Iterator[HoldingRule]:
        first = self.dates[0]
        for k in range(first):
            yield HoldingRule(k, k, *self.span, self.first_holding, self.first_holding, "")
        for k in range(first, self.dates[-1]):
            for branch, holding in enumerate(self.branches):
                state = "exercised" if branch else ""
                for piece in _pieces(holding):
                    yield HoldingRule(k, first, *piece, state)


def _pieces(holding: LinearHolding) -> Iterator[tuple[float, float, float, float]]:
    """Each interval's edges and holdings, with neighbours of one constant holding joined."""
    edges, ends = holding
    is_constant = ends[:, 0] == ends[:, 1]
    continues = (ends[1:] == ends[:-1]).all(axis=1) & is_constant[1:]
    starts = np.flatnonzero(np.append(True, ~continues))
    for start, stop in zip(starts, np.append(starts[1:], len(ends)), strict=True):
        yield edges[start], edges[stop], ends[start, 0], ends[start, 1]


class TwoExpiryResult(NamedTuple):
    hedge: SemiStaticHedge  # its units are those of the hedger's own expiries alone
    model: FittedMartingale
    solution: QuoteSolution  # on the last grids
    first_cost: float  # on the first grids, where the cost for another range can be compared


class TwoExpiryHedger:
    """Hedges ``sign * claim`` from above, with the options of the one or two expiries `dates`."""

    def __init__(self, claim: Claim, sign: int, dates: list[int], basis: ButterflyBasis) -> None:
        self._claim = claim
        self._sign = sign
        self._dates = dates
        self._basis = basis
        self._cap = MAX_LEVERAGE * claim.size / basis.typical_move
        self._surfaces = [self._surface(branch) for branch in range(len(claim.stops))]
        self._grid = self._surfaces[0].grid

        knots = basis.expiries[-1].knots
        above = np.geomspace(1, knots[-1], NODES_ABOVE)
        below = np.linspace(knots[0], 1, NODES_BELOW)
        essential = [basis.expiries[0].knots, knots, above, below]
        levels = [surface.levels for surface in self._surfaces]
        breaks = [surface.breaks() for surface in self._surfaces]
        # The sweep needs every break among its edges. The program's grid x may have fewer.
        self._edges = self._grid(*essential, *levels, *breaks)
        self._x = self._edges if len(self._edges) <= MAX_FIRST_NODES else self._grid(*essential)

    def hedge(self) -> TwoExpiryResult:
        """The cheapest hedge of all the rounds."""
        solution = None
        grid_costs = []
        hedges = []
        for _ in range(MAX_ROUNDS):
            solution, model = self.solve(solution)
            grid_costs.append(solution.cost)
            units = self._basis.option_units(solution.positions)
            hedge, short_at = self._cover(units)
            hedges.append(hedge)
            if len(short_at) and not self._is_close(hedges, solution):
                hedges.append(self._cover(self._refitted(units, short_at))[0])
            if self._is_close(hedges, solution) or not len(short_at):
                break
            self._x = self._grid(self._x, short_at)
            self._edges = self._grid(self._edges, short_at)
        assert solution is not None
        if min(map(self._cost, hedges)) > solution.network.steps[-1].least.max():
            # It costs more than the payoff was seen to pay, so no options at all may do better.
            hedges.append(self._cover([np.zeros_like(held) for held in units])[0])
        return TwoExpiryResult(min(hedges, key=self._cost), model, solution, grid_costs[0])

    def solve(self, start: QuoteSolution | None) -> tuple[QuoteSolution, FittedMartingale]:
        """The program's solution on the present grids, and its model."""
        levels = [surface.levels for surface in self._surfaces]
        slanted = [surface.slanted_at(self._x) for surface in self._surfaces]
        y = self._grid(*levels, *slanted)
        if len(self._dates) == 1:
            return self._solve_one_expiry(y)
        return self._solve_two_expiries(self._x, y, start)

    def _is_close(self, hedges: list[SemiStaticHedge], solution: QuoteSolution) -> bool:
        size = self._claim.size
        cost = min(map(self._cost, hedges))
        scale = max(min(size, abs(cost)), size / SMALL_BOUND)
        return cost - solution.cost < TOLERANCE * scale

    def _refitted(self, units: list[Floats], short_at: Floats) -> list[Floats]:
        """The second expiry's options, with those of the first that best cover what they leave."""
        x = self._grid(np.linspace(self._x[:-1], self._x[1:], REFIT_PIECES + 1), short_at)
        owed = self._capital_at(x, self._options(1, units[1]))[None]
        first = ButterflyBasis(self._basis.expiries[:1])
        solution = solve_program(first, [quoted_layer(first, 0, TODAY, x, owed, owed)])
        return [*first.option_units(solution.positions), units[1]]

    def _options(self, k: int, units: Floats) -> Function:
        """What these options of expiry k pay, as a function of the moneyness."""
        knots = self._basis.expiries[k].knots
        return partial(np.interp, xp=knots, fp=self._basis.paid_at_knots(k, units))

    def _capital_at(self, x: Floats, later: Function) -> Floats:
        """What is needed at the first expiry, if the options of the second pay `later`."""
        envelopes = [envelope_values(surface, later, x, self._cap) for surface in self._surfaces]
        return np.asarray(np.max(envelopes, axis=0))

    def _solve_one_expiry(self, y: Floats) -> tuple[QuoteSolution, FittedMartingale]:
        least, most = self._surfaces[0].tables(TODAY, y)
        solution = solve_program(self._basis, [quoted_layer(self._basis, 0, TODAY, y, least, most)])
        masses = np.bincount(solution.flow.arcs[0], solution.flow.masses[0], len(y)).astype(float)
        model = FittedMartingale([y], [masses], None, solution.value, solution.residual_bound)
        return solution, model

    def _solve_two_expiries(
        self, x: Floats, y: Floats, start: QuoteSolution | None
    ) -> tuple[QuoteSolution, FittedMartingale]:
        # A state is a node x with a branch of the claim. Everything is paid on the second move.
        branches = len(self._surfaces)
        states = x.repeat(branches)
        lows, highs = zip(*(surface.tables(x, y) for surface in self._surfaces), strict=True)
        least = np.stack(lows, axis=1).reshape(-1, len(y))
        most = np.stack(highs, axis=1).reshape(-1, len(y))
        unpaid = np.zeros((1, len(states)))
        reached = np.arange(len(states))[None]
        layers = [
            quoted_layer(self._basis, 0, TODAY, states, unpaid, unpaid, reached),
            quoted_layer(self._basis, 1, states, y, least, most),
        ]
        solution = solve_program(self._basis, layers, start)

        state_of, move_of = np.divmod(solution.flow.arcs[1], len(y))
        nodes = (state_of // branches, move_of)
        joint = coo_array((solution.flow.masses[1], nodes), (len(x), len(y)))
        masses = [joint.sum(axis=1), joint.sum(axis=0)]
        coupling = joint.tocsr()
        model = FittedMartingale([x, y], masses, coupling, solution.value, solution.residual_bound)
        return solution, model

    def _cover(self, units: list[Floats]) -> tuple[SemiStaticHedge, Floats]:
        """These options with the cash and forwards that they need, and the x to add to the grid."""
        options = [self._options(k, held) for k, held in enumerate(units)]
        if len(self._dates) == 1:
            holding, capital = self._cover_one_expiry(options[0])
            branches = []
            short_at = np.empty(0)
        else:
            holding, sweeps, short_at = self._cover_two_expiries(options[0], options[1])
            capital = max(swept.capital for swept in sweeps)
            branches = [swept.holding for swept in sweeps]

        proved = all(surface.exact for surface in self._surfaces)
        cash = capital + (PROVED_MARGIN if proved else SAMPLED_MARGIN) * self._claim.size
        span = (self._x[0], self._x[-1])
        strategy = TwoExpiryStrategy(self._dates, self._claim.stops, branches, holding, span)
        return SemiStaticHedge(units, cash, holding, strategy, proved), short_at

    def _cover_one_expiry(self, options: Function) -> tuple[float, float]:
        """The holding from today, and the capital."""
        (y,), (payoff,) = self._surfaces[0].majorant(TODAY)
        uncovered = payoff - options(y)
        holding = first_holding(y, uncovered)
        return holding, float((uncovered - holding * (y - 1)).max())

    def _cover_two_expiries(
        self, earlier: Function, later: Function
    ) -> tuple[float, list[SweepResult], Floats]:
        """The holding from today, each branch's sweep, and the x to add to the grid."""
        x = self._x
        cap = self._cap
        tolerance = TOLERANCE * self._claim.size / SWEEP_REFINEMENT
        uncovered = self._capital_at(x, later) - earlier(x)
        holding = first_holding(x, uncovered)
        capital_on_grid = (uncovered - holding * (x - 1)).max()

        def wealth(x: Floats) -> Floats:
            return np.asarray(earlier(x) + holding * (x - 1))

        sweeps = [
            sweep(surface, wealth, later, self._edges, cap, tolerance) for surface in self._surfaces
        ]
        return holding, sweeps, _worst_points(sweeps, x, capital_on_grid + tolerance)

    def _cost(self, hedge: SemiStaticHedge) -> float:
        return hedge_cost(hedge, [expiry.quotes for expiry in self._basis.expiries])

    def _surface(self, branch: int) -> PayoffSurface:
        """One branch of the claim, as a function of x and y."""
        claim = self._claim
        first = self._dates[0]
        last = self._dates[-1]

        def payoff(x: Floats, y: Floats) -> Floats:
            path = [y if k >= last else x for k in range(claim.count)]
            paid = np.broadcast_to(claim.paid(branch, path), np.broadcast(x, y).shape)
            return self._sign * paid

        kinks = None
        if claim.traced_branches:
            kinks = claim.traced_branches[branch].kinks[:, [0, first + 1, last + 1]]
            if first == last:  # the only price is y
                kinks[:, 1] = 0
        return PayoffSurface(payoff, kinks, self._basis.expiries[-1].knots, claim.size)


def _worst_points(sweeps: list[SweepResult], grid: Floats, threshold: float) -> Floats:
    """The x with the greatest shortfall in each cell of the grid, where that passes `threshold`."""
    x = np.concatenate([swept.examined for swept in sweeps])
    shortfall = np.concatenate([swept.unavoidable for swept in sweeps])
    worst_first = x[np.argsort(-shortfall)[: np.count_nonzero(shortfall > threshold)]]
    _, first_in_cell = np.unique(np.searchsorted(grid, worst_first), return_index=True)
    return np.asarray(worst_first[np.sort(first_in_cell)][:MAX_NEW_NODES])
