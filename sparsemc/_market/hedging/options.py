"""The payoff and the cost of a position in the quoted options of one expiry."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._market.slices import Slice

# With more prices than this many an option, plus the spare ones, interpolation is quicker than a
# sum over the options. Empirical. The result must exceed the number of knots, or the recursion
# in `option_payoffs` would not end.
PRICES_PER_OPTION = 4
SPARE_PRICES = 8


def option_payoffs(quotes: Slice, units: Floats, prices: Floats) -> Floats:
    """What `units` of each option pay together at expiry, at each of these prices."""
    if np.size(prices) > PRICES_PER_OPTION * len(units) + SPARE_PRICES:
        # The total is linear between the strikes.
        knots = np.unique([prices.min(), *quotes.strike, prices.max()])
        return np.asarray(np.interp(prices, knots, option_payoffs(quotes, units, knots)))
    total = np.zeros(np.shape(prices))
    for i in np.flatnonzero(units):
        gain = prices - quotes.strike[i]
        total += units[i] * np.maximum(gain if quotes.is_call[i] else -gain, 0)
    return total


def option_cost(quotes: Slice, units: Floats) -> float:
    """The cost today, if options are bought at the ask and sold at the bid."""
    held = np.flatnonzero(units)
    prices = np.where(units > 0, quotes.ask, quotes.bid)
    return float(units[held] @ prices[held])
