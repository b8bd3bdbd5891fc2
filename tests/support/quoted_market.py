"""Quotes around Black and Scholes's prices, and paths on which to replay a hedge."""

import numpy as np
import pandas as pd
from known_prices import black

import sparsemc as sm

YEARS = [0.25, 0.5, 1.0]
VOL = 0.2
STRIKES = np.arange(70.0, 140, 10)
FORWARDS = 100 * np.exp(0.03 * np.array(YEARS))
DISCOUNTS = np.exp(-0.04 * np.array(YEARS))


def frame(spread=0.05):
    parts = []
    for years, forward, discount in zip(YEARS, FORWARDS, DISCOUNTS, strict=True):
        for kind, sign in ("C", 1), ("P", -1):
            mid = discount * black(forward, STRIKES, VOL * years**0.5, sign)
            quotes = {"strike": STRIKES, "bid": (mid - spread).clip(0), "ask": mid + spread}
            terms = {"type": kind, "years": years, "forward": forward, "discount": discount}
            parts.append(pd.DataFrame(quotes).assign(**terms))
    return pd.concat(parts, ignore_index=True)


QUOTES = sm.read_quotes(frame())


def awkward_paths(hedge, count=40_000):
    """Anywhere in the range, at the strikes, and with moves of every size down to none."""
    rng, (low, high) = np.random.default_rng(0), hedge.ranges[0]
    starts = [rng.uniform(low, high, count), rng.normal(100, 15, count), rng.choice(STRIKES, count)]
    path = [np.choose(rng.integers(3, size=count), starts).clip(low, high)]
    for _ in hedge.ranges[1:]:
        move = 10 ** rng.uniform(-7, 2.3, count) * rng.integers(-1, 2, count)
        at_strike = rng.random(count) < 0.2
        path.append(np.where(at_strike, rng.choice(STRIKES, count), path[-1] + move))
    return [price.clip(*ends) for price, ends in zip(path, hedge.ranges, strict=True)]


def model_paths(count):
    steps = VOL * np.sqrt(np.diff(YEARS, prepend=0))[:count, None]
    noise = np.random.default_rng(1).normal(size=(count, 100_000))
    paths = FORWARDS[:count, None] * np.exp((steps * noise - steps**2 / 2).cumsum(axis=0))
    return paths.clip(30, 290)
