"""Seeded models of every kind, each with at-the-money prices from randomised Sobol paths.

A default chain for each must be close to those prices, or warn, or be refused with our own error.
"""

import itertools
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import sparsemc as sm

CLOSE = 0.04  # a chain that is further off than this must have warned
STANDARD_ERRORS = 4
REPLICATES = 8
PATHS = 4096

VOLATILITIES = [0.01, 0.05, 0.1, 0.2, 0.2, 0.25, 0.3, 0.3, 0.4, 0.5, 0.8, 1.0, 1.5]
HORIZONS = [1 / 365, 1 / 52, 0.25, 0.5, 1, 1, 1, 2, 5, 10, 30]
CORRELATIONS = [-1, -0.9, -0.5, 0, 0, 0.3, 0.5, 0.7, 0.9, 0.99, 1]
SPOTS = [100, 100, 100, 90, 1, 0.05, 4000]
STEPS = {
    1: [1, 2, 4, 12, 24, 52, 60, 120, 252, 360, 500],
    2: [1, 2, 4, 4, 12, 12, 24, 52, 60, 252, 500],
    3: [1, 2, 3, 4, 4, 6, 12, 12, 52, 252],
}
# By dimension. Longer chains get a fixed grid, to keep the sweep short.
MOST_MOVING_STEPS = {1: 500, 2: 60, 3: 12}
MOST_QUICK_STEPS = {1: 120, 2: 4, 3: 1}


@dataclass(frozen=True)
class Case:
    name: str
    model: sm.ARCH
    options: dict
    traded: int  # how many of the coordinates are prices

    @property
    def dimension(self):
        return np.size(self.model.x0)

    def payoffs(self):
        """A put on each price, and the exchange of the first two, all at the money."""
        spots = np.atleast_1d(self.model.x0)

        def put(i, x):
            return np.maximum(1 - x.reshape(len(x), -1)[:, i] / spots[i], 0)

        def exchange(x):
            return np.maximum(x[:, 0] / spots[0] - x[:, 1] / spots[1], 0)

        return [partial(put, i) for i in range(self.traded)] + [exchange] * (self.traded > 1)


def sabr(forward, alpha, beta, nu, rho):
    def sigma(t, s):
        local = np.abs(s[:, 1]) * np.where(s[:, 0] > 0, np.abs(s[:, 0]) ** beta, 0)
        sizes = np.column_stack([local, nu * s[:, 1]])
        return sizes[:, :, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])

    return sm.Diffusion(sigma, [forward, alpha])


def local_volatility(spot, vol, rate):
    """A skew from a table, which rises for the first half year."""

    def sigma(t, s):
        skew = np.interp(s / spot, [0.6, 1, 1.4], [1.5, 1, 0.85])
        return vol * (0.8 if t < 0.5 else 1) * skew * s

    return sm.Diffusion(sigma, spot, rate)


def draw(seed):
    rng = np.random.default_rng([12, seed])

    def pick(options):
        return options[rng.integers(len(options))]

    kind = pick(["BS"] * 5 + ["CEV"] * 2 + ["local", "SABR"])
    d = {"local": 1, "SABR": 2}.get(kind) or pick([1, 1, 1, 1, 2, 2, 2, 3])
    spot = np.array([pick(SPOTS) for _ in range(d)], float).squeeze()
    vol = np.array([pick(VOLATILITIES) for _ in range(d)]).squeeze()
    rate = pick([0, 0, 0.03])
    corr = max(pick(CORRELATIONS), -1 / max(d - 1, 1)) if d > 1 else None
    beta = pick([0, 0.3, 0.5, 0.5, 0.8, 1])
    name = f"{kind} spot {spot} vol {vol} corr {corr} rate {rate}"
    if kind == "BS":
        diffusion = sm.BlackScholes(spot, vol, rate, corr=corr)
    elif kind == "CEV":
        diffusion = sm.CEV(spot, vol * spot ** (1 - beta), beta, rate, corr=corr)
    elif kind == "local":
        diffusion = local_volatility(spot, vol, rate)
    else:
        diffusion = sabr(spot[0], vol[0] * spot[0] ** (1 - beta), beta, min(vol[1], 1), corr)

    horizon = pick(HORIZONS)
    steps = pick(STEPS[d])
    options = {"scheme": pick(["dual", "dual", "matched", "matched", "primal", "tree"])}
    if options["scheme"] == "tree":
        steps = min(steps, 4)
        options["noise"] = sm.QuantizedGaussian(pick([5, 20]))
    elif options["scheme"] == "primal":
        steps = min(steps, MOST_MOVING_STEPS[d])
    elif steps > MOST_MOVING_STEPS[d] or rng.random() < 0.2:
        options["grids"] = "fixed"
    name += f" beta {beta}" * (kind in ("CEV", "SABR"))
    name += f", {steps} steps to {horizon:.3g}, {options}"
    return Case(name, diffusion.euler(horizon, steps), options, 1 if kind == "SABR" else d)


def quick_seeds(count):
    """The first seeds whose chains are short enough for the tests."""
    cases = ((seed, draw(seed)) for seed in itertools.count())
    quick = (seed for seed, case in cases if case.model.steps <= MOST_QUICK_STEPS[case.dimension])
    return list(itertools.islice(quick, count))


def sobol_prices(case):
    """The payoffs' means and standard errors. Sobol points give the sum of each path's noise."""
    model, d = case.model, case.dimension
    rng = np.random.default_rng(0)
    samples = [qmc.Sobol(d, rng=rng).random(PATHS) for _ in range(REPLICATES)]
    remaining = np.sqrt(model.steps) * ndtri(np.vstack(samples).clip(1e-12, 1 - 1e-12))
    x = np.full((len(remaining), *np.shape(model.x0)), model.x0, float)
    for k in range(model.steps):
        left = model.steps - k
        z = remaining / left + np.sqrt(1 - 1 / left) * rng.standard_normal(remaining.shape)
        remaining -= z
        theta = model.theta(k, x)
        x = x + (theta * z[:, 0] if d == 1 else np.einsum("ndq,nq->nd", theta, z))
    means = np.array([f(x).reshape(REPLICATES, -1).mean(axis=1) for f in case.payoffs()])
    return means.mean(axis=1), means.std(axis=1, ddof=1) / np.sqrt(REPLICATES)


@dataclass(frozen=True)
class Outcome:
    verdict: str  # "close", "warned", "refused" or "wrong"
    miss: float = np.nan  # the worst relative error, less what the sampling may explain
    excess_variance: float = np.nan
    message: str = ""


def judge(case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", sm.AccuracyWarning)
        try:
            chain = sm.build_chain(case.model, **case.options)
        except sm.SparsemcError as error:
            return Outcome("refused", message=f"{type(error).__name__}: {error}")
    assert case.options["scheme"] == "primal" or chain.martingale_defect < 1e-11
    values, errors = sobol_prices(case)
    misses = np.abs([chain.expect(f) for f in case.payoffs()] - values) - STANDARD_ERRORS * errors
    # The exchange of two assets that move as one is worth nothing, up to rounding.
    miss = float((misses / np.maximum(values, 1e-9)).max().clip(min=0))
    if caught:
        return Outcome("warned", miss, chain.excess_variance, str(caught[0].message))
    return Outcome("close" if miss < CLOSE else "wrong", miss, chain.excess_variance)
