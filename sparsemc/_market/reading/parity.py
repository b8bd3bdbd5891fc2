"""The forward and the discount from put-call parity.

For a European call and put of strike K, with forward F and discount D,

    call - put = D * (F - K).

So the difference is a line in K, whose slope is -D and whose root is F. A stale quote can be off
by any amount, so the fit must be robust. It starts from the repeated median of A. F. Siegel,
"Robust regression using repeated medians", Biometrika 69 (1982). Iteratively reweighted least
squares then refines it: a pair whose spread reaches the line is weighted by the inverse square of
that spread, and any other pair is ignored.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats

# All five are empirical. After changing one, run tests/market/test_quotes.py.
_STARTING_PAIRS = 60  # the repeated median takes time that is quadratic in this
_REWEIGHTINGS = 4
_SCATTER_MULTIPLE = 3  # of the median residual: about two standard deviations of Gaussian noise
# A spread counts as at least these shares of the median spread and of the highest strike, so that
# one locked market cannot outweigh all the others.
_MIN_SHARE_OF_MEDIAN = 0.25
_MIN_SHARE_OF_STRIKE = 1e-9

_PUT = 0
_CALL = 1


class PutCallPairs(NamedTuple):
    """The strikes that have a call and a put, and the range of ``call - put`` at each."""

    strike: Floats
    middle: Floats
    half_width: Floats


class ParityFit(NamedTuple):
    forward: float
    discount: float
    discount_error: float  # its standard error, if prices are uniform within their spreads


def find_pairs(strike: Floats, is_call: Bools, bid: Floats, ask: Floats) -> PutCallPairs:
    """Pair the quotes of one expiry. Both options need an ask, and a missing bid counts as 0."""
    strikes, strike_index = np.unique(strike, return_inverse=True)
    # The bid and the ask of one option may come from separate rows.
    option = (np.where(is_call, _CALL, _PUT), strike_index)
    bids = np.zeros((2, len(strikes)))
    asks = np.full((2, len(strikes)), np.inf)
    np.maximum.at(bids, option, bid)
    np.minimum.at(asks, option, ask)

    is_paired = np.isfinite(asks).all(axis=0)
    low = (bids[_CALL] - asks[_PUT])[is_paired]
    high = (asks[_CALL] - bids[_PUT])[is_paired]
    half_width = np.abs(high - low) / 2
    if is_paired.any():
        typical = float(np.median(half_width))
        floor = max(_MIN_SHARE_OF_MEDIAN * typical, _MIN_SHARE_OF_STRIKE * strikes[-1])
        half_width = np.maximum(half_width, floor)
    return PutCallPairs(strikes[is_paired], (low + high) / 2, half_width)


def fit_forward_and_discount(pairs: PutCallPairs) -> ParityFit | None:
    """Fit the line. The result is None without two pairs, or unless F and D are positive."""
    strike, middle, half_width = pairs
    if len(strike) < 2:
        return None
    # The line is level + slope * (K - centre).
    near = _nearest_the_money(pairs)
    slope = _repeated_median_slope(strike[near], middle[near])
    centre = float(np.median(strike[near]))
    level = float(np.median(middle[near] - slope * (strike[near] - centre)))
    slope_error = np.inf
    for _ in range(_REWEIGHTINGS):
        residual = middle - level - slope * (strike - centre)
        weights = _inlier_weights(residual, half_width, near)
        if np.count_nonzero(weights) < 2:
            break
        centre = float(np.average(strike, weights=weights))
        level = float(np.average(middle, weights=weights))
        sum_of_squares = float(weights @ (strike - centre) ** 2)
        slope = float(weights @ ((strike - centre) * (middle - level))) / sum_of_squares
        # A uniform law on [-w, w] has the variance w**2 / 3.
        slope_error = (3 * sum_of_squares) ** -0.5
    if slope >= 0:
        return None
    forward = centre - level / slope
    if forward <= 0:
        return None
    return ParityFit(forward, -slope, slope_error)


def fit_forward(pairs: PutCallPairs, discount: float) -> float | None:
    """Fit the forward where the discount is known: ``F = K + (call - put) / D`` at each pair."""
    if len(pairs.strike) == 0:
        return None
    forwards = pairs.strike + pairs.middle / discount
    forward = _robust_mean(forwards, pairs.half_width / discount, _nearest_the_money(pairs))
    return forward if forward > 0 else None


def fit_coin_forward(pairs: PutCallPairs) -> float | None:
    """Fit the forward to prices in units of the underlying, where ``call - put = 1 - K / F``."""
    is_possible = pairs.middle < 1
    if not is_possible.any():
        return None
    pairs = PutCallPairs(*(array[is_possible] for array in pairs))
    strike_over_forward = 1 - pairs.middle
    forwards = pairs.strike / strike_over_forward
    half_width = pairs.half_width * forwards / strike_over_forward  # to first order
    return _robust_mean(forwards, half_width, _nearest_the_money(pairs))


def _nearest_the_money(pairs: PutCallPairs) -> Bools:
    """Mark the pairs at which both options trade most, so that their quotes are fresh."""
    by_distance = np.abs(pairs.middle).argsort(kind="stable")
    near = np.zeros(len(pairs.strike), bool)
    near[by_distance[:_STARTING_PAIRS]] = True
    return near


def _repeated_median_slope(x: Floats, y: Floats) -> float:
    """Return the median, over the points, of the median slope to all the other points."""
    off_diagonal = ~np.eye(len(x), dtype=bool)
    rises = (y[:, None] - y)[off_diagonal]
    runs = (x[:, None] - x)[off_diagonal]
    slopes = (rises / runs).reshape(len(x), -1)
    return float(np.median(np.median(slopes, axis=1)))


def _robust_mean(values: Floats, half_width: Floats, near: Bools) -> float:
    """Average the values whose spreads reach the median of those near the money."""
    start = float(np.median(values[near]))
    weights = _inlier_weights(values - start, half_width, near)
    return float(np.average(values, weights=weights))


def _inlier_weights(residual: Floats, half_width: Floats, near: Bools) -> Floats:
    """Weight each pair, with 0 where the fit misses it.

    Prices with little or no spread are judged by the scatter of the residuals near the money.
    """
    scatter = _SCATTER_MULTIPLE * float(np.median(np.abs(residual[near])))
    tolerance = np.maximum(half_width, scatter)
    return np.where(np.abs(residual) <= tolerance, tolerance**-2.0, 0.0)
