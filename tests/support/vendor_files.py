"""A small Black-Scholes market, with European or American prices, and ways to write it down.

The American prices come from a plain Cox-Ross-Rubinstein tree, independent of the reader.
"""

import math
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

TODAY = date(2031, 3, 4)
EXPIRIES = [date(2031, 7, 18), date(2032, 1, 16)]
SPOT = 50.0
RATE = 0.04
VOLATILITY = 0.3
STRIKES = [40, 44, 47, 50, 53, 56, 60]
HALF_SPREAD = 0.02


class Quote(NamedTuple):
    expiry: date
    kind: str
    strike: float
    bid: float
    ask: float


def years(expiry):
    return (expiry - TODAY).days / 365


def days(expiry):
    return (expiry - TODAY).days


def discount(expiry, rate=RATE):
    return math.exp(-rate * years(expiry))


def forward(expiry, rate=RATE, dividend=0.0):
    return SPOT * math.exp((rate - dividend) * years(expiry))


def european(expiry, kind, strike, rate=RATE, dividend=0.0, volatility=VOLATILITY):
    sign = 1 if kind == "C" else -1
    level = forward(expiry, rate, dividend)
    deviation = volatility * math.sqrt(years(expiry))
    d1 = math.log(level / strike) / deviation + deviation / 2
    value = level * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation))
    return float(sign * discount(expiry, rate) * value)


def american(expiry, kind, strike, rate=RATE, dividend=0.0, steps=150):
    """The European price plus the tree's premium, which removes most of the tree's error."""
    sign = 1 if kind == "C" else -1
    dt = years(expiry) / steps
    up = math.exp(VOLATILITY * math.sqrt(dt))
    p = (math.exp((rate - dividend) * dt) - 1 / up) / (up - 1 / up)
    prices = SPOT * up ** np.arange(-steps, steps + 1, 2)
    values = np.tile(np.maximum(sign * (prices - strike), 0), (2, 1))
    for _ in range(steps):
        prices = prices[:-1] * up
        values = math.exp(-rate * dt) * (p * values[:, 1:] + (1 - p) * values[:, :-1])
        values[0] = np.maximum(values[0], sign * (prices - strike))
    return european(expiry, kind, strike, rate, dividend) + values[0, 0] - values[1, 0]


def chain(price=european, **market):
    """The quotes by expiry, then the calls before the puts, then by strike."""
    quotes = []
    for expiry in EXPIRIES:
        for kind in "CP":
            for strike in STRIKES:
                value = price(expiry, kind, strike, **market)
                spread = [round(value + side * HALF_SPREAD, 2) for side in (-1, 1)]
                quotes.append(Quote(expiry, kind, strike, *spread))
    return quotes


def pairs(quotes, expiry):
    calls = [q for q in quotes if q.expiry == expiry and q.kind == "C"]
    puts = [q for q in quotes if q.expiry == expiry and q.kind == "P"]
    return list(zip(calls, puts, strict=True))


def occ_symbol(quote, root="ABC"):
    return f"{root}{quote.expiry:%y%m%d}{quote.kind}{round(1000 * quote.strike):08}"


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def as_read(quotes):
    """What `read_quotes` returned, in the order of `chain`."""
    return sorted(
        Quote(s.expiry, "C" if is_call else "P", *map(float, numbers))
        for s in quotes.slices()
        for is_call, *numbers in zip(s.is_call, s.strike, s.bid, s.ask, strict=True)
    )
