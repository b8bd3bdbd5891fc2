"""Seeded contracts under ARCH models, with prices that use nothing of the package's.

Sums of normal variables have closed forms. Everything else is a recursion on a line,
``Y' = mean(Y) + deviation(Y) Z``, solved by Nyström's method on Gauss-Legendre panels that end at
every kink. The numbers are round, as people write them, so that strikes often fall on nodes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import chi2, norm

import sparsemc as sm

P = sm.payoffs
GAUSS = np.polynomial.legendre.leggauss(10)
TAILS = 8.5  # in standard deviations


@dataclass
class Contract:
    model: Any
    payoff: Any
    value: float
    tol: float


def normal_call(mean, deviation, strike):
    z = (mean - strike) / deviation
    return (mean - strike) * ndtr(z) + deviation * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


class Recursion:
    """Panels cover `low` to `high`, and shrink towards 0, where the deviation may vanish."""

    def __init__(self, mean, deviation, low, high, breaks):
        self.mean = mean
        self.deviation = deviation
        edges = [low]
        while (x := edges[-1]) < high:
            width = 2 * float(deviation(np.array(x))) or math.inf
            if low < 0 and not deviation(np.array(0.0)):
                width = max(min(width, 0.4 * abs(x)), 1e-10)
            edges.append(x + width)
        self.edges = np.union1d(edges, [x for x in [0, *breaks] if low < x < high])

    def rule(self, breaks=()):
        edges = np.union1d(self.edges, breaks)
        halves = np.diff(edges)[:, None] / 2
        return np.ravel(edges[:-1, None] + halves * (1 + GAUSS[0])), np.ravel(halves * GAUSS[1])

    def kernel(self, sources, nodes, weights):
        """A source that does not move, or hardly, stays at the nearest node."""
        deviations = self.deviation(sources)
        moving = deviations > 1e-9
        z = (nodes - self.mean(sources[moving, None])) / deviations[moving, None]
        matrix = np.zeros((len(sources), len(nodes)))
        heights = np.exp(-np.minimum(z * z, 200) / 2) / deviations[moving, None]
        matrix[moving] = heights * weights / math.sqrt(2 * math.pi)
        matrix[~moving, np.abs(nodes - sources[~moving, None]).argmin(axis=1)] = 1
        return matrix

    def expect(self, f, start, steps, alive=lambda step, y: 1):
        nodes, weights = self.rule()
        matrix = self.kernel(nodes, nodes, weights)
        values = f(nodes) * alive(steps, nodes)
        for step in range(steps - 1, 0, -1):
            values = (matrix @ values) * alive(step, nodes)
        return float(self.kernel(np.array([start], float), nodes, weights)[0] @ values)

    def bermudan_put(self, strike, start, steps, discount):
        """With exercise after each step, and not today."""
        nodes, weights = self.rule()
        values = np.maximum(strike - nodes, 0)
        for _ in range(steps - 1):

            def gain(y, rule=(nodes, weights), later=values):
                return strike - y - discount * (self.kernel(y, *rule) @ later)

            ends = np.array([0.2 * strike, strike])
            boundary = brentq(lambda y, gain=gain: gain(np.array([y]))[0], *ends)
            nodes, weights = self.rule([boundary])
            values = strike - nodes - np.minimum(gain(nodes), 0)
        return discount * float(self.kernel(np.array([start], float), nodes, weights)[0] @ values)


@dataclass
class Euler:
    """A scheme from 100 whose sigma does not depend on time. `vol` bounds the upper tail's."""

    diffusion: Any
    sigma: Any
    vol: float
    rate: float
    horizon: float
    steps: int
    kinks: tuple = ()

    def __post_init__(self):
        self.model = self.diffusion.euler(self.horizon, self.steps)
        self.growth = math.exp(self.rate * self.horizon / self.steps)
        self.discount = self.growth**-self.steps
        self.root = math.sqrt(self.horizon / self.steps)

    def recursion(self, *breaks):
        spread = self.vol * math.sqrt(self.horizon)
        step = self.vol * self.root
        high = 100 * max(1 / self.discount, 1) * math.exp(TAILS * spread + spread**2 / 2)
        if step > 0.08 or isinstance(self.diffusion, sm.CEV):  # it can cross 0
            low = -high
        else:
            low = 100 * min(1 / self.discount, 1) * math.exp(-1.6 * TAILS * spread - spread**2 / 2)
        return Recursion(
            lambda s: self.growth * s,
            lambda s: self.growth * self.root * np.abs(self.sigma(s)),
            low,
            high,
            [*breaks, *self.kinks],
        )


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def tolerance(rng):
    return pick(rng, 1e-5, 1e-5, 1e-4, 1e-3, 1e-2)


def black_scholes(vol, rate, horizon, steps):
    diffusion = sm.BlackScholes(100, vol, rate)
    return Euler(diffusion, lambda s: vol * s, vol, rate, horizon, steps)


def cev(vol, beta, horizon, steps):
    """It has no interest, since the reference keeps a stopped price where it is."""
    scale = vol * 100 ** (1 - beta)

    def sigma(s):
        return scale * np.maximum(s, 0) ** beta

    return Euler(sm.CEV(100, scale, beta), sigma, vol, 0.0, horizon, steps)


def smile(knots, vols, rate, horizon, steps):
    def sigma(s):
        return s * np.interp(s, knots, vols)

    diffusion = sm.Diffusion(lambda t, s: sigma(s), 100, rate)
    return Euler(diffusion, sigma, max(vols), rate, horizon, steps, tuple(knots))


def any_scheme(rng, counts, rates=(0, 0.03, 0.05, -0.01)):
    steps = pick(rng, *counts)
    rate = pick(rng, *rates)
    kind = pick(rng, *["lognormal", "smile"], *["cev"] * (0 in rates))
    if kind == "lognormal":
        vol, horizon = pick(
            rng, (0.01, 1), (0.2, 1 / 252), (0.2, 1), (0.3, 0.25), (0.5, 5), (1.5, 1), (0.2, 30)
        )
        return black_scholes(vol, rate, horizon, steps)
    if kind == "cev":
        beta = pick(rng, 0.25, 0.5, 0.7, 0.9)
        return cev(pick(rng, 0.2, 0.4, 0.6), beta, pick(rng, 0.5, 1, 5), steps)
    knots = pick(rng, [60, 100, 140], [80, 95, 120])
    return smile(knots, [0.35, 0.2, pick(rng, 0.15, 0.25)], rate, pick(rng, 0.25, 1, 2), steps)


def european(rng):
    scheme = any_scheme(rng, (1, 2, 4, 12, 52, 100, 252, 500))
    strike = pick(rng, 50, 80, 90, 100, 100, 105, 120, 200)
    payoff = pick(rng, P.call, P.put)(strike)
    value = scheme.recursion(strike).expect(payoff, 100, scheme.steps)
    return Contract(scheme.model, payoff, scheme.discount * value, tolerance(rng))


def digital(rng):
    scheme = any_scheme(rng, (1, 2, 4, 12, 52, 252))
    low, high = pick(rng, (100, 1e300), (110, 1e300), (95, 105), (100, 101), (-1e300, 80))
    cash = pick(rng, 1, 100)

    def payoff(s):
        return cash * ((s > low) & (s < high))

    value = scheme.recursion(low, high).expect(payoff, 100, scheme.steps)
    return Contract(scheme.model, payoff, scheme.discount * value, tolerance(rng))


def absorption(rng):
    scheme = cev(pick(rng, 0.4, 0.6, 1), pick(rng, 0.25, 0.5), 1, pick(rng, 2, 4, 12, 52))

    def payoff(s):
        return 1.0 * (s <= 0)

    value = scheme.recursion().expect(payoff, 100, scheme.steps)
    return Contract(scheme.model, payoff, value, tolerance(rng))


def barrier(rng):
    scheme = any_scheme(rng, (2, 4, 12, 52, 252))
    lower, upper = pick(rng, (90, None), (99, None), (None, 120), (80, 130), (50, None))
    every = pick(rng, 1, 1, 2)
    strike = pick(rng, 90, 100, 110)
    f = pick(rng, P.call, P.put)(strike)

    def alive(step, s):
        return (s > (lower or -np.inf)) & (s < (upper or np.inf)) if step % every == 0 else 1

    recursion = scheme.recursion(strike, lower or 0, upper or 0)
    value = scheme.discount * recursion.expect(f, 100, scheme.steps, alive)
    payoff = P.Barrier(f, lower=lower, upper=upper, dates=scheme.model.times[every::every])
    return Contract(scheme.model, payoff, value, tolerance(rng))


def bermudan(rng):
    steps = pick(rng, 2, 4, 12, 50)
    rate = pick(rng, 0.03, 0.06)
    scheme = pick(
        rng,
        black_scholes(pick(rng, 0.1, 0.2, 0.3), rate, pick(rng, 0.25, 1), steps),
        smile([60, 100, 140], [0.3, 0.2, 0.17], rate, 1, steps),
    )
    strike = pick(rng, 90, 100, 110)
    value = scheme.recursion(strike).bermudan_put(strike, 100, steps, 1 / scheme.growth)
    payoff = P.Bermudan(P.put(strike), scheme.model.times[1:])
    return Contract(scheme.model, payoff, value, tolerance(rng))


def _read_from_inside(scheme, held, f, kinks, high):
    """``E f(Y_n)`` for ``Y_1 = R`` and ``Y' = held(Y) R``, with the scheme's returns R."""
    step = scheme.growth * scheme.vol * scheme.root
    recursion = Recursion(
        lambda y: scheme.growth * held(y), lambda y: step * held(y), -0.9, high, kinks
    )
    return scheme.discount * recursion.expect(f, 0, scheme.steps)


def asian(rng):
    """The sum of the prices is ``S R_1 (1 + R_2 (1 + ...))``."""
    steps = pick(rng, 4, 12, 12, 52)
    scheme = black_scholes(pick(rng, 0.1, 0.2, 0.3), pick(rng, 0, 0.05), pick(rng, 0.25, 1), steps)
    f = pick(rng, P.call, P.put)(strike := pick(rng, 90, 100, 110))
    kink = strike * steps / 100
    value = _read_from_inside(
        scheme, lambda y: 1 + y, lambda y: f(100 * y / steps), [kink], 20 * steps
    )
    own = pick(rng, f, lambda s, mean: f(mean))
    return Contract(scheme.model, P.Asian(own, scheme.model.times[1:]), value, tolerance(rng))


def lookback(rng):
    """While the returns are positive, the maximum is ``S R_1 max(1, R_2 max(1, ...))``."""
    steps = pick(rng, 4, 12, 12, 24)
    scheme = black_scholes(pick(rng, 0.1, 0.2), pick(rng, 0, 0.05), pick(rng, 0.25, 1), steps)
    f = P.call(strike := pick(rng, 90, 100, 110))
    kinks = [1, strike / 100]
    value = _read_from_inside(scheme, lambda y: np.maximum(y, 1), lambda y: f(100 * y), kinks, 10)
    return Contract(scheme.model, P.Lookback(f, scheme.model.times[1:]), value, tolerance(rng))


def plain_arch(rng):
    """``theta^2 = a + b x^2``, or a theta that jumps at 0."""
    a, b = pick(rng, (0.1, 0.15), (1, 0.01), (0.04, 0.05))
    theta = pick(rng, lambda x: np.sqrt(a + b * x**2), lambda x: np.where(x < 0, 1.0, 0.5))
    steps = pick(rng, 1, 3, 6, 20)
    start = pick(rng, 0.0, 0.3, 1.0)
    f = P.call(strike := pick(rng, 0, 0.5, 1))
    reach = 1e7 if theta(np.array(1e3)) > 1 else 50
    recursion = Recursion(lambda x: x, lambda x: theta(np.abs(x) / 2) / 2, -reach, reach, [strike])
    recursion.deviation = theta
    model = sm.ARCH(lambda k, x: theta(x), start, steps)
    return Contract(model, f, recursion.expect(f, start, steps), tolerance(rng) / 10)


def normal(rng):
    """Steps of uneven sizes, of which some are 0, and a mean or a forward start."""
    steps = pick(rng, 3, 10, 30)
    sizes = np.resize(pick(rng, [2.0], [1.0, 5.0], [3.0, 3.0, 0.0], [0.0, 4.0, 2.0]), steps)
    model = sm.ARCH(lambda k, x: sizes[k], 100, steps)
    strike = pick(rng, 95, 100, 102)
    if pick(rng, True, False):
        deviation = np.linalg.norm(sizes * np.arange(steps, 0, -1) / steps)
        payoff = P.Asian(P.call(strike), model.times[1:])
    else:
        deviation = np.linalg.norm(sizes[steps // 2 :])
        payoff = P.ForwardStart(lambda a, b: np.maximum(100 + b - a - strike, 0), steps // 2, steps)
    return Contract(model, payoff, normal_call(100, deviation, strike), tolerance(rng))


class SquaredMoves(P.Payoff):
    """A call on the sum of the squared moves that start above `floor`."""

    initial = (100.0, 0.0)

    def __init__(self, strike, floor=-math.inf):
        self.strike = strike
        self.floor = floor

    def update(self, i, n, memory, s):
        last, total = memory
        return s, total + (last > self.floor) * (s - last) ** 2

    def value(self, n, memory, s):
        return np.maximum(memory[1] - self.strike, 0)


def realised_variance(rng):
    """Normal steps of size 1, whose squares add up to a chi-squared variable."""
    steps = pick(rng, 2, 3, 4)
    model = sm.ARCH(lambda k, x: 1, 100, steps)
    if pick(rng, True, False):
        strike = pick(rng, 0, steps / 2, steps)
        value = steps * chi2.sf(strike, steps + 2) - strike * chi2.sf(strike, steps)
        return Contract(model, SquaredMoves(strike), value, pick(rng, 1e-2, 1e-3, 1e-4))
    depth = pick(rng, 0.3, 1)  # the value jumps in the last price, so convergence is slow
    value = 1 + ndtr(depth / np.sqrt(np.arange(1, steps))).sum()
    return Contract(model, SquaredMoves(0, 100 - depth), value, 0.3)


def _normal_assets(rng, d, steps):
    """A mixture of correlated normal assets is normal."""
    rho = pick(rng, 0, 0.5, 0.9, -0.4)
    factor = np.linalg.cholesky(rho + (1 - rho) * np.eye(d)) * np.array([20, 30, 10])[:d, None]
    mix = np.array(pick(rng, [1, 0, 0], [1, -1, 0], [0.5, 0.5, 0.5]))[:d]
    model = sm.ARCH(lambda k, x: factor / math.sqrt(steps), [100] * d, steps)
    mean = 100 * mix.sum()
    deviation = np.linalg.norm(mix @ factor)
    strike = mean + pick(rng, -10, 0, 0, 5)
    kind = pick(rng, "call", "call", "digital", "mean")
    if kind == "digital":
        chance = ndtr((mean - strike) / deviation)
        return Contract(model, lambda s: 1.0 * (s @ mix > strike), chance, pick(rng, 0.1, 0.03))
    if kind == "mean":
        deviation *= np.linalg.norm(np.arange(1, steps + 1)) / steps**1.5
        payoff = P.Asian(P.call(strike), model.times[1:], on=lambda s: s @ mix)
    else:
        payoff = P.European(lambda s: np.maximum(s @ mix - strike, 0))
    return Contract(model, payoff, normal_call(mean, deviation, strike), pick(rng, 0.5, 0.1))


def two_normal_assets(rng):
    return _normal_assets(rng, 2, pick(rng, 1, 2, 4, 12))


def three_normal_assets(rng):
    return _normal_assets(rng, 3, pick(rng, 1, 2, 4))


def two_lognormal_assets(rng):
    """A contract on the first of them, which does not depend on the second."""
    first = black_scholes(pick(rng, 0.2, 0.3), 0.05, 1, pick(rng, 2, 4, 12))
    pair = sm.BlackScholes([100, 100], [first.vol, 0.25], 0.05, corr=pick(rng, -0.5, 0, 0.5, 0.9))
    model = pair.euler(1, first.steps)
    recursion = first.recursion(100, 90)
    kind = pick(rng, "call", "bermudan", "barrier")
    if kind == "bermudan":
        payoff = P.Bermudan(lambda s: np.maximum(100 - s[..., 0], 0), model.times[1:])
        value = recursion.bermudan_put(100, 100, first.steps, 1 / first.growth)
        return Contract(model, payoff, value, pick(rng, 0.5, 0.1))
    lower = 90 if kind == "barrier" else -1e9
    payoff = P.Barrier(
        lambda s: np.maximum(s[..., 0] - 100, 0), lower=lower, on=lambda s: s[..., 0]
    )
    value = recursion.expect(P.call(100), 100, first.steps, lambda step, s: s > lower)
    return Contract(model, payoff, first.discount * value, pick(rng, 0.5, 0.1))


def normal_start(rng):
    steps = pick(rng, 1, 4, 12)
    spread = pick(rng, 1, 10)
    strike = pick(rng, 90, 100, 105)
    model = sm.ARCH(lambda k, x: 5, norm(100, spread), steps)
    value = normal_call(100, math.hypot(spread, 5 * math.sqrt(steps)), strike)
    return Contract(model, P.call(strike), value, pick(rng, 1e-2, 1e-3))


# The number of contracts of each family in benchmarks/arch_coverage.py.
FAMILIES = {
    european: 50,
    digital: 40,
    absorption: 10,
    barrier: 30,
    bermudan: 15,
    asian: 15,
    lookback: 10,
    plain_arch: 30,
    normal: 20,
    realised_variance: 8,
    normal_start: 6,
    two_normal_assets: 20,
    two_lognormal_assets: 10,
    three_normal_assets: 6,
}


def contract(family, number):
    return family(np.random.default_rng([*family.__name__.encode(), number]))


def best_price(contract):
    try:
        return sm.price(contract.model, contract.payoff, contract.tol)
    except sm.ToleranceNotMet as error:
        return error.best
