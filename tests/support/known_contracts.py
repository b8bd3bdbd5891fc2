"""Seeded random contracts whose prices are known independently.

Each family maps a `Market` to a model, a payoff, its price, and a tolerance.
"""

import known_prices as known
import numpy as np
from scipy import stats

import sparsemc as sm
from sparsemc import payoffs as P


class Market:
    """Spots from 1e-3 to 1e6, volatilities from 0.01 to 1.5, and one day to 30 years."""

    def __init__(self, seed, widest=np.inf):
        self.rng = np.random.default_rng(seed)
        self.spot = self.pick(100.0, self.between(1e-3, 1e6))
        self.width = np.inf
        while not self.width < widest:
            self.vol = self.pick(0.01, 1.5, *(self.between(0.03, 1) for _ in range(6)))
            self.expiry = self.pick(1 / 365, 30.0, *(self.between(0.02, 10) for _ in range(6)))
            self.width = self.vol * np.sqrt(self.expiry)
        self.rate, self.dividend = self.rng.uniform(-0.02, 0.08, 2)
        self.carry, self.discount = self.rate - self.dividend, np.exp(-self.rate * self.expiry)
        self.forward = self.spot * np.exp(self.carry * self.expiry)
        self.sign, self.unit = self.pick(1, -1), self.spot / 100
        self.strike = self.forward * np.exp(
            self.pick(0, 0.5, 1, 2.5) * self.normal(min(self.width, 1))
        )

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def normal(self, deviation):
        return deviation * float(self.rng.normal())

    def dates(self, *counts):
        steps = self.rng.uniform(self.pick(1, 0.2), 1, self.pick(*counts))
        return self.expiry * (np.cumsum(steps) / np.cumsum(steps)[-1])

    def model(self):
        """Black-Scholes, sometimes disguised as a local volatility."""
        if self.pick(True, True, False):
            return sm.BlackScholes(self.spot, self.vol, self.rate, self.dividend)
        return sm.Diffusion(lambda t, s: self.vol * s, self.spot, self.rate, self.dividend)

    def vanilla(self):
        """A call or a put, sometimes as a function that cannot be seen into."""
        f = (P.call if self.sign > 0 else P.put)(self.strike)
        return self.pick(f, lambda s: f(s))

    def tol(self, *options):
        return self.pick(*options) * self.unit


def european(m):
    value = known.black(m.forward, m.strike, m.width, m.sign)
    return m.model(), P.European(m.vanilla(), m.expiry), m.discount * value, m.tol(1e-3, 1e-5)


def digital(m):
    top = m.strike * np.exp(m.pick(0.02, 0.3, 20) * m.width)
    value = known.above(m.forward, m.strike, m.width) - known.above(m.forward, top, m.width)
    payoff = P.European(lambda s: (m.strike < s) & (s < top), m.expiry)
    return m.model(), payoff, m.discount * value, m.pick(1e-4, 1e-5)


def bermudan(m):
    dates = m.dates(2, 5, 12, 40)
    value = known.bermudan(m.spot, m.vol, m.rate, m.dividend, dates, m.strike, m.sign)
    return m.model(), P.Bermudan(m.vanilla(), dates), value, m.tol(1e-3, 1e-4, 1e-5)


def barrier(m):
    dates, f = m.dates(1, 4, 12, 40), m.vanilla()
    gaps = [m.pick(m.rng.uniform(0, 0.005), m.rng.uniform(0, 2) * m.width) for _ in range(2)]
    lower, upper = m.spot * np.exp(-gaps[0]), m.spot * np.exp(gaps[1])
    levels = m.pick({"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper})
    value = known.knock_out(m.spot, m.vol, m.carry, dates, f, m.strike, **levels)
    if (knock := m.pick("out", "in")) == "in":
        value = known.black(m.forward, m.strike, m.width, m.sign) - value
    payoff = P.Barrier(f, dates=m.pick(dates, [0, *dates]), knock=knock, **levels)
    return m.model(), payoff, m.discount * value, m.tol(1e-3, 1e-4, 1e-5)


def asian(m):
    dates, past = m.dates(2, 4, 12, 30), m.pick([], [], [0.9 * m.spot])
    today = m.pick([], [0])
    count, paid = len(dates) + len(past) + len(today), sum(past) + m.spot * len(today)
    rest = max(count * m.strike - paid, 0.1 * m.spot)
    strike = (rest + paid) / count
    if m.pick(True, True, False):
        f, tol = m.pick(P.call(strike), lambda s, a: np.maximum(a - strike, 0)), m.tol(2e-3, 1e-4)
        value = known.asian(m.spot, m.vol, m.carry, dates, rest, known.black) / count
    else:
        f, tol = (lambda s, a: a > strike), 1e-4
        value = known.asian(m.spot, m.vol, m.carry, dates, rest, known.above)
    return m.model(), P.Asian(f, [*today, *dates], fixings=past), m.discount * value, tol


def lookback(m):
    count = m.pick(2, 5, 12)
    dates = np.arange(count + 1) * m.expiry / count
    top, kind = known.mean_maximum(m.spot, m.vol, m.carry, dates[1], count), m.pick(0, 1, 2)
    if kind == 0:
        f, value, tol = (lambda s, high: high - s), top - m.forward, m.tol(1e-3, 1e-4)
    elif kind == 1:
        f, value, tol = P.call(0.9 * m.spot), top - 0.9 * m.spot, m.tol(1e-3, 1e-4)
    else:
        level = m.spot * np.exp(abs(m.normal(m.width)))
        value = known.knock_out(m.spot, m.vol, m.carry, dates[1:], np.ones_like, level, upper=level)
        f, tol = (lambda s, high: high < level), 1e-4
    return m.model(), P.Lookback(f, dates), m.discount * value, tol


def forward_start(m):
    share, ratio = m.rng.uniform(0.1, 0.9), m.strike / m.forward
    payoff = P.ForwardStart(lambda a, b: np.maximum(b - ratio * a, 0), share * m.expiry, m.expiry)
    strike = ratio * m.spot * np.exp(m.carry * share * m.expiry)
    value = known.black(m.forward, strike, m.width * np.sqrt(1 - share))
    return m.model(), payoff, m.discount * value, m.tol(1e-3, 1e-5)


class VarianceCall(P.Payoff):
    initial, smooth = (1.0, 0.0), 1

    def __init__(self, dates, strike):
        self.dates, self.strike = dates, strike

    def update(self, i, n, memory, s):
        return s, (memory[1] + np.log(s / memory[0]) ** 2 if i else memory[1])

    def value(self, n, memory, s):
        return np.maximum(memory[1] - self.strike, 0)


def realised_variance(m):
    n, strike = m.pick(2, 3, 4), m.width**2 * m.between(0.5, 2)
    unit = m.width**2 / n
    shift, level = (m.carry * m.expiry / m.width - m.width / 2) ** 2, strike / unit
    tails = [stats.ncx2.sf(level, n + k, shift) for k in (0, 2, 4)]
    value = unit * (n * tails[1] + shift * tails[2] - level * tails[0])
    model = sm.BlackScholes(m.spot, m.vol, m.rate, m.dividend)
    payoff = VarianceCall(np.arange(n + 1) * m.expiry / n, strike)
    return model, payoff, m.discount * value, 1e-3 * unit * (n + shift)


class Cliquet(P.Payoff):
    initial, smooth = (1.0, 0.0), 1

    def __init__(self, dates, floor, cap):
        self.dates, self.limits = dates, (floor, cap)

    def update(self, i, n, memory, s):
        return s, (memory[1] + np.clip(s / memory[0], *self.limits) - 1 if i else memory[1])

    def value(self, n, memory, s):
        return 100 * memory[1]


def cliquet(m):
    dates = np.append(0, m.dates(2, 4, 8))
    floor, cap = np.exp(m.rng.uniform(0, 1, 2) * [-m.width, m.width])
    growth, widths = np.exp(m.carry * np.diff(dates)), m.vol * np.sqrt(np.diff(dates))
    gains = floor - 1 + known.black(growth, floor, widths) - known.black(growth, cap, widths)
    return m.model(), Cliquet(dates, floor, cap), 100 * m.discount * gains.sum(), 1e-3


def cev(m):
    beta = m.pick(0.0, 0.5, m.rng.uniform(0, 0.95))
    vol = m.pick(m.vol, 1 / np.sqrt(m.expiry)) * m.spot ** (1 - beta)
    values, kind = known.cev(m.spot, vol, beta, m.carry, m.expiry, m.strike), m.pick(0, 0, 1, 2)
    f = (P.call(m.strike), lambda s: s > m.strike, lambda s: s <= 0)[kind]
    model, tol = sm.CEV(m.spot, vol, beta, m.rate, m.dividend), m.pick(1e-3, 1e-5)
    return model, P.European(f, m.expiry), m.discount * values[kind], tol * (1 if kind else m.unit)


def normal(m):
    """Prices that go below 0, from a spot that may be 0 or negative."""
    spot, vol = m.pick(m.spot, 0.0, -m.spot), m.vol * m.spot
    deviation = vol * np.sqrt(np.expm1(2 * m.carry * m.expiry) / (2 * m.carry))
    forward = spot * np.exp(m.carry * m.expiry)
    strike = forward + m.normal(1.5 * deviation)
    model = sm.Diffusion(lambda t, s: vol, spot, m.rate, m.dividend)
    value = m.discount * known.bachelier(forward, strike, deviation)
    return model, P.European(P.call(strike), m.expiry), value, m.tol(1e-3, 1e-5)


def term_structure(m):
    """A rate and a displaced volatility that both jump in time."""
    cuts, late = m.rng.uniform(0, m.expiry, 2), m.between(0.3, 1.5)
    shift = m.pick(0, 0.5) * m.spot

    def rate(t):
        return m.rate * (t > cuts[0]) + 0.01 * np.cos(t)

    def sigma(t, s):
        return m.vol * (late if t > cuts[1] else 1) * (s + shift)

    accrued = m.rate * (m.expiry - cuts[0]) + 0.01 * np.sin(m.expiry)
    width = m.vol * np.sqrt(cuts[1] + late**2 * (m.expiry - cuts[1]))
    forward = m.spot if shift else m.spot * np.exp(accrued - m.dividend * m.expiry)
    value = np.exp(-accrued) * known.black(forward + shift, m.strike + shift, width, m.sign)
    model = sm.Diffusion(sigma, m.spot, rate, rate if shift else m.dividend)
    return model, P.European(m.vanilla(), m.expiry), value, m.tol(1e-3, 1e-5)


def two_assets(m):
    corr = m.pick(-0.999, 0.999, *m.rng.uniform(-0.95, 0.95, 3))
    ratios = np.array([1, m.between(0.7, 1.4)]), np.array([1, m.between(0.4, 1)])
    weight, last = m.pick(1, -1), m.pick(known.black, known.black, known.above)
    strike = m.strike + weight * ratios[0][1] * m.forward
    value = known.two_assets(m.forward * ratios[0], m.width * ratios[1], corr, weight, strike, last)

    def f(s):
        gain = s[..., 0] + weight * s[..., 1] - strike
        return np.maximum(gain, 0) if last is known.black else gain > 0

    model = sm.BlackScholes(m.spot * ratios[0], m.vol * ratios[1], m.rate, m.dividend, corr=corr)
    tol = m.tol(1e-3, 1e-4) if last is known.black else 1e-4
    return model, P.European(f, m.expiry), m.discount * value, tol


def corners(m):
    """Digitals on both assets, and calls on the better one: their kinks meet."""
    corr, vols = m.rng.uniform(-0.95, 0.95), m.vol * np.array([1, m.between(0.5, 1)])
    widths, kind = vols * np.sqrt(m.expiry), m.pick(0, 1, 2)
    lows = m.forward * np.exp(m.rng.normal(size=2) * widths / 2)
    highs = lows * np.exp(widths * (m.between(0.2, 2) if kind else 30))

    def given(z):
        second = m.forward * np.exp(widths[1] * z - widths[1] ** 2 / 2)
        first = m.forward * np.exp(corr * widths[0] * z - (corr * widths[0]) ** 2 / 2)
        own, floor = widths[0] * np.sqrt(1 - corr**2), np.maximum(second, lows[1])
        if kind == 2:
            return known.black(first, floor, own) + floor - lows[1]
        inside = known.above(first, lows[0], own) - known.above(first, highs[0], own)
        return inside * (lows[1] < second) * (second < highs[1])

    def f(s):
        if kind == 2:
            return np.maximum(s.max(axis=-1) - lows[1], 0)
        return ((lows < s) & (s < highs)).all(axis=-1)

    turns = np.log(np.array([lows[1], highs[1]]) / m.forward) / widths[1] + widths[1] / 2
    z, w = known.rule(np.unique(np.clip([-12, *turns, 12], -12, 12)), 0.1)
    model = sm.BlackScholes([m.spot] * 2, vols, m.rate, m.dividend, corr=corr)
    if m.pick(False, False, False, True):
        model = sm.Diffusion(model.sigma, model.x0, m.rate, m.dividend)
    value, tol = m.discount * (w * stats.norm.pdf(z)) @ given(z), m.pick(1e-3, 1e-4)
    return model, P.European(f, m.expiry), value, tol * (m.unit if kind == 2 else 1)


def _geometric(m, d, counts, tol, local=False):
    """A geometric mean of assets is one lognormal asset."""
    corr = m.pick(1.0, 0.99, *m.rng.uniform(-0.9 / (d - 1), 0.9, 5))
    vols, powers = m.vol * m.rng.uniform(0.5, 1, d), m.rng.dirichlet(np.full(d, 2))
    vol = np.sqrt(powers * vols @ np.where(np.eye(d), 1, corr) @ (powers * vols))
    dividend = m.dividend + (powers @ vols**2 - vol**2) / 2
    model = sm.BlackScholes([m.spot] * d, vols, m.rate, m.dividend, corr=corr)
    if local:
        model = sm.Diffusion(model.sigma, model.x0, m.rate, m.dividend)
    dates, f = m.dates(*counts), m.vanilla()

    def mean(s):
        return np.exp(np.log(np.maximum(s, 1e-300)) @ powers)

    if m.pick(True, False):
        value = known.bermudan(m.spot, vol, m.rate, dividend, dates, m.strike, m.sign)
        return model, P.Bermudan(lambda s: f(mean(s)), dates), value, tol
    lower = m.spot * np.exp(-abs(m.normal(m.width / 2)))
    value = known.knock_out(m.spot, vol, m.rate - dividend, dates, f, m.strike, lower)
    payoff = P.Barrier(lambda s: f(mean(s)), lower=lower, dates=dates, on=mean)
    return model, payoff, m.discount * value, tol


def two_assets_with_dates(m):
    return _geometric(m, 2, (2, 4, 9), m.tol(1e-3))


def two_local_volatilities(m):
    return _geometric(m, 2, (1, 1, 3), m.tol(1e-2, 1e-3), local=True)


def three_assets(m):
    return _geometric(m, 3, (1, 2, 4), m.tol(2e-2))


# Each family, its number of contracts in the full sweep, and its largest vol * sqrt(expiry).
FAMILIES = {
    european: (80, np.inf),
    digital: (60, np.inf),
    bermudan: (60, np.inf),
    barrier: (80, np.inf),
    asian: (50, np.inf),
    lookback: (40, 3),
    forward_start: (20, 3),
    realised_variance: (10, 1),
    cev: (60, np.inf),
    normal: (20, np.inf),
    term_structure: (30, 3),
    two_assets: (50, np.inf),
    two_assets_with_dates: (30, 3),
    two_local_volatilities: (10, 1),
    three_assets: (20, 2),
    corners: (40, 2),
    cliquet: (10, 1),
}


def contract(family, number):
    """The market, then what the family returns."""
    market = Market([list(FAMILIES).index(family), number], FAMILIES[family][1])
    return market, *family(market)
