"""Put-call parity: ``call - put = discount * (forward - strike)``, fitted robustly.

A stale quote can be off by any amount, so the line starts from medians. The pairs whose spreads
reach it are then fitted by least squares, each weighted by the inverse square of its spread.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats

_STARTERS = 60  # the pairs from which the first line is taken, in time that is square in this
_ROUNDS = 4


class Pairs(NamedTuple):
    """Strikes that have a call and a put, with the middle and half-width of their difference."""

    strike: Floats
    middle: Floats
    width: Floats


class Line(NamedTuple):
    forward: float
    discount: float
    error: float  # the standard error of the discount, if prices are anywhere in their spreads


def find_pairs(strike: Floats, is_call: Bools, bid: Floats, ask: Floats) -> Pairs:
    strikes, place = np.unique(strike, return_inverse=True)
    bids, asks = np.zeros((2, len(strikes))), np.full((2, len(strikes)), np.inf)
    np.maximum.at(bids, (is_call.astype(int), place), bid)
    np.minimum.at(asks, (is_call.astype(int), place), ask)
    both = np.isfinite(asks).all(axis=0)
    low, high = (bids[1] - asks[0])[both], (asks[1] - bids[0])[both]
    width = np.abs(high - low) / 2
    # One locked market must not outweigh all the others.
    least = max(0.25 * float(np.median(width)), 1e-9 * strikes[-1]) if both.any() else 0.0
    return Pairs(strikes[both], (low + high) / 2, np.maximum(width, least))


def fit_line(pairs: Pairs) -> Line | None:
    """The forward and the discount, from at least two pairs."""
    strike, middle, width = pairs
    if len(strike) < 2:
        return None
    near = _nearest_the_money(pairs)
    k, m = strike[near], middle[near]
    others = ~np.eye(len(k), dtype=bool)
    slopes = ((m[:, None] - m)[others] / (k[:, None] - k)[others]).reshape(len(k), -1)
    slope = float(np.median(np.median(slopes, axis=1)))  # Siegel's repeated median
    centre = float(np.median(k))
    level, error = float(np.median(m - slope * (k - centre))), np.inf
    for _ in range(_ROUNDS):
        weights = _weights(middle - level - slope * (strike - centre), width, near)
        if np.count_nonzero(weights) < 2:
            break
        centre, level = (float(np.average(v, weights=weights)) for v in (strike, middle))
        spread = float(weights @ (strike - centre) ** 2)
        slope = float(weights @ ((strike - centre) * (middle - level))) / spread
        error = (3 * spread) ** -0.5
    if slope >= 0 or (forward := centre - level / slope) <= 0:
        return None
    return Line(forward, -slope, error)


def fit_forward(pairs: Pairs, discount: float) -> float | None:
    """The forward, where the discount is known."""
    if not len(pairs.strike):
        return None
    forward = _robust_mean(pairs.strike + pairs.middle / discount, pairs.width / discount, pairs)
    return forward if forward > 0 else None


def fit_coin_forward(pairs: Pairs) -> float | None:
    """In coin, ``call - put = 1 - strike / forward``."""
    pairs = Pairs(*(part[pairs.middle < 1] for part in pairs))
    if not len(pairs.strike):
        return None
    forwards = pairs.strike / (1 - pairs.middle)
    return _robust_mean(forwards, pairs.width * forwards / (1 - pairs.middle), pairs)


def _robust_mean(values: Floats, width: Floats, pairs: Pairs) -> float:
    near = _nearest_the_money(pairs)
    start = float(np.median(values[near]))
    return float(np.average(values, weights=_weights(values - start, width, near)))


def _nearest_the_money(pairs: Pairs) -> Bools:
    """Where both options trade, so that quotes are fresh."""
    near = np.zeros(len(pairs.strike), bool)
    near[np.abs(pairs.middle).argsort(kind="stable")[:_STARTERS]] = True
    return near


def _weights(residual: Floats, width: Floats, near: Bools) -> Floats:
    """Zero for a pair that the line misses. Prices with no spread are judged by their scatter."""
    scatter = 3 * float(np.median(np.abs(residual[near])))
    reach = np.maximum(width, scatter)
    return np.where(np.abs(residual) <= reach, reach**-2.0, 0.0)
