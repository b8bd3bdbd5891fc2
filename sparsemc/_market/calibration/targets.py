"""The quotes of each expiry, as limits on time values.

The time value at a strike k is the price of the option on x that is out of the money there. By
parity a call and a put have the same one, so their spreads are intersected.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Floats
from sparsemc._market.arbitrage import Arbitrage
from sparsemc._market.calibration.generator import time_values
from sparsemc._market.slices import Slice

_DEVIATION_RANGE = (1e-5, 10.0)  # of an implied standard deviation of log x
_BISECTIONS = 45  # these narrow that range to about 12 digits
_NEAREST_QUOTES = 5  # the deviation at the money is the median over so many strikes
_FALLBACK_DEVIATION = 0.01  # if no quote has any time value; it only scales the grid


class Ceiling(NamedTuple):
    """The greatest time values that the asks of an expiry and of all later ones allow."""

    strike: Floats  # the corners, with both ends of the range and the forward
    value: Floats

    def at(self, strikes: Floats) -> Floats:
        return np.asarray(np.interp(strikes, self.strike, self.value))


class Target(NamedTuple):
    """What the time values of one expiry must meet. `low` and `high` are finite."""

    strike: Floats
    low: Floats
    high: Floats
    ceiling: Ceiling
    deviation: float  # the standard deviation of log x that is implied near the money


def expiry_targets(arbitrage: Arbitrage) -> list[Target]:
    """Return a target for each expiry, from its widened quotes."""
    grid = arbitrage.grid
    ceilings = []
    for masses in arbitrage.masses:  # these are the greatest laws that fit
        is_corner = (masses > 0) | np.isin(grid, [0, 1, grid[-1]])
        ceilings.append(Ceiling(grid[is_corner], time_values(grid, masses)[is_corner]))
    return [
        _target(quotes, ceilings[t], ceilings[t + 1] if t + 1 < len(ceilings) else None)
        for t, quotes in enumerate(arbitrage.slices)
    ]


def _target(quotes: Slice, ceiling: Ceiling, next_ceiling: Ceiling | None) -> Target:
    unit = quotes.discount * quotes.forward
    moneyness = quotes.strike / quotes.forward
    intrinsic = np.maximum(np.where(quotes.is_call, 1 - moneyness, moneyness - 1), 0)
    strike, position = np.unique(moneyness, return_inverse=True)
    low = np.zeros(len(strike))
    high = np.full(len(strike), np.inf)
    np.maximum.at(low, position, quotes.bid / unit - intrinsic)
    np.minimum.at(high, position, quotes.ask / unit - intrinsic)
    high = np.where(np.isfinite(high), high, ceiling.at(strike))
    if next_ceiling is not None:
        high = np.minimum(high, next_ceiling.at(strike))
    high = np.maximum(high, low)  # a widened spread may be crossed by rounding error
    return Target(strike, low, high, ceiling, _deviation_near_the_money(strike, low, high))


def _deviation_near_the_money(strike: Floats, low: Floats, high: Floats) -> float:
    deviations = implied_deviation(strike, (low + high) / 2)
    # Strikes that have a bid come first.
    order = np.lexsort((np.abs(strike - 1), low <= 0))
    usable = order[np.isfinite(deviations[order])][:_NEAREST_QUOTES]
    return float(np.median(deviations[usable])) if len(usable) else _FALLBACK_DEVIATION


def implied_deviation(strike: Floats, time_value: Floats) -> Floats:
    """Invert Black's formula for the deviation of log x. It is NaN where there is none."""
    least, most = _DEVIATION_RANGE
    low = np.full(len(strike), math.log(least))
    high = np.full(len(strike), math.log(most))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_low = _black(strike, np.exp(middle)) < time_value
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
    exists = (_black(strike, least) < time_value) & (time_value < _black(strike, most))
    return np.where(exists, np.exp(low), np.nan)


def _black(strike: Floats, deviation: Floats | float) -> Floats:
    sign = np.where(strike < 1, -1, 1)
    with np.errstate(divide="ignore"):
        d = deviation / 2 - np.log(strike) / deviation
    return np.asarray(sign * (ndtr(sign * d) - strike * ndtr(sign * (d - deviation))))
