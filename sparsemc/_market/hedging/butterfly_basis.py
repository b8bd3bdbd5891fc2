"""The quotes of some expiries as the instruments of a transport problem, and back as trades.

An expiry's instruments are the tents on its strikes, so a static position is linear between them.
The price of a tent is a second difference of call prices, and each of those lies within the best
bid and ask that the call and, by parity, the put offer. So a move touches two rows, not hundreds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.slices import Slice
from sparsemc._transport.network import InstrumentPrices

ROOM = 1e-9  # of the forward, on each side: widened quotes may be met by one law alone
_DUST = 1e-7  # of the largest position


class Rung(NamedTuple):
    """One expiry. At each strike: the best quotes, as undiscounted calls over the forward."""

    quotes: Slice
    knots: Floats  # the bottom of the range, the strikes over the forward, and the top
    bids: Floats
    asks: Floats
    bidders: Ints  # the quote that gives each, or -1 if none beats what holds in any model
    askers: Ints


def rung(quotes: Slice, bottom: float, top: float, kept: Floats | None = None) -> Rung:
    """Only the strikes `kept` are used, if that is given."""
    strikes, owners = np.unique(quotes.strike, return_inverse=True)
    ratios, unit = strikes / quotes.forward, quotes.discount * quotes.forward
    parity = np.where(quotes.is_call, 0, 1 - ratios[owners])
    best, sources = [], []
    for sign, prices, limit in (
        (-1, np.where(quotes.bid > 0, quotes.bid, -np.inf), (1 - ratios).clip(min=0)),
        (1, quotes.ask, (1 - bottom) * (top - ratios) / (top - bottom)),
    ):
        calls = prices / unit + parity
        order = np.lexsort((sign * calls, owners))
        first = order[np.searchsorted(owners[order], np.arange(len(strikes)))]
        useful = sign * calls[first] < sign * limit
        best.append(np.where(useful, calls[first], limit))
        sources.append(np.where(useful, first, -1))
    used = (ratios > bottom) & (ratios < top) & (True if kept is None else np.isin(strikes, kept))
    knots = np.concatenate([[bottom], ratios[used], [top]])
    return Rung(quotes, knots, best[0][used], best[1][used], sources[0][used], sources[1][used])


class Ladder:
    """The instruments are the cash, then each expiry's tents."""

    def __init__(self, rungs: Sequence[Rung]) -> None:
        self.rungs = rungs
        self._starts = np.cumsum([1] + [len(one.knots) for one in rungs])
        rhs, blocks, needed = [np.ones(1)], [], np.ones(self._starts[-1], np.bool_)
        for one, start in zip(rungs, self._starts, strict=False):
            count, gaps = len(one.knots), np.diff(one.knots)
            change = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
            second = (-change.T @ sparse.diags_array(1 / gaps) @ change).tocsc()
            rhs.append(second[:, [0]].toarray()[:, 0] * (1 - one.knots[0]) + np.eye(1, count)[0])
            blocks.append(second[:, 1:-1])
            needed[start + np.abs(one.knots - 1).argmin()] = False  # the tents sum to the cash
        low = np.concatenate([np.minimum(one.bids, one.asks) for one in rungs]) - ROOM
        high = np.concatenate([np.maximum(one.bids, one.asks) for one in rungs]) + ROOM
        spreads = sparse.vstack([sparse.csr_array((1, len(low))), sparse.block_diag(blocks)])
        self.market = InstrumentPrices(
            np.concatenate(rhs), sparse.csr_array(spreads), low, high, needed
        )
        self.unit = np.array(
            [max(2 * np.interp(1, rungs[-1].knots[1:], [*rungs[-1].asks, 0]), 1e-3)]
        )

    def tents(self, k: int, x: Floats) -> Sparse:
        knots = self.rungs[k].knots
        cell = np.searchsorted(knots[1:-1], x, side="right")
        share = (x - knots[cell]) / np.diff(knots)[cell]
        places = (self._starts[k] + cell[:, None] + [0, 1]).ravel()
        entries = np.column_stack([1 - share, share]).ravel(), places, 2 * np.arange(len(x) + 1)
        return sparse.csr_array(entries, shape=(len(x), self._starts[-1]))

    def weights(self, x: Floats) -> Floats:
        """A rough law on increasing prices."""
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        masses = np.diff(np.arctan((edges - 1) / self.unit[0])) / np.pi + 0.1 / len(x)
        return np.asarray(masses / masses.sum())

    def trades(self, positions: Floats) -> list[Floats]:
        """The units of each quoted option. What is linear is left to the cash and the forwards."""
        calls, found = positions @ self.market.spreads, []
        calls[np.abs(calls) < _DUST * np.abs(calls).max(initial=0)] = 0
        parts = np.split(calls, np.cumsum([len(one.bids) for one in self.rungs])[:-1])
        for one, held in zip(self.rungs, parts, strict=True):
            sources, quotes = np.where(held > 0, one.askers, one.bidders), one.quotes
            units = held[sources >= 0] / (quotes.discount * quotes.forward)
            found.append(np.bincount(sources[sources >= 0], units, len(quotes)).astype(float))
        return found

    def paid(self, k: int, units: Floats) -> Floats:
        """What these options pay at the knots, in today's money."""
        one = self.rungs[k]
        return one.quotes.discount * option_payoffs(
            one.quotes, units, one.knots * one.quotes.forward
        )


def option_payoffs(quotes: Slice, units: Floats, prices: Floats) -> Floats:
    if np.size(prices) > 4 * len(units) + 8:  # they are linear between the strikes
        knots = np.unique([prices.min(), *quotes.strike, prices.max()])
        return np.asarray(np.interp(prices, knots, option_payoffs(quotes, units, knots)))
    total = np.zeros(np.shape(prices))
    for i in np.flatnonzero(units):
        gain = prices - quotes.strike[i]
        total += units[i] * np.maximum(gain if quotes.is_call[i] else -gain, 0)
    return total


def option_cost(quotes: Slice, units: Floats) -> float:
    """Bought at the ask, and sold at the bid."""
    held = np.flatnonzero(units)
    return float(units[held] @ np.where(units > 0, quotes.ask, quotes.bid)[held])
