"""How prices move with the strike, from which their type and their unit can be told.

Without arbitrage, and with prices and strikes in one unit, the slope of a call's price in the
strike lies in [-discount, 0], and that of a put's in [0, discount].
"""

import itertools
import math
from collections import defaultdict

from sparsemc._market.reading.records import QuoteRecord


def mid_price(record: QuoteRecord) -> float:
    """Return the middle of the spread, or the bid if there is no ask."""
    return record.bid if record.ask == math.inf else (record.bid + record.ask) / 2


def strike_slopes(records: list[QuoteRecord]) -> list[float]:
    """Return the slope of the mid price between neighbouring strikes of each expiry and type."""
    curves = defaultdict(list)
    for record in records:
        key = (record.expiry, record.is_call, record.price_kind)
        curves[key].append((record.strike, mid_price(record)))
    slopes = []
    for curve in curves.values():
        for (strike, price), (next_strike, next_price) in itertools.pairwise(sorted(curve)):
            if next_strike > strike:
                slopes.append((next_price - price) / (next_strike - strike))
    return slopes
