"""Synthetic quotes from a known local volatility, by a solver that shares nothing with ours."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import solve_banded

import sparsemc as sm

SPOT = 100.0
RATE = 0.03
DIVIDEND = 0.01


def skew(t, s):
    """A lognormal volatility with a skew and a smile, which drifts up in time."""
    y = np.log(np.maximum(s, 1e-9) / SPOT)
    return (0.2 - 0.08 * np.tanh(2.5 * y) + 0.05 * np.tanh(2 * y) ** 2) * (1 + 0.05 * t)


def true_model(volatility=skew):
    return sm.Diffusion(lambda t, s: s * volatility(t, s), SPOT, RATE, DIVIDEND)


def undiscounted_calls(volatility, expiries):
    """Dupire's equation by Crank and Nicolson's method, on steps that start very short."""
    k = np.linspace(0, 4, 2001)
    calls = np.maximum(1 - k, 0)
    times = np.union1d(expiries[-1] * np.linspace(0, 1, 400) ** 2, expiries)
    for start, end in pairwise(times):
        middle = (start + end) / 2
        prices = k * SPOT * np.exp((RATE - DIVIDEND) * middle)
        a = (end - start) / 4 * (volatility(middle, prices) * k / k[1]) ** 2
        a[-1] = 0
        right = calls + a * np.pad(np.diff(calls, 2), 1)
        calls = solve_banded((1, 1), [-np.roll(a, 1), 1 + 2 * a, -np.roll(a, -1)], right)
        if end in expiries:
            yield end, k, calls


def quote_frame(expiries=(0.1, 0.25, 0.5, 0.75, 1.0), volatility=skew, seed=0):
    """Calls and puts with spreads of 2 cents and 2%, in which the true price lies at random."""
    rng = np.random.default_rng(seed)
    frames = []
    for years, k, calls in undiscounted_calls(volatility, expiries):
        forward = SPOT * np.exp((RATE - DIVIDEND) * years)
        discount = np.exp(-RATE * years)
        strikes = np.unique(np.round(SPOT * np.exp(years**0.5 * np.linspace(-0.7, 0.5, 41))))
        call = discount * forward * np.interp(strikes / forward, k, calls)
        for kind, price in ("C", call), ("P", call - discount * (forward - strikes)):
            spread = 0.02 + 0.02 * price
            bid = price - spread * rng.uniform(0.25, 0.75, len(price))
            columns = {"strike": strikes, "bid": bid.clip(min=0), "ask": bid + spread}
            constants = {"type": kind, "years": years, "forward": forward, "discount": discount}
            frames.append(pd.DataFrame(columns | constants))
    return pd.concat(frames, ignore_index=True)


def read(frame):
    return sm.read_quotes(frame, spot=SPOT)
