"""Quotes as the instruments of a transport problem, and positions in those back as trades.

A portfolio of one expiry's options pays a function that is linear between the strikes. We write it
in the basis of butterflies: the hat functions that are 1 at one strike and 0 at all the others. A
butterfly's price is a second difference of call prices (Breeden and Litzenberger, "Prices of
state-contingent claims implicit in option prices", 1978). Each call price lies within the best bid
and ask that the call and, by put-call parity, the put offer.

At any price only two butterflies pay, where hundreds of calls might. So the program stays sparse.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.hedging.options import option_payoffs
from sparsemc._market.slices import Slice
from sparsemc._numerics.stretch import SinhStretch
from sparsemc._transport.network import InstrumentPrices

# Each spread is opened by this share of the forward on each side. Quotes that were widened to
# remove arbitrage may fit only one law, and an interior-point method needs an interior.
SPREAD_SLACK = 1e-9
# A position below this share of the largest is the solver's noise, and is not traded. Empirical.
NEGLIGIBLE_POSITION = 1e-7
# The least size of a typical move in moneyness, which keeps the program's scaling finite.
MIN_TYPICAL_MOVE = 1e-3
# The mass that the rough law spreads evenly, so that no node is neglected. Empirical.
UNIFORM_MASS = 0.1

NO_QUOTE = -1


class ExpiryQuotes(NamedTuple):
    """The best quotes at each strike of one expiry, as undiscounted calls over the forward.

    Where no quote beats the bound that holds in every model, that bound stands in for it, and the
    source is `NO_QUOTE`.
    """

    quotes: Slice
    knots: Floats  # in moneyness: the bottom of the range, the strikes, and the top
    bids: Floats
    asks: Floats
    bid_sources: Ints  # the index in `quotes` of the option that gives each bid
    ask_sources: Ints


def expiry_quotes(
    quotes: Slice, bottom: float, top: float, kept: Floats | None = None
) -> ExpiryQuotes:
    """The best quotes strictly within a range of moneyness, at the strikes `kept` or at all."""
    strikes, strike_of = np.unique(quotes.strike, return_inverse=True)
    moneyness = strikes / quotes.forward
    unit = quotes.discount * quotes.forward
    parity = np.where(quotes.is_call, 0, 1 - moneyness[strike_of])
    call_bids = np.where(quotes.bid > 0, quotes.bid, -np.inf) / unit + parity
    call_asks = quotes.ask / unit + parity

    # A call is worth least if the price does not move, and most if it moves to the range's ends.
    intrinsic = (1 - moneyness).clip(min=0)
    dearest = (1 - bottom) * (top - moneyness) / (top - bottom)
    negated_bids, bid_sources = _lowest_by_strike(-call_bids, strike_of, -intrinsic)
    asks, ask_sources = _lowest_by_strike(call_asks, strike_of, dearest)

    used = (moneyness > bottom) & (moneyness < top)
    if kept is not None:
        used &= np.isin(strikes, kept)
    knots = np.concatenate([[bottom], moneyness[used], [top]])
    bids = -negated_bids
    return ExpiryQuotes(quotes, knots, bids[used], asks[used], bid_sources[used], ask_sources[used])


def thinned_strikes(quotes: Slice, count: int, stretch: SinhStretch) -> Floats:
    """At most `count` of the strikes, spaced by `stretch`, with the first and the last."""
    strikes = np.unique(quotes.strike)
    coordinates = stretch.coordinates(strikes / quotes.forward)
    wanted = np.linspace(coordinates[0], coordinates[-1], max(count, 2))
    nearest = np.abs(coordinates - wanted[:, None]).argmin(axis=1)
    return np.asarray(strikes[np.unique(nearest)])


def _lowest_by_strike(prices: Floats, strike_of: Ints, limits: Floats) -> tuple[Floats, Ints]:
    """At each strike, the lowest of its prices and its limit, and the quote that gives it."""
    order = np.lexsort((prices, strike_of))
    lowest = order[np.searchsorted(strike_of[order], np.arange(len(limits)))]
    beats_limit = prices[lowest] < limits
    return np.where(beats_limit, prices[lowest], limits), np.where(beats_limit, lowest, NO_QUOTE)


class ButterflyBasis:
    """The instruments of some expiries: first the cash, then each expiry's butterflies.

    Attributes
    ----------
    expiries : sequence of ExpiryQuotes
    prices : InstrumentPrices
    typical_move : float
        The size of a move in moneyness: the ask of the last expiry's at-the-money straddle.
    """

    def __init__(self, expiries: Sequence[ExpiryQuotes]) -> None:
        self.expiries = expiries
        self._offsets = np.cumsum([1] + [len(expiry.knots) for expiry in expiries])
        self.prices = self._instrument_prices()
        last = expiries[-1]
        at_the_money = np.interp(1, last.knots[1:], [*last.asks, 0])
        self.typical_move = float(max(2 * at_the_money, MIN_TYPICAL_MOVE))

    def butterflies(self, k: int, x: Floats) -> Sparse:
        """What each instrument pays at expiry k, with a row for each moneyness x."""
        knots = self.expiries[k].knots
        cell = np.searchsorted(knots[1:-1], x, side="right")
        share = (x - knots[cell]) / np.diff(knots)[cell]
        values = np.column_stack([1 - share, share]).ravel()
        columns = (self._offsets[k] + cell[:, None] + [0, 1]).ravel()
        row_starts = 2 * np.arange(len(x) + 1)
        return sparse.csr_array((values, columns, row_starts), shape=(len(x), self._offsets[-1]))

    def rough_law(self, x: Floats) -> Floats:
        """Masses on increasing x that scale the program: a Cauchy law, plus a uniform one."""
        edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        cauchy = np.diff(np.arctan((edges - 1) / self.typical_move)) / np.pi
        masses = cauchy + UNIFORM_MASS / len(x)
        return np.asarray(masses / masses.sum())

    def option_units(self, positions: Floats) -> list[Floats]:
        """For each expiry, the units of each quoted option in a portfolio of the instruments.

        The part of the portfolio that is linear in the price is left to the cash and the forwards.
        """
        return self.units_of_calls(positions @ self.prices.spreads, NEGLIGIBLE_POSITION)

    def units_of_calls(self, calls: Floats, negligible: float) -> list[Floats]:
        """The same for calls at all the strikes, less those below a share of the largest."""
        calls = np.where(np.abs(calls) < negligible * np.abs(calls).max(initial=0), 0.0, calls)
        boundaries = np.cumsum([len(expiry.bids) for expiry in self.expiries])[:-1]
        units = []
        for expiry, held in zip(self.expiries, np.split(calls, boundaries), strict=True):
            quotes = expiry.quotes
            sources = np.where(held > 0, expiry.ask_sources, expiry.bid_sources)
            quoted = sources != NO_QUOTE
            amounts = held[quoted] / (quotes.discount * quotes.forward)
            units.append(np.bincount(sources[quoted], amounts, len(quotes)).astype(float))
        return units

    def static_payoff(self, k: int, units: Floats, x: Floats) -> Floats:
        """What these options of expiry k pay at the moneyness x, in today's money."""
        return np.asarray(np.interp(x, self.expiries[k].knots, self.paid_at_knots(k, units)))

    def paid_at_knots(self, k: int, units: Floats) -> Floats:
        """The same at the expiry's knots, between which it is linear."""
        quotes = self.expiries[k].quotes
        prices = self.expiries[k].knots * quotes.forward
        return quotes.discount * option_payoffs(quotes, units, prices)

    def _instrument_prices(self) -> InstrumentPrices:
        """Each instrument's price as an affine function of the call prices, with their limits."""
        constants = [np.ones(1)]  # the cash
        blocks = []
        needed = np.ones(self._offsets[-1], np.bool_)
        for expiry, offset in zip(self.expiries, self._offsets[:-1], strict=True):
            constant, per_call = _butterfly_prices(expiry.knots)
            constants.append(constant)
            blocks.append(per_call)
            # An expiry's butterflies sum to the cash, so one of them is redundant.
            needed[offset + np.abs(expiry.knots - 1).argmin()] = False

        bids = np.concatenate([expiry.bids for expiry in self.expiries])
        asks = np.concatenate([expiry.asks for expiry in self.expiries])
        low = np.minimum(bids, asks) - SPREAD_SLACK
        high = np.maximum(bids, asks) + SPREAD_SLACK
        cash_row = sparse.csr_array((1, len(low)))
        spreads = sparse.csr_array(sparse.vstack([cash_row, sparse.block_diag(blocks)]))
        return InstrumentPrices(np.concatenate(constants), spreads, low, high, needed)


def _butterfly_prices(knots: Floats) -> tuple[Floats, Sparse]:
    """The butterflies cost ``constant + matrix @ calls``, for the calls at the inner knots.

    The calls at the ends of the range are known: ``1 - bottom`` at the bottom, and 0 at the top.
    """
    count = len(knots)
    difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    per_width = sparse.diags_array(1 / np.diff(knots))
    second_difference = (-difference.T @ per_width @ difference).tocsc()
    constant = second_difference[:, [0]].toarray()[:, 0] * (1 - knots[0])
    # Below the bottom, the call price has the slope -1.
    constant = constant + np.eye(1, count)[0]
    return constant, second_difference[:, 1:-1]
