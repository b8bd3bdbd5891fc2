"""How near the reader's forwards and discounts are to the truth, on simulated American chains.

The market has a skewed local volatility and quarterly cash dividends, neither of which the reader's
tree has. Implicit finite differences price the options. Nothing here is timed.
"""

import datetime
import logging
import math

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

import sparsemc as sm

TODAY = datetime.date(2030, 1, 2)
SPOT = 100
PRICES = np.arange(401.0)  # the grid, whose step of 1 exceeds every dividend
STRIKES = np.arange(60, 141, 2.5)
DAYS = [10, 30, 60, 120, 240, 400, 700]
NEAR_DAYS = 240
# The rate, the quarterly dividend and the least half spread.
MARKETS = [(0.05, 0, 0.02), (0.05, 0.4, 0.02), (0.04, 0.9, 0.05), (0.005, 0.5, 0.02)]


def dividend_days(days):
    return range(45, days + 1, 91)


def american_prices(days, rate, dividend):
    """Return the prices of the calls and then of the puts."""
    steps_a_day = max(1, 120 // days)
    dt = 1 / 365 / steps_a_day
    volatility = np.clip(0.22 * (np.maximum(PRICES, 1) / SPOT) ** -1.3, 0.12, 0.7)
    diffusion = (volatility * PRICES) ** 2 * dt / 2
    drift = rate * PRICES * dt / 2
    bands = np.zeros((3, len(PRICES)))
    bands[0, 1:] = -(diffusion + drift)[:-1]
    bands[1] = 1 + 2 * diffusion + rate * dt
    bands[2, :-1] = -(diffusion - drift)[1:]
    bands[1, -1] = 1
    bands[2, -2] = 0

    gain = PRICES[:, None] - STRIKES
    payoff = np.maximum(np.hstack([gain, -gain]), 0)
    value = payoff.copy()
    for day in range(days, 0, -1):
        if day in dividend_days(days):
            value[1:] = (1 - dividend) * value[1:] + dividend * value[:-1]
            value = np.maximum(value, payoff)
        for _ in range(steps_a_day):
            value = np.maximum(solve_banded((1, 1), bands, value), payoff)
    return value[SPOT]


def quote_table(rate, dividend, half_spread, rng):
    tables = []
    for days in DAYS:
        value = american_prices(days, rate, dividend)
        half_width = half_spread * (1 + value / 5)
        middle = value + rng.uniform(-0.4, 0.4, len(value)) * half_width
        columns = {
            "expiry": TODAY + datetime.timedelta(days),
            "type": np.repeat(["C", "P"], len(STRIKES)),
            "strike": np.tile(STRIKES, 2),
            "bid": np.maximum(np.floor(100 * (middle - half_width)) / 100, 0),
            "ask": np.ceil(100 * (middle + half_width)) / 100,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def errors(quotes, rate, dividend):
    """Return the relative error of each forward, and the error of each discount."""
    rows = []
    for days, quoted in zip(DAYS, quotes.slices(), strict=True):
        discount = math.exp(-rate * days / 365)
        paid = sum(dividend * math.exp(-rate * day / 365) for day in dividend_days(days))
        rows.append([quoted.forward * discount / (SPOT - paid) - 1, quoted.discount - discount])
    return np.abs(rows)


def main():
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    for rate, dividend, half_spread in MARKETS:
        table = quote_table(rate, dividend, half_spread, rng)
        for known in ({"date": TODAY, "spot": SPOT}, {}):
            quotes = sm.read_quotes(table, **known)
            error = errors(quotes, rate, dividend)
            near = error[np.array(DAYS) <= NEAR_DAYS].max(axis=0)
            worst = error.max(axis=0)
            print(
                f"rate {rate:.1%}, dividend {dividend}, {'with' if known else 'no'} date and spot: "
                f"American {quotes.american}; forwards within {worst[0]:.2%} ({near[0]:.2%} to "
                f"{NEAR_DAYS} days), discounts within {worst[1]:.4f} ({near[1]:.4f})"
            )


if __name__ == "__main__":
    main()
