"""Chains for Black-Scholes, with the exact law of each step.

``X = spot exp(L W - vol^2 t / 2)``, for independent Brownian motions W. Each coordinate of W has
a uniform grid, and a row of a step holds the Gaussian density at its nodes. Such sums converge
faster than any power of the spacing, so the rows keep the mean of X; the exception is at the far
edge of the grid, where they are conditioned on staying inside.
"""

import math
from functools import cached_property
from itertools import combinations, product

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._pricing.budget import Budget
from sparsemc._pricing.discretisations.discretisation import (
    Discretisation,
    derivatives,
    summing_error,
)
from sparsemc._pricing.discretisations.stencils import interpolation_errors

MOST_VARIANCE = 400
_BLOCK = 256
_BUMP = 2e-3  # of the first step's deviation
_TURNS = {q: np.linalg.qr(np.random.default_rng(0).normal(size=(200, q, q)))[0] for q in (2, 3)}
# What payoffs usually compare with a level: an asset, the gap between two, and the sum of all.
_MIXES = {
    d: np.array([*np.eye(d), *(a - b for a, b in combinations(np.eye(d), 2)), np.ones(d)])
    for d in (2, 3)
}


def loadings(vol: Floats, corr: Floats, spot: Floats) -> Floats:
    """L, ``(d, rank)``, turned so that the first axis crosses the usual kinks of payoffs.

    Kinks are integrated exactly along that axis only. That smooths them along the others too,
    unless they run parallel to it.
    """
    if len(vol) == 1:
        return vol.reshape(1, 1)
    values, vectors = np.linalg.eigh(corr * np.outer(vol > 0, vol > 0))
    kept = values >= min(1e-14, values[-1])
    factor = vol[:, None] * vectors[:, kept] * np.sqrt(values[kept].clip(min=0))
    if (q := factor.shape[1]) == 1:
        return np.asarray(factor)
    moves = spot[:, None] * factor
    mixes = _MIXES[len(vol)]
    normals = np.concatenate([mixes @ factor, mixes @ moves])
    lengths = np.sqrt((normals * normals).sum(axis=1))
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    best = np.abs(normals @ _TURNS[q][:, :, 0].T).min(axis=0).argmax()
    return np.asarray(factor @ _TURNS[q][best])


class LognormalChain(Discretisation):
    """`density` is the number of nodes to a step's deviation, by date and axis; the last axis is
    that of the lines. The grids reach `radius` deviations, under the pricing measure and under
    each asset's own."""

    def __init__(
        self,
        spot: Floats,
        factor: Floats,
        times: Floats,
        growth: Floats,
        density: Floats,
        radius: float,
    ) -> None:
        # The axis of the lines comes last, as it does in a table.
        self._spot, self._factor, self._times = spot, factor[:, ::-1], times
        self._radius, self._q = radius, factor.shape[1]
        variances = (factor**2).sum(axis=1)
        self._centres = spot * growth * np.exp(-times[:, None] * variances / 2)
        self._roots = np.sqrt(times - np.append(0.0, times[:-1]))
        self._vol = math.sqrt(variances.max())
        # A grid must resolve the step to it, the step from it, and the exponential.
        finest = np.minimum(self._roots, np.append(self._roots[1:], np.inf))
        finest = np.minimum(finest, 0.8 / max(self._vol, 1e-300))
        self._spacings = finest[:, None] / density
        t = times[:, None]
        self._lows = np.minimum(self._factor.min(axis=0), 0) * t - radius * np.sqrt(t)
        highs = np.maximum(self._factor.max(axis=0), 0) * t + radius * np.sqrt(t)
        counts = 2 * np.ceil((highs - self._lows) / self._spacings / 2) + 1
        Budget().spend(0, counts.prod(axis=1).max() if self._vol**2 * times[-1] < 400 else math.inf)
        self._counts: list[list[int]] = counts.astype(int).tolist()
        self._bells: tuple[int, list[Floats]] = -1, []
        self._feet: tuple[int, Floats] = -1, spot
        self._steps: tuple[int, list[list[tuple[int, Floats]]]] = -1, []

    def shape(self, i: int) -> tuple[int, int]:
        return math.prod(self._counts[i][:-1]), self._counts[i][-1]

    def _axis(self, i: int, a: int) -> Floats:
        return np.asarray(self._lows[i, a] + self._spacings[i, a] * np.arange(self._counts[i][a]))

    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        if self._feet[0] != i:  # the prices at the first node of each line
            logs = self._lows[i, -1] * self._factor[None, :, -1]
            for a in range(self._q - 1):
                logs = logs[:, None] + self._axis(i, a)[:, None] * self._factor[:, a]
                logs = logs.reshape(-1, len(self._spot))
            self._feet = i, self._centres[i] * np.exp(logs)
        # Asset by asset in memory: NumPy is slow to sum or compare along a short inner axis.
        out = np.empty((len(self._spot), len(lines), count))
        _along(self._feet[1], self._factor[:, -1] * self._spacings[i, -1], lines, starts, step, out)
        return out.transpose(1, 2, 0)

    def _bell(self, i: int, a: int) -> Floats:
        if self._bells[0] != i:
            axes = (self._axis(i, each) for each in range(self._q))
            self._bells = i, [np.exp(x * x / (-2 * self._times[i])) for x in axes]
        return self._bells[1][a]

    def relative_density(self, i: int) -> tuple[Floats, float]:
        heights = self._bell(i, self._q - 1)[None]
        for a in reversed(range(self._q - 1)):
            heights = (self._bell(i, a)[:, None, None] * heights).reshape(-1, heights.shape[1])
        return heights, 0.4 * float(self._spacings[i, -1] / self._roots[i])

    def aliasing(self, i: int, table: Floats) -> float:
        """It comes from corners, and from kinks and jumps that run along the lines."""
        if self._q == 1:
            return 0.0
        heights = self.relative_density(i)[0]
        sums = np.einsum("cln,ln->cl", table, heights).reshape(-1, *self._counts[i][:-1])
        found = np.zeros(len(table))
        for a in range(1, self._q):
            own = np.moveaxis(sums, a, 1).reshape(len(table), self._counts[i][a - 1], -1)
            found += summing_error(own.sum(axis=2))
        return float(found.max() / heights.sum())

    def own_error(self, table: Floats) -> float:
        """For one step in the plane: the sum over the lines, the stencils, and the tails."""
        across, along = (bell / bell.sum() for bell in (self._bell(0, 0), self._bell(0, 1)))
        # The two sides of a feature that only a few lines cross hide part of each other's trace.
        error = 4 * summing_error(table @ along * across)
        sizes = np.abs(table)
        rows, columns = sizes @ along * across, across @ sizes
        error += 2 * columns @ interpolation_errors(along)
        for a, shares in enumerate((rows, columns * along)):
            rim = math.ceil(self._roots[0] / self._spacings[0, a] / 2)  # half a deviation
            error += shares[:, :rim].sum(axis=1) + shares[:, -rim:].sum(axis=1)
        return float(error.max())

    def _band(self, i: int, a: int) -> float:
        """How many nodes a row reaches on each side."""
        root = float(self._roots[i])
        return (max(self._radius, 7.0) + 1 + self._vol * root) * root / float(self._spacings[i, a])

    def _blocks(self, i: int, a: int, sources: Floats) -> list[tuple[int, Floats]]:
        """A banded matrix, as dense blocks of rows, each with its first column."""
        h, root = float(self._spacings[i, a]), float(self._roots[i])
        places, blocks = (sources - self._lows[i, a]) / h, []
        band = self._band(i, a)
        for start in range(0, len(places), _BLOCK):
            some = places[start : start + _BLOCK]
            first = max(int(some[0] - band), 0)
            width = min(int(some[-1] + band) + 2, self._counts[i][a]) - first
            Budget().spend(0, len(places) * width)
            block = np.zeros((len(some), width))
            _gaussian_rows(some - first, (h / root) ** 2, int(band) + 1, block)
            blocks.append((first, block))
        return blocks

    def _apply(self, i: int, table: Floats, budget: Budget) -> Floats:
        if self._steps[0] != i:
            around = _BUMP * self._roots[0] * np.array([-1.0, 0, 1])
            sources = [self._axis(i - 1, a) if i else around for a in range(self._q)]
            self._steps = i, [self._blocks(i, a, x) for a, x in enumerate(sources)]
        table = table.reshape(len(table), *self._counts[i])
        for blocks in reversed(self._steps[1]):
            budget.spend(table.size * (0.1 + len(blocks[0][1]) / 1000))
            flat = table.reshape(-1, table.shape[-1])
            parts = [flat[:, at : at + block.shape[1]] @ block.T for at, block in blocks]
            table = (parts[0] if len(parts) == 1 else np.hstack(parts)).reshape(
                *table.shape[:-1], -1
            )
            table = table.transpose(0, self._q, *range(1, self._q))
        return table

    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        if self._q == 1 and len(table) < 3:  # too few columns to pay for storing the matrix
            (before, h), root = self._spacings[i - 1 : i + 1, 0].tolist(), float(self._roots[i])
            out = np.empty((len(table), 1, self._counts[i - 1][0]))
            first, band = (self._lows[i - 1, 0] - self._lows[i, 0]) / h, self._band(i, 0)
            budget.spend(out.size * band / 15)
            _gaussian_means(table, first, before / h, (h / root) ** 2, int(band) + 1, out)
            return out
        return self._apply(i, table, budget).reshape(len(table), *self.shape(i - 1))

    @cached_property
    def _inverse(self) -> Floats:
        """From moves of the log spot to moves of W."""
        if self._factor.size == 1:
            return np.asarray(1 / self._factor if self._vol else self._factor)
        square = self._q == len(self._spot) and abs(np.linalg.det(self._factor)) > 1e-9
        return np.asarray((np.linalg.inv if square else np.linalg.pinv)(self._factor))

    def today(self, table: Floats, budget: Budget) -> Floats:
        bumps = [np.full(2, _BUMP * self._roots[0])] * self._q
        value, slopes, bends = derivatives(self._apply(0, table, budget), bumps)
        slopes, bends = slopes @ self._inverse, self._inverse.T @ bends @ self._inverse
        spot = self._spot
        bends = (bends - slopes[:, None] * np.eye(len(spot))) / (spot[:, None] * spot)
        return np.hstack([value[:, None], slopes / spot, bends.reshape(len(value), -1)])

    def outline(self, i: int) -> Floats:
        marks = _MARKS[self._q] * (self._spacings[i] * (np.array(self._counts[i]) - 1))
        return np.asarray(self._centres[i] * np.exp((self._lows[i] + marks) @ self._factor.T))

    def sample_paths(self, normals: Floats) -> Floats:
        motion = np.cumsum(normals[..., : self._q] * self._roots[:, None, None], axis=0)
        return np.asarray(self._centres[:, None] * np.exp(motion @ self._factor.T))


_MARKS = {
    q: np.array(list(product(np.linspace(0, 1, count), repeat=q)))
    for q, count in ((1, 129), (2, 25), (3, 9))
}


@kernel
def _along(
    feet: Floats, slopes: Floats, lines: Ints, starts: Floats, step: float, out: Floats
) -> None:
    count = out.shape[2]
    ramp = np.empty(count)
    for a in range(len(slopes)):
        for k in range(count):  # a product of two earlier exponentials, where there are two
            low = k & 31
            ramp[k] = math.exp(slopes[a] * step * k) if low in (0, k) else ramp[low] * ramp[k - low]
        for row in range(len(lines)):
            first = feet[lines[row], a] * math.exp(slopes[a] * starts[row])
            for k in range(count):
                out[a, row, k] = first * ramp[k]


@kernel
def _gaussian_rows(places: Floats, precision: float, band: int, out: Floats) -> None:
    """Rows in proportion to ``exp(-precision (j - place)^2 / 2)``, by a recurrence in j."""
    width, decay = out.shape[1], math.exp(-precision)
    for row in range(len(places)):
        peak = min(max(round(places[row]), 0), width - 1)
        out[row, peak], total = 1.0, 1.0
        for side in (-1, 1):
            weight, ratio = 1.0, math.exp(-precision * (side * (peak - places[row]) + 0.5))
            for k in range(1, min(band, peak if side < 0 else width - 1 - peak) + 1):
                weight *= ratio
                ratio *= decay
                out[row, peak + side * k] = weight
                total += weight
        scale = 1 / total
        for j in range(max(peak - band, 0), min(peak + band + 1, width)):
            out[row, j] *= scale


@kernel
def _gaussian_means(
    table: Floats, first: float, step: float, precision: float, band: int, out: Floats
) -> None:
    """The same rows, for evenly spaced places, times each column of a table on one line."""
    width, decay = table.shape[2], math.exp(-precision)
    for column in range(len(table)):
        v = table[column, 0]
        for row in range(out.shape[2]):
            place = first + row * step
            peak = min(max(round(place), 0), width - 1)
            total, mean = 1.0, v[peak]
            for side in (-1, 1):
                weight, ratio = 1.0, math.exp(-precision * (side * (peak - place) + 0.5))
                for k in range(1, min(band, peak if side < 0 else width - 1 - peak) + 1):
                    weight *= ratio
                    ratio *= decay
                    total, mean = total + weight, mean + weight * v[peak + side * k]
            out[column, 0, row] = mean / total
