"""A martingale in continuous time that jumps between neighbours on a tensor grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ive

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._pricing.budget import Budget

# Lobatto's rule, a hair inside the cell, and its difference from Simpson's.
_PLACES = 0.5 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (0.5 - 1e-9)
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_CHECK = _LOBATTO - np.array([1, 0, 4, 0, 1]) / 6


@dataclass(frozen=True)
class Generator:
    """State n of the flattened grid moves to ``n + offsets[m]`` at the rate ``rates[m, n]``."""

    offsets: Ints
    rates: Floats

    def multiple(self, other: "Generator") -> float | None:
        """c, if these rates are c times the other's."""
        total = float(np.abs(other.rates).sum())
        if self.rates.shape != other.rates.shape or not total:
            return None
        ratio = float(np.abs(self.rates).sum()) / total
        same = np.abs(self.rates - ratio * other.rates) <= 1e-11 * np.abs(self.rates)
        return ratio if same.all() and (self.offsets == other.offsets).all() else None

    def expect(self, table: Floats, time: float, skew: float, budget: Budget) -> Floats:
        """``exp(time Q)`` on each row of a table ``(columns, states)``, to rounding error.

        With ``P = I + Q / pace``, it is a Chebyshev series in P with Bessel coefficients. Where
        moves one way are likelier than the other by `skew`, its terms can grow and cancel, so
        the time is taken in parts.
        """
        pace = float(np.abs(self.rates).sum(axis=0).max())
        if pace * time < 1e-16:
            return table
        parts = int(skew**2 * pace * time / 12) + 1
        count = 9 * math.sqrt(pace * time / parts) + 14
        budget.spend(parts * count * (table.size + 100) * (len(self.offsets) + 2) / 100)
        weights = 2 * ive(np.arange(int(count)), pace * time / parts)
        weights[0] /= 2
        weights, shares = weights[: max(np.count_nonzero(weights > 1e-17), 2)], self.rates / pace
        for _ in range(parts):
            before, table = np.ascontiguousarray(table), np.empty(table.shape)
            _series(before, self.offsets, shares, weights, table)
        return table


def line_jumps(grid: Floats, variance: Callable[[Floats], Floats], walls: list[bool]) -> Generator:
    """A birth-death chain that stays at each node as long as the diffusion takes, on average, to
    reach a neighbour. That time is an integral of ``1 / variance``, which irons out its kinks."""
    gaps = np.diff(grid)

    def slowness(cells: slice | Ints, places: Floats) -> Floats:
        points = grid[:-1][cells, None] + gaps[cells, None] * places
        return 1 / np.maximum(variance(points.ravel()), 1e-280).reshape(points.shape)

    values = slowness(slice(None), _PLACES)
    whole, right = values @ _LOBATTO, values @ (_LOBATTO * _PLACES)
    left = whole - right
    odd = np.abs(values @ _CHECK) / whole
    odd[[0, -1]] += walls  # the slowness may be unbounded there
    rough = np.flatnonzero(odd > 1e-5)
    rough = rough[np.argsort(-odd[rough])]
    for cells, count in ((rough[:6], 1024), (rough[6:100], 64)):
        if len(cells):
            places = (np.arange(count) + 0.5) / count
            values = slowness(cells, places) / count
            left[cells], right[cells] = values @ (1 - places), values @ places
    stay = 2 * ((right * gaps)[:-1] + (left * gaps)[1:])
    rates = np.zeros((2, len(grid)))
    rates[0, 1:-1], rates[1, 1:-1] = 1 / stay / gaps[:-1], 1 / stay / gaps[1:]
    return Generator(np.array([-1, 1]), rates)


def tensor_jumps(grids: list[Floats], covariance: Floats) -> Generator:
    """Jumps along the axes and their diagonals, with no drift and the covariances ``(N, d, d)``.

    An asset at an end of its grid stays there. A correlation that is too strong for the shape of
    a cell makes a rate negative: the moments are still right.
    """
    sizes, d = [len(grid) for grid in grids], len(grids)
    strides = [math.prod(sizes[a + 1 :]) for a in range(d)]
    covariance = covariance.reshape(*sizes, d, d)
    gaps, free, moves = {}, [], {}
    for a, grid in enumerate(grids):
        shape = [-1 if b == a else 1 for b in range(d)]
        padded = np.pad(np.diff(grid), 1, mode="edge")
        gaps[a, -1], gaps[a, 1] = padded[:-1].reshape(shape), padded[1:].reshape(shape)
        free.append(np.pad(np.ones(len(grid) - 2), 1).reshape(shape))
        pull = free[a] * covariance[..., a, a] / (gaps[a, -1] + gaps[a, 1])
        for side in (-1, 1):
            moves[side * strides[a]] = pull / gaps[a, side]
    for a, b in combinations(range(d), 2):
        for sign in (-1, 1):
            shared = np.maximum(sign * covariance[..., a, b], 0) * free[a] * free[b]
            if shared.any():
                rate = shared / (gaps[a, 1] * gaps[b, sign] + gaps[a, -1] * gaps[b, -sign])
                for side in (-1, 1):
                    moves[side * (strides[a] + sign * strides[b])] = rate
                    moves[side * strides[a]] -= rate
                    moves[side * strides[b]] -= rate
    return Generator(np.array(list(moves)), np.array([rate.ravel() for rate in moves.values()]))


@kernel
def _series(table: Floats, offsets: Ints, shares: Floats, weights: Floats, out: Floats) -> None:
    """The sum of ``weights[k] T_k(P)``, by differences of successive terms, which stay exactly 0
    where the table is constant."""
    size = table.shape[1]
    term, change = np.empty(size), np.empty(size)
    for column in range(len(table)):
        total = out[column]
        for n in range(size):
            term[n], change[n], total[n] = table[column, n], 0.0, weights[0] * table[column, n]
        for k in range(1, len(weights)):
            twice, weight = 1.0 if k == 1 else 2.0, weights[k]
            for m in range(len(offsets)):
                a, b = max(0, -offsets[m]), min(size, size - offsets[m])
                here, there = term[a:b], term[a + offsets[m] : b + offsets[m]]
                share, gain = shares[m, a:b], change[a:b]
                for n in range(b - a):
                    gain[n] += twice * share[n] * (there[n] - here[n])
            for n in range(size):
                term[n] += change[n]
                total[n] += weight * term[n]
