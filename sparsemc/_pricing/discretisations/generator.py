"""A martingale in continuous time that jumps between neighbours on a tensor grid.

Its generator Q, the matrix of the jump rates, has no drift and the diffusion's covariance. This is
the Markov chain approximation of Kushner and Dupuis (Numerical Methods for Stochastic Control
Problems in Continuous Time, 2001). Expectations over a time t are products with ``exp(t Q)``.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import inline, kernel
from sparsemc._pricing.budget import Budget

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
    """Rates that are constant in each of some slices of time, the latest first.

    Slice k lasts for ``lengths[k]``. In it, state n of the flattened grid moves to
    ``n + offsets[m]`` at the rate ``rates[k, m, n]``.
    """

    offsets: Ints
    rates: Floats
    lengths: Floats

    def merged(self) -> "Generator":
        """The same in fewer slices: none without jumps, and none in proportion to the last."""
        totals = np.abs(self.rates).sum(axis=(1, 2))
        jumps = totals * self.lengths
        moving = np.flatnonzero(jumps > _NO_JUMPS)
        if len(moving) < 2:
            return Generator(self.offsets, self.rates[moving], self.lengths[moving])
        shapes = self.rates[moving] / totals[moving, None, None]
        differs = np.abs(shapes[1:] - shapes[:-1]) > _SAME_RATES * np.abs(shapes[1:])
        firsts = np.flatnonzero(np.append(True, differs.any(axis=(1, 2))))
        kept = moving[firsts]
        lengths = np.add.reduceat(jumps[moving], firsts) / totals[kept]
        return Generator(self.offsets, self.rates[kept], lengths)

    def joined(self, earlier: "Generator") -> "Generator | None":
        """One slice for both, if each has one and their rates are in proportion."""
        lengths = np.append(self.lengths, earlier.lengths)
        if len(lengths) > 2 or not np.array_equal(self.offsets, earlier.offsets):
            return None
        both = Generator(self.offsets, np.vstack([self.rates, earlier.rates]), lengths).merged()
        return both if len(both.lengths) == 1 else None

    def expect(self, table: Floats, speed: float, skew: float, budget: Budget) -> Floats:
        """``exp(speed * length * Q)`` of each slice in turn, on a table ``(columns, states)``.

        With ``P = I + Q / rate`` for the greatest total rate, it is a Chebyshev series in P with
        Bessel coefficients, summed to rounding error. Where moves one way are likelier than the
        other by `skew`, its terms can grow and cancel, so a slice is taken in parts.
        """
        greatest_rates = np.abs(self.rates).sum(axis=1).max(axis=1)
        jumps = speed * self.lengths * greatest_rates
        parts = np.where(jumps < _NO_JUMPS, 0.0, np.floor(skew**2 * jumps / _MOST_SKEW) + 1)
        jumps /= np.maximum(parts, 1)
        terms = _TERMS_PER_ROOT * np.sqrt(jumps) + _EXTRA_TERMS
        updates = float(parts @ terms) * (table.size + _CALL_ENTRIES) * (len(self.offsets) + 2)
        budget.spend(updates / _UPDATES_PER_WORK)

        table = np.array(table, order="C")
        counts = (parts.astype(np.int64), terms.astype(np.int64))
        _through_slices(table, self.offsets, self.rates, greatest_rates, jumps, *counts)
        return table


def tensor_generator(grids: list[Floats], covariance: Floats, length: float) -> Generator:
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
    by_offset = np.array([rate.ravel() for rate in rates.values()])
    return Generator(np.array(list(rates)), by_offset[None], np.array([length]))


@inline
def _bessel_weights(jumps: float, terms: int) -> Floats:
    """The Chebyshev coefficients of ``exp(jumps (p - 1))``, as far as they matter.

    They are ``2 exp(-jumps) I_k(jumps)``, halved at k = 0, and they sum to 1. Miller's backward
    recurrence gives the ratio of each to the one before.
    """
    weights = np.ones(terms)
    ratio = 0.0
    for k in range(terms - 1, 0, -1):
        ratio = 1 / (2 * k / jumps + ratio)
        weights[k] = ratio
    weights[1] *= 2
    total = 1.0
    count = 2
    for k in range(1, terms):
        weights[k] *= weights[k - 1]
        total += weights[k]
        if weights[k] > _NEGLIGIBLE_WEIGHT * total:
            count = k + 1
    for k in range(count):
        weights[k] /= total
    return weights[:count]


@kernel
def _through_slices(
    table: Floats,
    offsets: Ints,
    rates: Floats,
    greatest_rates: Floats,
    jumps: Floats,
    parts: Ints,
    terms: Ints,
) -> None:
    """Take the table through each part of each slice, in place."""
    for k in range(len(rates)):
        if parts[k]:
            weights = _bessel_weights(jumps[k], terms[k])
            for _ in range(parts[k]):
                _chebyshev_series(table, offsets, rates[k], greatest_rates[k], weights)


@kernel
def _chebyshev_series(
    table: Floats, offsets: Ints, rates: Floats, greatest_rate: float, weights: Floats
) -> None:
    """Apply the sum of ``weights[k] T_k(P)`` to each row of the table, in place.

    The recurrence is in the differences of successive terms, which stay exactly 0 where the table
    is constant.
    """
    size = table.shape[1]
    term = np.empty(size)
    change = np.empty(size)
    for column in range(len(table)):
        total = table[column]
        for n in range(size):
            term[n] = table[column, n]
            change[n] = 0.0
            total[n] = weights[0] * table[column, n]
        for k in range(1, len(weights)):
            factor = (1.0 if k == 1 else 2.0) / greatest_rate
            for m in range(len(offsets)):
                first = max(0, -offsets[m])
                stop = min(size, size - offsets[m])
                here = term[first:stop]
                there = term[first + offsets[m] : stop + offsets[m]]
                rate = rates[m, first:stop]
                gain = change[first:stop]
                for n in range(stop - first):
                    gain[n] += factor * rate[n] * (there[n] - here[n])
            weight = weights[k]
            for n in range(size):
                term[n] += change[n]
                total[n] += weight * term[n]
