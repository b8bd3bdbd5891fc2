"""Covering a payoff of three or more expiries at all prices, with given options.

The range is cut into cells, the same for every expiry, and `box_graph` lists the ranges of memory
that they lead to. The capital W that is needed on arrival at expiry k, in the state m and at the
moneyness x, then follows by backward induction:

    W_k(m, x) = max over going on and stopping of [reward + (cav W_{k+1}(m', .))(x)] - options_k(x).

Here m' is the state that is reached, and cav is the concave envelope, whose slope is the holding.
The hedger sees whether the contract has stopped, by ending or by exercise, and trades accordingly.

W is kept at the cells' edges. Options and envelopes are linear on a cell, so one holding serves
every price in it. The hedge holds everywhere by construction, and is dearer than it need be by
about one cell.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints
from sparsemc._market.hedging.box_graph import (
    BINS_PER_CELL,
    GOING_ON,
    STOPPING,
    BoxStates,
    build_box_graph,
)
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.strategy import HoldingRule, SemiStaticHedge, first_holding
from sparsemc._transport.envelope import line_holdings

# The default size of all the tables together, for a payoff that is traced and for one that is
# sampled. These are empirical, and set the accuracy that docs/hedges.md states.
TRACED_ENTRIES = 6e6
SAMPLED_ENTRIES = 1.5e6
MAX_CELLS = 4000
# A generous allowance for the rounding of the induction, relative to its largest terms.
ROUNDING = 1e3 * EPS


class CellStrategy(NamedTuple):
    """A holding for each state and cell. The lists have an entry for each expiry but the last."""

    edges: Floats
    after: list[Ints]  # as in `BoxLayer`
    amounts: list[Floats]  # the holdings, laid out as `after`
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
            held.append(self.amounts[k][state, cell, choice])
            state = self.after[k][state, cell, choice]
        if len(path) > len(self.after):
            held.append(np.zeros(()))
        return held

    def rules(self) -> Iterator[HoldingRule]:
        for k in range(len(self.after)):
            yield from self._rules_at(k)

    def _rules_at(self, k: int) -> Iterator[HoldingRule]:
        """A rule for each state that is reached, and each run of cells with one holding."""
        cell_numbers = np.arange(len(self.edges) - 1)[:, None]
        # Within a state, neighbouring cells have consecutive keys. Those of two states never do.
        keys, first = np.unique(self.after[k] * len(self.edges) + cell_numbers, return_index=True)
        states, cells = np.divmod(keys, len(self.edges))
        held = self.amounts[k].ravel()[first]
        starts = np.flatnonzero(np.append(True, (np.diff(keys) > 1) | (np.diff(held) != 0)))
        for start, stop in zip(starts, np.append(starts[1:], len(keys)), strict=True):
            low = self.edges[cells[start]]
            high = self.edges[cells[stop - 1] + 1]
            state = self.descriptions[k][states[start]]
            yield HoldingRule(k, k, low, high, held[start], held[start], state)


def default_cell_count(claim: Claim) -> int:
    """As many cells as the default size of the tables allows."""
    entries = SAMPLED_ENTRIES if claim.traced_function is None else TRACED_ENTRIES
    traits = claim.automaton.traits
    if traits.remembers_paths:
        return int(entries ** (1 / claim.count))
    # A table has an axis for the cells, and one for each entry of the memory with many values.
    axes = 1 if traits.few_memories else 1 + max(len(claim.automaton.initial), 1)
    per_table = entries / BINS_PER_CELL / (claim.count - 1)
    return min(int(per_table ** (1 / axes)), MAX_CELLS)


def cover_cells(
    claim: Claim, sign: int, basis: ButterflyBasis, units: list[Floats], edges: Floats
) -> SemiStaticHedge:
    """These options, with the cash and forwards with which they cover ``sign * claim``."""
    *layers, last = build_box_graph(claim, sign, edges)
    options = [basis.static_payoff(k, held, edges) for k, held in enumerate(units)]
    capital = _at_edges(last.reward, last.reward) - options[-1]
    amounts: list[Floats] = []
    for k, layer in reversed(list(enumerate(layers))):
        slopes, at_left, at_right = _envelopes(capital, layer.after, edges)
        amounts.insert(0, slopes)
        capital = _at_edges(layer.reward + at_left, layer.reward + at_right) - options[k]

    (at_first_expiry,) = capital
    holding = first_holding(edges, at_first_expiry)
    largest = max(claim.size, np.abs(capital).max(), *(np.abs(held).max() for held in amounts))
    cash = float((at_first_expiry - holding * (edges - 1)).max() + ROUNDING * edges[-1] * largest)
    strategy = CellStrategy(
        edges=edges,
        after=[layer.after for layer in layers],
        amounts=amounts,
        descriptions=[_descriptions(layer.states, claim) for layer in layers],
        exercise_dates=claim.stops[1:],
        ends_along=claim.ends_along if claim.automaton.ends_early else None,
    )
    return SemiStaticHedge(units, cash, holding, strategy, claim.traced_function is not None)


def _at_edges(at_left: Floats, at_right: Floats) -> Floats:
    """For each state and edge, the most that the cells on its two sides need there."""
    states, cells, _ = at_left.shape
    capital = np.full((states, cells + 1), -np.inf)
    capital[:, :-1] = at_left.max(axis=2)
    np.maximum(capital[:, 1:], at_right.max(axis=2), out=capital[:, 1:])
    return capital


def _envelopes(capital: Floats, after: Ints, edges: Floats) -> tuple[Floats, Floats, Floats]:
    """The concave envelope of the row of `capital` to which each entry of `after` leads.

    Returns its slope on the entry's cell, and its values at the cell's left and right edges.
    """
    count = after.size
    order = after.ravel().argsort(kind="stable")  # so that each envelope is built once
    rows = after.ravel()[order]
    cells = np.broadcast_to(np.arange(after.shape[1])[:, None], after.shape).ravel()[order]
    middles = ((edges[cells] + edges[cells + 1]) / 2)[:, None]
    allowed = np.ones((1, len(edges)), np.bool_)
    nodes = np.zeros(count, np.int64)
    grid = edges[None].copy()
    no_cap = np.full(1, np.inf)
    slopes = np.zeros((count, 1))
    support = np.zeros((count, 2), np.int64)
    line_holdings(capital, rows, allowed, nodes, middles, grid, 0, count, no_cap, slopes, support)

    def as_table(values: Floats) -> Floats:
        table = np.empty(count)
        table[order] = values
        return table.reshape(after.shape)

    slope = slopes[:, 0]
    corner = support[:, 0]  # an edge at which the envelope's piece touches the capital
    at_corner = capital[rows, corner]
    at_left = as_table(at_corner + slope * (edges[cells] - edges[corner]))
    at_right = as_table(at_corner + slope * (edges[cells + 1] - edges[corner]))
    return as_table(slope), at_left, at_right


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
