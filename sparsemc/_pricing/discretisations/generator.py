"""A martingale in continuous time that jumps between neighbours on a tensor grid.

Its generator Q, the matrix of the jump rates, has no drift and the diffusion's covariance. This is
the Markov chain approximation of Kushner and Dupuis (Numerical Methods for Stochastic Control
Problems in Continuous Time, 2001). Expectations over a time t are products with ``exp(t Q)``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ive

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._pricing.budget import Budget

# Lobatto's five-point rule, a hair inside the cell, and its difference from Simpson's rule.
_PLACES = 0.5 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (0.5 - 1e-9)
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_LOBATTO_LESS_SIMPSON = _LOBATTO - np.array([1, 0, 4, 0, 1]) / 6
_LEAST_VARIANCE = 1e-280  # stands for 0 in a division
# Where the two rules differ by more than this share, a fine midpoint rule is used instead: by rank
# of roughness, these cells get these numbers of points. All are empirical.
_ROUGH = 1e-5
_MIDPOINT_RULES = ((slice(0, 6), 1024), (slice(6, 100), 64))

_SAME_RATES = 1e-11  # relative differences below this are rounding
_NO_JUMPS = 1e-16  # an expected number of jumps that is lost in rounding
# For x expected jumps, weight k of the series is about exp(-k^2 / 2x), which is negligible from
# k = 9 sqrt(x). The extra terms cover a small x.
_NEGLIGIBLE_WEIGHT = 1e-17
_TERMS_PER_ROOT = 9
_EXTRA_TERMS = 14
_MOST_SKEW = 12  # of skew^2 times the expected jumps, in one part of the time; empirical
_CALL_ENTRIES = 100  # a term of the series costs as much as this many more entries would
_UPDATES_PER_WORK = 100


@dataclass(frozen=True)
class Generator:
    """State n of the flattened grid moves to ``n + offsets[m]`` at the rate ``rates[m, n]``."""

    offsets: Ints
    rates: Floats

    def ratio_to(self, other: "Generator") -> float | None:
        """c, if these rates are c times the other's, and otherwise None."""
        total = float(np.abs(other.rates).sum())
        if self.rates.shape != other.rates.shape or not total:
            return None
        ratio = float(np.abs(self.rates).sum()) / total
        same = np.abs(self.rates - ratio * other.rates) <= _SAME_RATES * np.abs(self.rates)
        return ratio if same.all() and (self.offsets == other.offsets).all() else None

    def expect(self, table: Floats, time: float, skew: float, budget: Budget) -> Floats:
        """``exp(time Q)`` on each row of a table ``(columns, states)``, to rounding error.

        With ``P = I + Q / rate`` for the greatest total rate, it is a Chebyshev series in P with
        Bessel coefficients. Where moves one way are likelier than the other by `skew`, its terms
        can grow and cancel, so the time is taken in parts.
        """
        rate = float(np.abs(self.rates).sum(axis=0).max())
        if rate * time < _NO_JUMPS:
            return table
        parts = int(skew**2 * rate * time / _MOST_SKEW) + 1
        jumps = rate * time / parts
        terms = _TERMS_PER_ROOT * math.sqrt(jumps) + _EXTRA_TERMS
        updates = parts * terms * (table.size + _CALL_ENTRIES) * (len(self.offsets) + 2)
        budget.spend(updates / _UPDATES_PER_WORK)

        weights = 2 * ive(np.arange(int(terms)), jumps)
        weights[0] /= 2
        weights = weights[: max(np.count_nonzero(weights > _NEGLIGIBLE_WEIGHT), 2)]
        probabilities = self.rates / rate
        for _ in range(parts):
            later = np.ascontiguousarray(table)
            table = np.empty(table.shape)
            _chebyshev_series(later, self.offsets, probabilities, weights, table)
        return table


def line_generator(
    grid: Floats, variance: Callable[[Floats], Floats], absorbing: list[bool]
) -> Generator:
    """A birth-death chain that leaves each node when the diffusion would, on average.

    The mean time to reach a neighbour is the integral of a hat function against the speed measure
    ``2 dx / variance``. Integrating irons out the kinks of the variance. `absorbing` says, for each
    end of the grid, whether the variance vanishes there.
    """
    gaps = np.diff(grid)

    def speed_density(cells: slice | Ints, places: Floats) -> Floats:
        points = grid[:-1][cells, None] + gaps[cells, None] * places
        return 1 / np.maximum(variance(points.ravel()), _LEAST_VARIANCE).reshape(points.shape)

    # These are the means over each cell, against the hats of its left and its right node.
    values = speed_density(slice(None), _PLACES)
    whole = values @ _LOBATTO
    right = values @ (_LOBATTO * _PLACES)
    left = whole - right

    roughness = np.abs(values @ _LOBATTO_LESS_SIMPSON) / whole
    roughness[[0, -1]] += absorbing  # the density may be unbounded there
    rough = np.flatnonzero(roughness > _ROUGH)
    rough = rough[np.argsort(-roughness[rough])]
    for ranks, count in _MIDPOINT_RULES:
        cells = rough[ranks]
        if len(cells):
            places = (np.arange(count) + 0.5) / count
            values = speed_density(cells, places) / count
            left[cells] = values @ (1 - places)
            right[cells] = values @ places

    speed = 2 * ((right * gaps)[:-1] + (left * gaps)[1:])
    rates = np.zeros((2, len(grid)))
    rates[0, 1:-1] = 1 / speed / gaps[:-1]
    rates[1, 1:-1] = 1 / speed / gaps[1:]
    return Generator(np.array([-1, 1]), rates)


def tensor_generator(grids: list[Floats], covariance: Floats) -> Generator:
    """Jumps along the axes and their diagonals, with no drift and the covariances ``(N, d, d)``.

    An asset at an end of its grid stays there. A correlation that is too strong for the shape of
    a cell makes a rate negative: the moments are still right.
    """
    d = len(grids)
    sizes = [len(grid) for grid in grids]
    strides = [math.prod(sizes[a + 1 :]) for a in range(d)]
    covariance = covariance.reshape(*sizes, d, d)
    gaps = {}  # to the next node, by asset and side
    inside = []  # 1 where an asset can move, and 0 at its ends
    rates = {}  # by offset
    for a, grid in enumerate(grids):
        shape = [-1 if b == a else 1 for b in range(d)]
        padded = np.pad(np.diff(grid), 1, mode="edge")
        gaps[a, -1] = padded[:-1].reshape(shape)
        gaps[a, 1] = padded[1:].reshape(shape)
        inside.append(np.pad(np.ones(len(grid) - 2), 1).reshape(shape))
        drift_each_way = inside[a] * covariance[..., a, a] / (gaps[a, -1] + gaps[a, 1])
        for side in (-1, 1):
            rates[side * strides[a]] = drift_each_way / gaps[a, side]

    # Each covariance moves some rate from the two axes to the diagonal of its own sign.
    for a, b in combinations(range(d), 2):
        for sign in (-1, 1):
            shared = np.maximum(sign * covariance[..., a, b], 0) * inside[a] * inside[b]
            if not shared.any():
                continue
            rate = shared / (gaps[a, 1] * gaps[b, sign] + gaps[a, -1] * gaps[b, -sign])
            for side in (-1, 1):
                rates[side * (strides[a] + sign * strides[b])] = rate
                rates[side * strides[a]] -= rate
                rates[side * strides[b]] -= rate
    return Generator(np.array(list(rates)), np.array([rate.ravel() for rate in rates.values()]))


@kernel
def _chebyshev_series(
    table: Floats, offsets: Ints, probabilities: Floats, weights: Floats, out: Floats
) -> None:
    """Apply the sum of ``weights[k] T_k(P)`` to each row of the table.

    The recurrence is in the differences of successive terms, which stay exactly 0 where the table
    is constant.
    """
    size = table.shape[1]
    term = np.empty(size)
    change = np.empty(size)
    for column in range(len(table)):
        total = out[column]
        for n in range(size):
            term[n] = table[column, n]
            change[n] = 0.0
            total[n] = weights[0] * table[column, n]
        for k in range(1, len(weights)):
            factor = 1.0 if k == 1 else 2.0
            for m in range(len(offsets)):
                first = max(0, -offsets[m])
                stop = min(size, size - offsets[m])
                here = term[first:stop]
                there = term[first + offsets[m] : stop + offsets[m]]
                probability = probabilities[m, first:stop]
                gain = change[first:stop]
                for n in range(stop - first):
                    gain[n] += factor * probability[n] * (there[n] - here[n])
            weight = weights[k]
            for n in range(size):
                term[n] += change[n]
                total[n] += weight * term[n]
