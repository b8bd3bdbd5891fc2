"""Calls and puts on the mean of one lognormal asset, on a chain with no memory.

With R_k the return over step k, the sum of the prices is ``S R_1 (1 + R_2 (1 + ... (1 + R_n)))``.
Read from the inside, the logarithms of those brackets are a Markov chain on a line, whatever the
strike (Carverhill and Clewlow). Its steps are Gaussian, and smooth, so on even grids its law
converges faster than any power of the spacing. The outermost step, which meets the kink, is
integrated exactly.
"""

import math

import numpy as np
from scipy.special import ndtr

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import kernel
from sparsemc._pricing.discretisations.diffusion_hierarchy import Ladder
from sparsemc._pricing.payoff_batch import Strip, Terms
from sparsemc._pricing.result import Price

_DENSITIES = (1.2, 1.6, 2.1, 2.8)  # nodes to a step's deviation
_MOST_NODES = 20_000


def mean_prices(terms: Terms, ladder: Ladder, shape: tuple[int, ...]) -> list[Price] | None:
    """None if the payoffs are of another kind, or if this chain does not reach the tolerance."""
    if not (isinstance(terms, Strip) and terms.sums and terms.known and len(ladder.times) > 2):
        return None
    spot, vol = float(ladder.spot[0]), abs(float(ladder.factor[0, 0]))
    if not (ladder.exact and len(ladder.spot) == 1 and spot > 0 and vol > 0):
        return None
    deviations = vol * np.sqrt(np.diff(ladder.times, prepend=0.0))
    if vol**2 * ladder.times[-1] > 400:
        return None
    drifts = np.diff(np.log(ladder.growth[:, 0]), prepend=0.0) - deviations**2 / 2
    strikes, sign = -terms.initial[0] - terms.first * spot, terms.sign
    scale, levels = ladder.discounts[-1] / terms.count, []
    for level, density in enumerate(_DENSITIES):
        nodes, masses = _inner_law(drifts, deviations, density, 7.5 + level / 2)
        if not len(nodes):
            return None
        forwards = spot * ladder.growth[0, 0] * (1 + np.exp(nodes))
        with np.errstate(divide="ignore"):
            d = np.log(forwards / strikes[:, None].clip(min=0)) / deviations[0] + deviations[0] / 2
        held = (ndtr(sign * d) * (masses * forwards)).sum(axis=1)
        owed = (ndtr(sign * (d - deviations[0])) * masses).sum(axis=1)
        levels.append(scale * sign * (held - strikes * owed))
        rounding = 1e-13 * len(drifts) ** 0.5 * scale * (masses @ forwards + np.abs(strikes))
        errors = 2 * np.abs(levels[-1] - levels[level - 1]) + rounding
        if level and errors.max() <= ladder.tol:
            break
    else:
        return None
    # The value is homogeneous in the spot and the strike, which falls as today's fixing rises.
    deltas = scale * sign * (held / spot + terms.first * owed)
    bends = np.exp(-(d**2) / 2) @ (masses * forwards) / (deviations[0] * math.sqrt(2 * math.pi))
    gammas = scale * bends * (1 / spot + terms.first / np.where(strikes > 0, strikes, np.inf)) ** 2
    return [
        Price(
            seen[-1],
            error,
            np.full(shape, delta) if shape else delta,
            np.full(shape * 2, gamma) if shape else gamma,
            tuple(seen),
            len(nodes),
        )
        for seen, error, delta, gamma in zip(
            np.transpose(levels).tolist(),
            errors.tolist(),
            deltas.tolist(),
            gammas.tolist(),
            strict=True,
        )
    ]


@kernel
def _inner_law(
    drifts: Floats, deviations: Floats, density: float, radius: float
) -> tuple[Floats, Floats]:
    """The law of ``log(R_2 (1 + ...))``; empty if a grid would be too large."""
    count, sources, masses, nodes = len(drifts), np.zeros(1), np.ones(1), np.zeros(1)
    for k in range(count - 1, 0, -1):
        # Each later price stays within `radius` deviations, also under its own measure.
        mean = variance = low = high = 0.0
        for j in range(k, count):
            mean, variance = mean + drifts[j], variance + deviations[j] ** 2
            low += math.exp(mean - radius * math.sqrt(variance))
            high += math.exp(mean + radius * math.sqrt(variance) + variance)
        low, high, s = math.log(low), math.log(high), deviations[k]
        spacing = min(s, deviations[k - 1], 0.5) / density
        if not high - low < _MOST_NODES * spacing:
            return np.empty(0), np.empty(0)
        band = int((radius + s) * s / spacing) + 2
        nodes = low + spacing * np.arange(int((high - low) / spacing) + 2)
        later, row = np.zeros(len(nodes)), np.empty(2 * band + 1)
        for i in range(len(sources)):
            middle = min(max(sources[i] + drifts[k], low), high)
            peak = int((middle - low) / spacing)
            first, last, total = max(peak - band, 0), min(peak + band, len(nodes) - 1), 0.0
            for j in range(first, last + 1):
                row[j - first] = math.exp(-0.5 * ((nodes[j] - middle) / s) ** 2)
                total += row[j - first]
            for j in range(first, last + 1):
                later[j] += masses[i] / total * row[j - first]
        masses, sources = later, np.empty(len(nodes))
        for j in range(len(nodes)):
            sources[j] = max(nodes[j], 0.0) + math.log1p(math.exp(-abs(nodes[j])))
    return nodes, masses
