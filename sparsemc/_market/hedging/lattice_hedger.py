"""Hedging a payoff of three or more expiries that has a small memory.

Each level of refinement has three stages.

1. A linear program on a coarse `lattice` chooses the options.
2. Backward induction on far finer `cells` finds the cash and forwards with which those options
   cover the true payoff at all prices.
3. A second program finds a martingale that fits every quote, and `walk_model` values the true
   payoff under it.

The best hedge and the best model are kept, and the levels end once they are close.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._market.hedging.box_graph import Binning
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis, expiry_quotes
from sparsemc._market.hedging.cells import CellCover
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.lattice import Lattice, TooLarge, build_lattice
from sparsemc._market.hedging.lattice_program import (
    LatticeSolution,
    second_differences,
    solve_lattice,
)
from sparsemc._market.hedging.lattice_quotes import (
    MAX_MISPRICING,
    MIN_NODE_GAP,
    calls_that_cover,
    fitted_model,
    hedge_limits,
    model_limits,
    require_room,
    with_nodes,
    worst_mispricing,
)
from sparsemc._market.hedging.obvious import static_hedges
from sparsemc._market.hedging.probing import JUMP_OFFSET, jumps_of
from sparsemc._market.hedging.strategy import FittedMartingale, SemiStaticHedge, hedge_cost
from sparsemc._market.hedging.typical import typical_paths
from sparsemc._market.hedging.walk_model import WalkModel
from sparsemc._market.slices import Slice

log = logging.getLogger(__name__)


class Level(NamedTuple):
    """The sizes of one level of refinement."""

    nodes: int
    memories: int  # the points on which the mergeable entry is interpolated
    cells: int
    bins: int  # the ranges into which the cells merge that entry


# All these constants are empirical, and set the accuracy that docs/hedges.md states. After changing
# one, run benchmarks/quotes_many.py.

# The levels, by whether the memory has a continuous entry that is merged, and one that is exact.
LEVELS = {
    (False, False): [Level(150, 0, 4000, 1), Level(600, 0, 12_000, 1), Level(2000, 0, 24_000, 1)],
    (True, False): [
        Level(50, 24, 700, 1200),
        Level(90, 44, 1400, 2500),
        Level(130, 64, 1600, 3500),
    ],
    (False, True): [Level(70, 0, 1000, 1), Level(120, 0, 2200, 1), Level(200, 0, 2500, 1)],
    (True, True): [Level(28, 8, 120, 60), Level(40, 10, 220, 100)],
}
GOAL = 0.04  # the gap that ends the levels, as a share of the bound or of the typical price
SAMPLED_COARSENING = 2  # of the cells and the bins, since a black box is sampled 9 times on each
WIDTH_CLASSES = 2  # how many times more states there are if ranges are merged by width too
HEDGE_TOLERANCE = 1e-5
MODEL_TOLERANCE = 3e-8
NEGLIGIBLE_CALLS = 1e-5  # of the largest position
# A node of the regular grid gives way to a required one within this share of its spacing.
CROWDING = 0.3
# All the strikes are nodes, if they are at most this share of the nodes and this far apart.
STRIKE_SHARE = 0.7
STRIKE_GAP = 1e-5
# The cushions that are tried, in units of the payoff's slope times the spacing of the nodes.
CUSHIONS = (0.0, *(2.0 ** np.arange(-8, 2)))
FIRST_CUSHION = 4


class LatticeResult(NamedTuple):
    hedge: SemiStaticHedge
    model: FittedMartingale
    range_effect: float


class LatticeHedger:
    """Hedges ``sign * claim`` from above. The claim has a date at each of the slices.

    `cells`, if it is given, replaces the levels' own number of cells.
    """

    def __init__(self, claim: Claim, sign: int, slices: Sequence[Slice], cells: int | None) -> None:
        self._claim = claim
        self._sign = sign
        self._slices = slices
        self._cells = cells
        self._expiries = [expiry_quotes(quotes, *claim.span) for quotes in slices]
        self._basis = ButterflyBasis(self._expiries)
        self._typical = typical_paths(claim, self._expiries)
        self._stretch = self._typical.price_stretch
        self._move = self._stretch.scale
        self._strikes = np.unique(np.concatenate([each.knots[1:-1] for each in self._expiries]))
        self._jumps = jumps_of(claim)
        self._fixed_nodes = with_nodes(np.sort([*claim.span, 1.0]), self._jumps, MIN_NODE_GAP)

    def hedge(self) -> LatticeResult:
        """Raises `TooLarge` if the claim remembers too much for even the first level."""
        if self._typical.exact_axes > 1:
            raise TooLarge
        first, *finer = LEVELS[self._typical.merges, self._typical.exact_axes > 0]
        nodes = self._nodes(first, self._fixed_nodes)
        if nodes[0] > 0:
            require_room(self._expiries, nodes, self._move)
        solution = self._solve_for_hedge(first, nodes)
        range_effect = self._range_effect(first, nodes, solution)
        hedges = [
            self._covered(first, nodes, solution),
            *static_hedges(self._claim, self._sign, self._basis),
        ]
        hedge = min(hedges, key=self._cost)
        model = self._model(first, hedge)
        for level in finer:
            if self._is_close(hedge, model, solution):
                break
            nodes = self._nodes(level, self._fixed_nodes)
            try:
                solution = self._solve_for_hedge(level, nodes)
            except TooLarge:
                break
            hedge = min(hedge, self._covered(level, nodes, solution), key=self._cost)
            if not self._is_close(hedge, model, solution):
                model = max(model, self._model(level, hedge), key=lambda each: each.value)
        return LatticeResult(hedge, model, range_effect)

    def _is_close(
        self, hedge: SemiStaticHedge, model: FittedMartingale, solution: LatticeSolution
    ) -> bool:
        cost = self._cost(hedge)
        if self._cells is not None and solution.value < (cost + model.value) / 2:
            return True  # most of the gap is the cells', which no later level would change
        return cost - model.value <= GOAL * max(abs(cost), self._typical.price)

    def _nodes(self, level: Level, required: Floats) -> Floats:
        """The required nodes, the strikes if they are few, and a regular grid between those."""
        if len(self._strikes) <= STRIKE_SHARE * level.nodes:
            required = with_nodes(required, self._strikes, STRIKE_GAP)
        regular = self._stretch.grid(*self._claim.span, level.nodes)
        return with_nodes(required, regular, CROWDING * np.gradient(regular))

    def _lattice(self, level: Level, nodes: Floats) -> Lattice:
        # The memory's grids reach as far, in their own coordinates, as that of the prices does.
        low, high = self._stretch.coordinates(np.array(self._claim.span))
        coordinates = np.linspace(low, high, level.memories)
        grids = [
            None if stretch is None else stretch.values(coordinates)
            for stretch in self._typical.memory_stretches
        ]
        jumps = nodes[np.abs(nodes[:, None] - self._jumps).min(axis=1, initial=1) <= MIN_NODE_GAP]
        return build_lattice(self._claim, self._sign, nodes, jumps, grids)

    def _size(self) -> float:
        return max(self._typical.price, self._claim.size * self._move)

    def _solve_for_hedge(self, level: Level, nodes: Floats) -> LatticeSolution:
        expiries = [expiry_quotes(quotes, nodes[0], nodes[-1]) for quotes in self._slices]
        limits = [hedge_limits(expiry, nodes) for expiry in expiries]
        lattice = self._lattice(level, nodes)
        return solve_lattice(lattice, limits, self._move, self._size(), HEDGE_TOLERANCE)

    def _range_effect(self, level: Level, nodes: Floats, solution: LatticeSolution) -> float:
        try:
            wider = self._solve_for_hedge(level, np.append(nodes, 2 * nodes[-1]))
        except InputError:  # the payoff is not finite out there
            return math.inf
        return max(wider.value - solution.value, 0.0)

    def _covered(self, level: Level, nodes: Floats, solution: LatticeSolution) -> SemiStaticHedge:
        """The solution's options with their cash and forwards, and with the best cushion.

        What the lattice misses grows with its spacing, and so with the distance from the money.
        Cash would have to cover the most of that. The *cushion* is a strip of options that pays in
        proportion to the spacing, and so costs only its mean.
        """
        coarsening = 1 if self._claim.is_traced else SAMPLED_COARSENING
        cells = self._cells or level.cells // coarsening
        binning = self._binning(level.bins * cells // level.cells)
        cover = CellCover(self._claim, self._sign, self._basis, self._edges(cells), binning)

        reach = np.ptp(self._stretch.coordinates(nodes))
        spacing = np.hypot(self._move, nodes - 1) * reach / level.nodes
        strip = (
            (spacing @ second_differences(nodes)) * self._size() / self._move / self._claim.count
        )
        calls = []
        cushion = []
        for expiry, held in zip(self._expiries, solution.calls, strict=True):
            at_strikes, at_nodes = np.split(held, [len(expiry.bids)])
            calls.append(at_strikes + calls_that_cover(expiry, nodes[1:-1], at_nodes))
            cushion.append(calls_that_cover(expiry, nodes[1:-1], strip))

        def with_cushion(index: int) -> list[Floats]:
            held = np.concatenate(calls) + CUSHIONS[index] * np.concatenate(cushion)
            return self._basis.units_of_calls(held, NEGLIGIBLE_CALLS)

        # The cost is convex in the cushion, so the search goes downhill from a usual one.
        best = FIRST_CUSHION
        least = cover.cost(with_cushion(best))
        for direction in (1, -1):
            while 0 <= best + direction < len(CUSHIONS):
                cost = cover.cost(with_cushion(best + direction))
                if cost >= least:
                    break
                best += direction
                least = cost
            if best != FIRST_CUSHION:
                break
        log.debug(
            "%s: lattice %.6g, cells %.6g, cushion %g", level, solution.value, least, CUSHIONS[best]
        )
        return min(*cover.bare_hedges(), cover.hedge(with_cushion(best)), key=self._cost)

    def _edges(self, cells: int) -> Floats:
        span = self._claim.span
        beside_jumps = np.append(self._jumps - JUMP_OFFSET, self._jumps + JUMP_OFFSET)
        points = [self._stretch.grid(*span, cells + 1), beside_jumps.clip(*span)]
        if not self._claim.is_traced:
            points.append(self._jumps)
        if len(self._strikes) <= cells / 4:
            points.append(self._strikes)
        return np.unique(np.concatenate(points))

    def _binning(self, bins: int) -> Binning:
        direction = self._sign * self._typical.direction
        # Only the dear end of a range counts, unless the payments on it are sampled.
        by_width = not (direction and self._claim.is_traced)
        bins = bins // WIDTH_CLASSES if by_width else bins
        return Binning(max(bins, 1), self._typical.memory_stretches, direction, by_width)

    def _model(self, level: Level, hedge: SemiStaticHedge) -> FittedMartingale:
        """A martingale that fits every quote, and under which the claim is dear."""
        model = fitted_model(self._expiries, self._nodes(level, self._fixed_nodes), self._move)
        limits = [model_limits(expiry) for expiry in self._expiries]
        try:
            lattice = self._lattice(level, model.nodes)
            solution = solve_lattice(lattice, limits, self._move, self._size(), MODEL_TOLERANCE)
            dearest = WalkModel(lattice, solution)
            miss = worst_mispricing(dearest, self._expiries)
            log.debug("%d nodes: lattice %.6g, miss %.1e", len(model.nodes), solution.value, miss)
            if miss <= MAX_MISPRICING:
                model = dearest
        except TooLarge:
            log.debug("%d nodes are too many for the dearest model", len(model.nodes))

        direction = -self._sign * self._typical.direction
        binning = Binning(level.bins, self._typical.memory_stretches, direction, by_width=False)
        value = model.least_value(self._claim, self._sign, binning)
        log.debug("the model earns %.6g", value)
        pairs = zip(self._slices, hedge.units, strict=True)
        calls_held = sum(
            each.discount * each.forward * np.abs(units).sum() for each, units in pairs
        )
        residual_bound = float(calls_held * worst_mispricing(model, self._expiries))
        grids = [model.nodes] * self._claim.count
        return FittedMartingale(grids, model.marginals, None, value, residual_bound)

    def _cost(self, hedge: SemiStaticHedge) -> float:
        return hedge_cost(hedge, self._slices)
