"""Prices by methods that share nothing with `sm.price`: closed forms, and Nystrom's method with
Gauss-Legendre panels that end at each barrier, strike and exercise boundary."""

from itertools import pairwise

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import ndtr

_X, _W = np.polynomial.legendre.leggauss(12)


def black(forward, strike, deviation, sign=1):
    """An undiscounted call (sign 1) or put (sign -1)."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - deviation)))


def above(forward, strike, deviation):
    return ndtr(np.log(forward / strike) / deviation - deviation / 2)


def bachelier(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * ndtr(d) + stats.norm.pdf(d))


def cev(spot, vol, beta, carry, expiry, strike):
    """An undiscounted call, the chance of ending above the strike, and that of absorption."""
    b = 1 - beta
    clock = expiry if carry == 0 else -np.expm1(-2 * b * carry * expiry) / (2 * b * carry)
    growth = np.exp(carry * expiry)
    x, y = (level ** (2 * b) / (vol**2 * b**2 * clock) for level in (spot, strike / growth))
    chance = stats.ncx2.cdf(x, 1 / b, y)
    call = spot * growth * stats.ncx2.sf(y, 2 + 1 / b, x) - strike * chance
    return call, chance, stats.chi2.sf(x, 1 / b)


def rule(marks, width):
    """Nodes and weights between increasing marks, in panels of at most this width."""
    parts = [np.linspace(a, b, int((b - a) / width) + 2)[:-1] for a, b in pairwise(marks)]
    edges = np.concatenate([*parts, marks[-1:]])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _X)).ravel(), (half * _W).ravel()


def _gauss(x, deviation):
    return np.exp(-0.5 * (x / deviation) ** 2) / (deviation * np.sqrt(2 * np.pi))


def _walk(spot, vol, carry, dates):
    """Here and below, a volatility or a rate may be an array, with its mean over each step."""
    steps = np.diff(dates, prepend=0)
    roots = vol * np.sqrt(steps)
    widths = np.minimum(2 * np.minimum(roots, np.append(roots[1:], np.inf)), 2)
    centres, variances = np.log(spot) + np.cumsum(carry * steps), np.cumsum(roots**2)
    spreads = 9 * np.sqrt(variances) + variances / 2
    return (carry - vol**2 / 2) * steps, roots, widths, centres - spreads, centres + spreads


def knock_out(spot, vol, carry, dates, f, strike, lower=None, upper=None):
    """Undiscounted. f may break at the strike only."""
    drifts, roots, widths, lows, highs = _walk(spot, vol, carry, dates)
    x, mass = np.log([spot]), np.ones(1)
    for i in range(len(dates)):
        a = lows[i] if lower is None else max(lows[i], np.log(lower))
        b = highs[i] if upper is None else min(highs[i], np.log(upper))
        if a >= b:
            return 0.0
        y, w = rule(np.unique(np.clip([a, np.log(strike), b], a, b)), widths[i])
        x, mass = y, w * (_gauss(y[:, None] - x - drifts[i], roots[i]) @ mass)
    return mass @ f(np.exp(x))


def bermudan(spot, vol, rate, dividend, dates, strike, sign):
    drifts, roots, widths, lows, highs = _walk(spot, vol, rate - dividend, dates)
    discounts = np.exp(-np.cumsum(rate * np.diff(dates, prepend=0)))

    def going(x):
        return np.zeros(np.shape(x))

    for i in reversed(range(len(dates))):

        def gain(x, i=i, going=going):
            return discounts[i] * sign * (np.exp(x) - strike) - going(x)

        x = np.linspace(lows[i], highs[i], 400)
        stops = gain(x) > 1e-13 * (strike + np.exp(x))
        turns = [
            optimize.brentq(gain, x[j], x[j + 1], xtol=1e-14)
            for j in np.flatnonzero(stops[1:] != stops[:-1])
            if gain(x[j]) * gain(x[j + 1]) < 0
        ]
        y, w = rule(np.array([lows[i], *turns, highs[i]]), widths[i])
        worth = w * (going(y) + np.maximum(gain(y), 0))

        def going(x, i=i, y=y, worth=worth):
            return _gauss(y - np.asarray(x)[..., None] - drifts[i], roots[i]) @ worth

    return float(going(np.log(spot)))


def mean_maximum(spot, vol, carry, step, count):
    """Of the spot and the prices at `count` even steps, by Spitzer's identity."""
    k = np.arange(1, count + 1)
    terms, means = 1 + black(np.exp(carry * step * k), 1, vol * np.sqrt(step * k)), [1.0]
    for n in k:
        means.append(terms[:n] @ means[::-1] / n)
    return spot * means[-1]


def beyond_extreme(spot, vol, carry, dates, level, sign):
    """The undiscounted call (sign 1) on the greatest price at the dates, or put on the least.

    The extreme of a walk is its first step plus W, where ``W = max(0, step + W)`` is built from
    the last step back. This is Lindley's recursion. W has an atom at 0.
    """
    drifts, roots, *_ = _walk(spot, vol, carry, dates)
    x, mass = np.zeros(1), np.ones(1)
    for i in range(len(dates) - 1, 0, -1):
        variance = (roots[i:] ** 2).sum()
        top = 9 * np.sqrt(variance) + variance + np.abs(drifts[i:]).sum()
        y, w = rule(np.array([0, top]), 2 * roots[i - 1 : i + 1].min())
        moved = x + sign * drifts[i]
        density = _gauss(y[:, None] - moved, roots[i]) @ mass
        x, mass = np.append(0, y), np.append(ndtr(-moved / roots[i]) @ mass, w * density)
    forwards = spot * np.exp(sign * x + drifts[0] + roots[0] ** 2 / 2)
    return mass @ black(forwards, level, roots[0], sign)


def asian(spot, vol, carry, dates, strike, last):
    """The undiscounted mean of ``last(forward, strike, deviation)`` for the sum of the prices.

    The sum is ``spot R1 (1 + R2 (1 + ...))`` for the returns R, which is built from the inside.
    """
    drifts, roots, *_ = _walk(spot, vol, carry, dates)
    x, mass = np.zeros(1), np.ones(1)
    for i in range(len(dates) - 1, 0, -1):
        heavy = x[mass * np.exp(x - x @ mass) + mass > 1e-17]
        ends = [heavy[0] - 9 * roots[i], heavy[-1] + 9 * roots[i] + roots[i] ** 2] + drifts[i]
        y, w = rule(ends, min(2 * roots[: i + 1].min(), 1))
        x, mass = np.logaddexp(0, y), w * (_gauss(y[:, None] - x - drifts[i], roots[i]) @ mass)
    return mass @ last(spot * np.exp(x + drifts[0] + roots[0] ** 2 / 2), strike, roots[0])


def two_assets(forwards, deviations, corr, weight, strike, last):
    """``last`` of ``S1 + weight S2`` at the strike, by conditioning on the second asset."""
    own = deviations[0] * np.sqrt(1 - corr**2)

    def given(z):
        second = forwards[1] * np.exp(deviations[1] * z - deviations[1] ** 2 / 2)
        first = forwards[0] * np.exp(corr * deviations[0] * z - (corr * deviations[0]) ** 2 / 2)
        level = strike - weight * second
        extra = -level if level <= 0 and last is black else 0
        return _gauss(z, 1) * (last(first, max(level, 1e-200), own) + extra)

    marks = np.linspace(-1, 1, 200) * (9 + max(deviations))
    scale = 1e-14 * (forwards[0] if last is black else 1)
    parts = (integrate.quad(given, a, b, epsabs=scale, full_output=1) for a, b in pairwise(marks))
    return sum(part[0] for part in parts)
