"""Black-Scholes values of continuous contracts, by methods that share nothing with `price`."""

import numpy as np
from known_prices import black
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr, roots_legendre

IMAGES = np.arange(-40, 41)
NODES, WEIGHTS = roots_legendre(200)


def _gauss(low, high):
    return (low + high) / 2 + (high - low) / 2 * NODES, (high - low) / 2 * WEIGHTS


def _alive_density(x, low, high, vol, carry, time):
    """That of ``log(S / spot)`` on the paths that stay between the barriers, by images."""
    variance = vol**2 * time
    drift = carry - vol**2 / 2
    shifts = 2 * (high - low) * IMAGES[:, None]
    tilt = drift * x / vol**2 - drift**2 * time / (2 * vol**2)
    direct = np.exp(tilt - (x - shifts) ** 2 / (2 * variance))
    mirrored = np.exp(tilt - (x - 2 * low - shifts) ** 2 / (2 * variance))
    return (direct - mirrored).sum(axis=0) / np.sqrt(2 * np.pi * variance)


def _while_alive(f, kink, spot, lower, upper, vol, carry, time):
    """The mean of ``f(S)`` at this time, over the paths that have touched no barrier."""
    reach = 12 * vol * time**0.5 + (abs(carry) + vol**2) * time
    low = max(np.log(lower / spot), -reach) if lower else -reach
    high = min(np.log(upper / spot), reach) if upper else reach
    middle = np.clip(np.log(kink / spot), low, high)
    total = 0.0
    for x, weights in _gauss(low, middle), _gauss(middle, high):
        total += weights @ (f(spot * np.exp(x)) * _alive_density(x, low, high, vol, carry, time))
    return total


def barrier(spot, vol, rate, dividend, expiry, f, kink, lower, upper, knock, rebate):
    carry = rate - dividend
    discount = np.exp(-rate * expiry)

    def survival(time):
        return _while_alive(np.ones_like, spot, spot, lower, upper, vol, carry, time)

    alive = discount * _while_alive(f, kink, spot, lower, upper, vol, carry, expiry)
    if knock == "in":
        european = discount * _while_alive(f, kink, spot, None, None, vol, carry, expiry)
        return european - alive + rebate * discount * survival(expiry)
    if not rebate:
        return alive
    # The discounted time of the hit, integrated by parts, over the fourth root of the time.
    roots, weights = _gauss(0, expiry**0.25)
    waiting = [4 * u**3 * np.exp(-rate * u**4) * survival(u**4) for u in roots]
    return alive + rebate * (1 - discount * survival(expiry) - rate * weights @ waiting)


def beyond(spot, vol, rate, dividend, expiry, level, sign):
    """The discounted mean of how far the maximum (sign 1) or minimum (-1) passes a level.

    The level is at or beyond the spot. The law of the extreme comes from the reflection principle.
    """
    drift = sign * (rate - dividend - vol**2 / 2)
    deviation = vol * expiry**0.5

    def chance(x):
        reflected = np.exp(2 * drift * x / vol**2) * ndtr((-x - drift * expiry) / deviation)
        return ndtr((drift * expiry - x) / deviation) + reflected

    start = sign * np.log(level / spot)
    x, weights = _gauss(start, start + 12 * deviation + abs(drift) * expiry + deviation**2)
    return np.exp(-rate * expiry) * weights @ (spot * np.exp(sign * x) * chance(x))


def fixed_lookback(spot, vol, rate, dividend, expiry, strike, past, sign):
    """A call on the maximum or a put on the minimum. `past` is the extreme so far, or None."""
    level = sign * max(sign * x for x in (spot, strike, past or spot))
    sure = np.exp(-rate * expiry) * sign * (level - strike)
    return sure + beyond(spot, vol, rate, dividend, expiry, level, sign)


def floating_lookback(spot, vol, rate, dividend, expiry, past, sign):
    """The distance from the last price to the maximum (sign 1) or the minimum (-1)."""
    level = sign * max(sign * x for x in (spot, past or spot))
    sure = sign * (np.exp(-rate * expiry) * level - np.exp(-dividend * expiry) * spot)
    return sure + beyond(spot, vol, rate, dividend, expiry, level, sign)


def geometric_asian(spot, vol, rate, dividend, expiry, strike):
    variance = vol**2 * expiry / 3
    forward = spot * np.exp((rate - dividend - vol**2 / 2) * expiry / 2 + variance / 2)
    return np.exp(-rate * expiry) * black(forward, strike, variance**0.5)


def with_cash_dividend(spot, vol, rate, expiry, time, amount, strike, american=False):
    """A call with one dividend. An American one is exercised just before it, or not at all."""
    left = expiry - time

    def price(z):
        return spot * np.exp((rate - vol**2 / 2) * time + vol * time**0.5 * z)

    def holding(z):
        after = max(price(z) - amount, 1e-300) * np.exp(rate * left)
        return np.exp(-rate * left) * black(after, strike, vol * left**0.5)

    def gain(z):
        return price(z) - strike - holding(z)

    def just_before(z):
        return (holding(z) + american * max(gain(z), 0)) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    # Quadrature can miss the kink where exercise begins, so it is told where that is.
    points = list(np.linspace(-6, 6, 25))
    if gain(-10) < 0 < gain(12):
        points.append(brentq(gain, -10, 12))
    mean = quad(just_before, -10, 12, points=points, epsabs=1e-11, epsrel=1e-12, limit=500)[0]
    return np.exp(-rate * time) * mean
