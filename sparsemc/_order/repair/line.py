"""Repairs on a line, each by a direct formula of Alfonsi, Corbetta and Jourdain.

Laws are increasing, distinct points and their positive masses.
"""

import math

import numpy as np
from scipy.optimize import isotonic_regression

from sparsemc._base.arrays import Floats
from sparsemc._order.measures.quantiles import quantile_pieces, sums


def distance(x: Floats, p: Floats, y: Floats, q: Floats) -> float:
    """The quadratic Wasserstein distance."""
    i, j, masses = quantile_pieces(p, q)
    moves = np.abs(x[i] - y[j])
    return float(unit * math.sqrt(masses @ (moves / unit) ** 2)) if (unit := moves.max()) else 0.0


def projected(x: Floats, p: Floats, y: Floats, q: Floats) -> Floats:
    """Where the W2 projection below (y, q) takes each x.

    Its quantile function is that of x, less the slope of the convex envelope of the integrated
    difference of the two quantile functions. That slope is an isotonic regression.
    """
    i, j, masses = quantile_pieces(p, q)
    totals = sums(i, masses, len(x))
    met = totals > 0  # an atom that is lighter than rounding may get no piece
    means = sums(i, masses / totals[i] * y[j], len(x))
    means = np.interp(np.arange(len(x)), np.flatnonzero(met), means[met])
    blocks = isotonic_regression(x - means, weights=p).blocks[:-1]
    labels = np.repeat(np.arange(len(blocks)), np.diff(blocks, append=len(x)))
    shares = p / np.add.reduceat(p, blocks)[labels]
    # Each block keeps its shape and takes the mean of y, which keeps y's digits if x is far larger.
    offsets = x - x[blocks][labels]
    offsets -= np.add.reduceat(shares * offsets, blocks)[labels]
    return np.asarray(np.add.reduceat(shares * means, blocks)[labels] + offsets)


def supremum(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The law whose calls are the dearer of the two laws'. Its mean is the larger one."""
    knots, places = np.unique(np.append(x, y), return_inverse=True)[:2]
    first = sums(places[: len(x)], p, len(knots))
    second = sums(places[len(x) :], q, len(knots))
    # Of the difference of the calls, between knots: each from the tail in which it has its digits.
    upper, lower = np.cumsum((first - second)[:0:-1])[::-1], np.cumsum(second - first)[:-1]
    slopes = np.where(np.cumsum(first + second)[:-1] < 1, lower, upper)
    excess = np.append(np.cumsum((slopes * np.diff(knots))[::-1])[::-1], 0)
    ahead = excess > 0
    cells = np.flatnonzero(ahead[:-1] != ahead[1:])
    share = excess[cells] / (excess[cells] - excess[cells + 1])
    crossings = (1 - share) * knots[cells] + share * knots[cells + 1]
    masses = np.append(np.where(ahead, first, second), np.abs(slopes[cells]))
    return np.append(knots, crossings), masses


def infimum(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The law whose upper tails have the lesser of the two laws' means. Its mean is the smaller."""
    i, j, masses = quantile_pieces(p, q)
    excess = np.append(np.cumsum((masses * (x[i] - y[j]))[::-1])[::-1], 0)
    low, high = excess[:-1], excess[1:]
    # The share of each piece on which the first law's integral is the lesser.
    crosses = (low < 0) != (high < 0)
    share = np.where(crosses, -np.minimum(low, high), low < 0) / np.where(
        crosses, abs(low - high), 1
    )
    return np.append(x[i], y[j]), np.append(masses * share, masses * (1 - share))
