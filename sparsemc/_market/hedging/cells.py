"""Covering a payoff of three or more expiries at all prices, with given options.

The range is cut into cells, the same for every expiry, and `box_graph` lists the ranges of memory
that they lead to. The capital W that is needed on arrival at expiry k, in the state m and at the
moneyness x, then follows by backward induction:

    W_k(m, x) = max over going on and stopping of [reward + (cav W_{k+1}(m', .))(x)] - options_k(x).

Here m' is the state that is reached, and cav is the concave envelope, whose slope is the holding.
The hedger sees whether the contract has stopped, by ending or by exercise, and trades accordingly.

W is kept at the cells' edges. Envelopes are linear on a cell, and the options count as a line below
their payoff there, so one holding serves every price in it. The hedge holds everywhere by
construction, and is dearer than it need be by about one cell.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._market.hedging.box_graph import (
    GOING_ON,
    STOPPING,
    Binning,
    BoxStates,
    build_box_graph,
)
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.options import option_cost
from sparsemc._market.hedging.strategy import (
    FixedHoldings,
    HoldingRule,
    SemiStaticHedge,
    first_holding,
)
from sparsemc._numerics.broken_line import UPPER, write_hull

# A generous allowance for the rounding of the induction, relative to its largest terms.
ROUNDING = 1e3 * EPS


class CellStrategy(NamedTuple):
    """A holding for each state and cell. The lists have an entry for each expiry but the last."""

    edges: Floats
    after: list[Ints]  # as in `BoxLayer`
    amounts: list[Floats]  # the holdings, for each state that is reached and each cell
    descriptions: list[list[str]]  # of the states to which `after` refers
    exercise_dates: list[int]
    ends_along: Callable[[Sequence[Floats]], list[Bools]] | None  # None if it never ends early

    def holdings(self, path: Sequence[Floats], exercise: Ints) -> list[Floats]:
        ends = None if self.ends_along is None else self.ends_along(path)
        state = np.zeros((), np.int64)
        held = []
        for k, x in enumerate(path[: len(self.after)]):
            cell = np.searchsorted(self.edges[1:-1], x, side="right")
            stops = (exercise == k) & (k in self.exercise_dates)
            if ends is not None:
                stops = stops | ends[k]
            choice = np.where(stops, STOPPING, GOING_ON)
            state = self.after[k][state, cell, choice]
            held.append(self.amounts[k][state, cell])
        if len(path) > len(self.after):
            held.append(np.zeros(()))
        return held

    def rules(self) -> Iterator[HoldingRule]:
        for k in range(len(self.after)):
            yield from self._rules_at(k)

    def _rules_at(self, k: int) -> Iterator[HoldingRule]:
        """A rule for each state that is reached, and each run of cells with one holding."""
        is_reached = np.zeros(self.amounts[k].shape, np.bool_)
        is_reached[self.after[k], np.arange(len(self.edges) - 1)[:, None]] = True
        states, cells = np.nonzero(is_reached)
        # Within a state, neighbouring cells have consecutive keys. Those of two states never do.
        keys = states * len(self.edges) + cells
        held = self.amounts[k][is_reached]
        starts = np.flatnonzero(np.append(True, (np.diff(keys) > 1) | (np.diff(held) != 0)))
        for start, stop in zip(starts, np.append(starts[1:], len(keys)), strict=True):
            low = self.edges[cells[start]]
            high = self.edges[cells[stop - 1] + 1]
            state = self.descriptions[k][states[start]]
            yield HoldingRule(k, k, low, high, held[start], held[start], state)


class CellCover:
    """Finds the cash and forwards with which given options cover ``sign * claim``."""

    def __init__(
        self, claim: Claim, sign: int, basis: ButterflyBasis, edges: Floats, binning: Binning
    ) -> None:
        self._claim = claim
        self._basis = basis
        self._edges = edges
        self._layers = build_box_graph(claim, sign, edges, binning)

    def cost(self, units: list[Floats]) -> float:
        """That of the hedge with these options."""
        cash, _, _ = self._induction(units)
        slices = [expiry.quotes for expiry in self._basis.expiries]
        return cash + sum(map(option_cost, slices, units))

    def hedge(self, units: list[Floats]) -> SemiStaticHedge:
        claim = self._claim
        cash, holding, amounts = self._induction(units)
        strategy = CellStrategy(
            edges=self._edges,
            after=[layer.after for layer in self._layers[:-1]],
            amounts=amounts,
            descriptions=[_descriptions(layer.states, claim) for layer in self._layers[:-1]],
            exercise_dates=claim.stops[1:],
            ends_along=claim.ends_along if claim.automaton.ends_early else None,
        )
        return SemiStaticHedge(units, cash, holding, strategy, claim.is_traced)

    def bare_hedges(self) -> list[SemiStaticHedge]:
        """Two hedges with no options: the best one, and the most that is paid held as cash."""
        units = [np.zeros(len(expiry.quotes)) for expiry in self._basis.expiries]
        *earlier, last = self._layers
        most = last.reward.max(axis=(1, 2))
        for layer in reversed(earlier):
            most = (layer.reward + most[layer.after]).max(axis=(1, 2))
        no_trading = FixedHoldings(np.zeros(len(earlier)), self._claim.span)
        cash = SemiStaticHedge(units, float(most[0]), 0.0, no_trading, self._claim.is_traced)
        return [cash, self.hedge(units)]

    def _induction(self, units: list[Floats]) -> tuple[float, float, list[Floats]]:
        """The cash, the holding from today, and the holdings of a `CellStrategy`."""
        edges = self._edges
        *earlier, last = self._layers
        most = last.reward.max(axis=2)
        capital = np.maximum(
            np.pad(most, [(0, 0), (1, 0)], "edge"), np.pad(most, [(0, 0), (0, 1)], "edge")
        )
        capital -= self._paid_at_edges(len(earlier), units[-1])
        amounts: list[Floats] = []
        for k, layer in reversed(list(enumerate(earlier))):
            amounts.insert(0, _raise_to_envelopes(capital, edges))
            capital = _capital_before(layer.reward, layer.after, capital)
            capital -= self._paid_at_edges(k, units[k])

        (at_first_expiry,) = capital
        holding = first_holding(edges, at_first_expiry)
        # A concave envelope is steepest at its ends.
        steepest = (np.abs(held[:, [0, -1]]).max() for held in amounts)
        largest = max(self._claim.size, np.abs(capital).max(), *steepest)
        cash = (at_first_expiry - holding * (edges - 1)).max() + ROUNDING * edges[-1] * largest
        return float(cash), holding, amounts

    def _paid_at_edges(self, k: int, units: Floats) -> Floats:
        """Values at the edges whose interpolation is at most what the options of expiry k pay."""
        edges = self._edges
        knots = self._basis.expiries[k].knots
        at_knots = self._basis.paid_at_knots(k, units)
        at_edges = np.interp(edges, knots, at_knots)
        excess = np.interp(knots, edges, at_edges) - at_knots
        cell = np.searchsorted(edges[1:-1], knots)
        lowered = np.zeros(len(edges))
        np.maximum.at(lowered, cell, excess)
        np.maximum.at(lowered, cell + 1, excess)
        return np.asarray(at_edges - lowered)


@kernel
def _raise_to_envelopes(capital: Floats, edges: Floats) -> Floats:
    """Replace each row of `capital` by its concave envelope, and return its slope on each cell."""
    slopes = np.empty((len(capital), len(edges) - 1))
    hull = np.empty(len(edges), np.int64)
    for state in range(len(capital)):
        row = capital[state]
        for vertex in range(write_hull(edges, row, UPPER, hull) - 1):
            left = hull[vertex]
            right = hull[vertex + 1]
            slope = (row[right] - row[left]) / (edges[right] - edges[left])
            for cell in range(left, right):
                slopes[state, cell] = slope
                row[cell] = row[left] + slope * (edges[cell] - edges[left])
    return slopes


@kernel
def _capital_before(reward: Floats, after: Ints, envelopes: Floats) -> Floats:
    """For each state and edge, the most that the cells on its two sides need there."""
    states, cells, choices = reward.shape
    capital = np.full((states, cells + 1), -np.inf)
    for state in range(states):
        for cell in range(cells):
            for choice in range(choices):
                reached = after[state, cell, choice]
                for edge in (cell, cell + 1):
                    needed = reward[state, cell, choice] + envelopes[reached, edge]
                    capital[state, edge] = max(capital[state, edge], needed)
    return capital


def _descriptions(states: BoxStates, claim: Claim) -> list[str]:
    """Each state in words, for the list of trades."""
    once_stopped = "exercised"
    if claim.automaton.ends_early:
        once_stopped = "ended or exercised" if claim.automaton.stops else "ended"
    entries = [(low.tolist(), high.tolist()) for low, high in states.memory]
    descriptions = []
    for m, stopped in enumerate(states.stopped):
        ranges = (f"{low[m]:.9g} to {high[m]:.9g}" for low, high in entries)
        descriptions.append(once_stopped if stopped else " and ".join(ranges))
    return descriptions
