"""Calls and puts on the mean of one lognormal asset, on a chain with no memory.

With R_k the return over step k, the sum of the prices is ``S R_1 (1 + R_2 (1 + ... (1 + R_n)))``.
Read from the inside, the logarithms of those brackets are a Markov chain on a line, whatever the
strike (Carverhill and Clewlow, Flexible convolution, Risk, 1990). Its steps are Gaussian, and
smooth, so on even grids its law converges faster than any power of the spacing. The outermost
step, which meets the kink, is integrated exactly, by Black's formula.
"""

import math

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import kernel
from sparsemc._pricing.discretisations.diffusion_hierarchy import DiffusionHierarchy
from sparsemc._pricing.discretisations.hierarchy import GridHierarchy
from sparsemc._pricing.discretisations.lognormal import MOST_VARIANCE
from sparsemc._pricing.payoff_batch import AverageStrip, PayoffBatch
from sparsemc._pricing.result import Price

# These are empirical. After editing, run benchmarks/error_coverage.py.
_DENSITIES = (1.2, 1.6, 2.1, 2.8)  # the nodes to a step's deviation, on each level
_FIRST_RADIUS = 7.5  # the deviations that a grid covers; each level adds a half
_WIDEST_DEVIATION = 0.5  # a wider step counts as this, so that the grid resolves log(1 + e^x)
_MOST_NODES = 20_000
_ROUNDING = 1e-13  # the relative rounding of one step


def convolution_prices(
    batch: PayoffBatch, hierarchy: GridHierarchy, shape: tuple[int, ...]
) -> list[Price] | None:
    """None for other payoffs or models, or if this chain does not reach the tolerance."""
    if not (isinstance(batch, AverageStrip) and batch.piecewise_linear and len(batch.times) > 2):
        return None
    if not (isinstance(hierarchy, DiffusionHierarchy) and hierarchy.exact):
        return None
    vol = abs(float(hierarchy.factor[0, 0]))
    if len(hierarchy.spot) > 1 or hierarchy.spot[0] <= 0 or vol == 0:
        return None
    if vol**2 * hierarchy.times[-1] > MOST_VARIANCE:
        return None
    return _prices(batch, hierarchy, vol, shape)


def _prices(
    batch: AverageStrip, hierarchy: DiffusionHierarchy, vol: float, shape: tuple[int, ...]
) -> list[Price] | None:
    spot = float(hierarchy.spot[0])
    forward = hierarchy.forward.asset(0)
    deviations = vol * np.sqrt(np.diff(hierarchy.times, prepend=0.0))
    drifts = np.diff(np.log(forward.growth), prepend=0.0) - deviations**2 / 2
    strikes = -batch.initial[0] - batch.first * spot  # on the sum of the prices after today
    sign = batch.sign
    scale = hierarchy.discounts[-1] / batch.count
    deviation = deviations[0]

    levels = []
    for level, density in enumerate(_DENSITIES):
        nodes, masses = _inner_law(drifts, deviations, density, _FIRST_RADIUS + level / 2)
        if not len(nodes):
            return None
        forwards = forward.prices(0, hierarchy.spot) * (1 + np.exp(nodes))
        with np.errstate(divide="ignore"):
            d1 = np.log(forwards / strikes[:, None].clip(min=0)) / deviation + deviation / 2
        asset_leg = (ndtr(sign * d1) * (masses * forwards)).sum(axis=1)
        cash_leg = (ndtr(sign * (d1 - deviation)) * masses).sum(axis=1)
        levels.append(scale * sign * (asset_leg - strikes * cash_leg))
        rounding = _ROUNDING * len(drifts) ** 0.5 * scale * (masses @ forwards + np.abs(strikes))
        errors = 2 * np.abs(levels[-1] - levels[level - 1]) + rounding
        if level and errors.max() <= hierarchy.tol:
            break
    else:
        return None

    # The value is homogeneous in the spot and the strike, which falls as today's fixing rises.
    deltas = scale * sign * (asset_leg / spot + batch.first * cash_leg)
    curvature = np.exp(-(d1**2) / 2) @ (masses * forwards) / (deviation * math.sqrt(2 * math.pi))
    moneyness_slope = 1 / spot + batch.first / np.where(strikes > 0, strikes, np.inf)
    gammas = scale * curvature * moneyness_slope**2

    prices = []
    columns = (np.transpose(levels), errors, deltas, gammas)
    for by_level, error, delta, gamma in zip(*(each.tolist() for each in columns), strict=True):
        gradient = np.full(shape, delta) if shape else delta
        hessian = np.full(shape * 2, gamma) if shape else gamma
        prices.append(Price(by_level[-1], error, gradient, hessian, tuple(by_level), len(nodes)))
    return prices


@kernel
def _inner_law(
    drifts: Floats, deviations: Floats, density: float, radius: float
) -> tuple[Floats, Floats]:
    """The nodes and masses of ``log(R_2 (1 + ...))``; both empty if a grid would be too large."""
    nodes = np.zeros(1)
    masses = np.ones(1)
    sources = np.zeros(1)
    for k in range(len(drifts) - 1, 0, -1):
        low, high = _log_sum_range(drifts[k:], deviations[k:], radius)
        deviation = deviations[k]
        spacing = min(deviation, deviations[k - 1], _WIDEST_DEVIATION) / density
        if not high - low < _MOST_NODES * spacing:
            return np.empty(0), np.empty(0)
        nodes = low + spacing * np.arange(int((high - low) / spacing) + 2)

        # Spread each source's mass over the nodes near it, in proportion to the Gaussian density.
        band = int((radius + deviation) * deviation / spacing) + 2
        arrived = np.zeros(len(nodes))
        row = np.empty(2 * band + 1)
        for i in range(len(sources)):
            middle = min(max(sources[i] + drifts[k], low), high)
            peak = int((middle - low) / spacing)
            first = max(peak - band, 0)
            last = min(peak + band, len(nodes) - 1)
            total = 0.0
            for j in range(first, last + 1):
                row[j - first] = math.exp(-0.5 * ((nodes[j] - middle) / deviation) ** 2)
                total += row[j - first]
            for j in range(first, last + 1):
                arrived[j] += masses[i] / total * row[j - first]
        masses = arrived

        sources = np.empty(len(nodes))
        for j in range(len(nodes)):  # log(1 + e^x), in a form that cannot overflow
            sources[j] = max(nodes[j], 0.0) + math.log1p(math.exp(-abs(nodes[j])))
    return nodes, masses


@kernel
def _log_sum_range(drifts: Floats, deviations: Floats, radius: float) -> tuple[float, float]:
    """The range of the log of a sum of prices that start from 1.

    Each stays within `radius` deviations, under the pricing measure and under its own.
    """
    mean = variance = low = high = 0.0
    for j in range(len(drifts)):
        mean += drifts[j]
        variance += deviations[j] ** 2
        low += math.exp(mean - radius * math.sqrt(variance))
        high += math.exp(mean + radius * math.sqrt(variance) + variance)
    return math.log(low), math.log(high)
