"""Chains for Black-Scholes, with the exact law of each step.

``X = spot exp(L W - vol^2 t / 2)``, for independent Brownian motions W and the loadings L. Each
coordinate of W has a uniform grid, and a row of a step holds the Gaussian density at its nodes.
This is the trapezoidal rule, which converges faster than any power of the spacing (Trefethen and
Weideman, SIAM Review, 2014). So the rows keep the mean of X, except at the far edge of the grid,
where they are conditioned on staying inside.
"""

import math
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import kernel
from sparsemc._models.forward import ForwardMap
from sparsemc._pricing.budget import Budget, TooLarge, check_size
from sparsemc._pricing.discretisations.discretisation import (
    GAUSSIAN_PEAK,
    OUTLINE_POINTS,
    Discretisation,
)
from sparsemc._pricing.discretisations.finite_differences import summing_error
from sparsemc._pricing.discretisations.gaussian_rows import gaussian_means, gaussian_rows
from sparsemc._pricing.discretisations.stencils import interpolation_errors

MOST_VARIANCE = 400  # of the log price; beyond it, the prices at the edge of a grid overflow
_TINY_VOL = 1e-300  # stands for 0 in a division
_NULL_EIGENVALUE = 1e-14  # a smaller one, of a correlation matrix, is rounding
_SINGULAR = 1e-9  # loadings with a smaller determinant get a pseudo-inverse

# These are empirical. After editing, run benchmarks/error_coverage.py.
_WIDEST_LOG_STEP = 0.8  # a wider step counts as this, so that the grid resolves the exponential
_LEAST_ROW_RADIUS = 7.0
_NARROW_FEATURE_SAFETY = 4
# These affect only the speed, and the count of work.
_BLOCK = 256  # the rows of a dense block of a banded matrix
_FEWEST_COLUMNS = 3  # that pay for storing the matrix
_TABLE_WORK = 0.1  # for each entry of a table, in a step along one axis
_PRODUCTS_PER_WORK = 1000
_WEIGHTS_PER_WORK = 15
_RAMP_MASK = 31  # an exponential ramp is computed directly below 32, and at multiples of 32

# Random rotations, among which `loadings` chooses.
_ROTATIONS = {q: np.linalg.qr(np.random.default_rng(0).normal(size=(200, q, q)))[0] for q in (2, 3)}
# What payoffs usually compare with a level: an asset, the gap between two, and the sum of all.
_USUAL_MIXES = {
    d: np.array([*np.eye(d), *(a - b for a, b in combinations(np.eye(d), 2)), np.ones(d)])
    for d in (2, 3)
}
_OUTLINES = {  # in the unit cube
    q: np.array(list(product(np.linspace(0, 1, count), repeat=q)))
    for q, count in OUTLINE_POINTS.items()
}


def loadings(vol: Floats, corr: Floats, spot: Floats) -> Floats:
    """L, of shape ``(d, rank)``, rotated so that its first axis crosses the usual kinks of payoffs.

    Kinks are integrated exactly along that axis only. That smooths them along the others too,
    unless they run parallel to it.
    """
    if len(vol) == 1:
        return vol.reshape(1, 1)
    values, vectors = np.linalg.eigh(corr * np.outer(vol > 0, vol > 0))
    kept = values >= min(_NULL_EIGENVALUE, values[-1])
    factor = vol[:, None] * vectors[:, kept] * np.sqrt(values[kept].clip(min=0))
    rank = factor.shape[1]
    if rank == 1:
        return np.asarray(factor)
    # These are the kinks' unit normals, for mixes of the log prices and of the prices.
    mixes = _USUAL_MIXES[len(vol)]
    normals = np.concatenate([mixes @ factor, mixes @ (spot[:, None] * factor)])
    lengths = np.sqrt((normals * normals).sum(axis=1))
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    worst_cosines = np.abs(normals @ _ROTATIONS[rank][:, :, 0].T).min(axis=0)
    return np.asarray(factor @ _ROTATIONS[rank][worst_cosines.argmax()])


class _RowBlock(NamedTuple):
    """Some consecutive rows of a banded matrix, from the column `first` on."""

    first: int
    rows: Floats


class LognormalChain(Discretisation):
    """A tensor grid in W for each date. The lines run along the first column of `factor`.

    `densities` are the numbers of nodes to a step's deviation, by date and axis, with the axis of
    the lines last. The grids reach `radius` deviations, under the pricing measure and under each
    asset's own.
    """

    def __init__(
        self,
        spot: Floats,
        factor: Floats,
        times: Floats,
        forward: ForwardMap,
        densities: Floats,
        radius: float,
    ) -> None:
        self._spot = spot
        self._factor = factor[:, ::-1]  # the axis of the lines comes last, as it does in a table
        self._times = times
        self._radius = radius
        self._rank = factor.shape[1]
        variances = (factor**2).sum(axis=1)
        self._vol = math.sqrt(variances.max())
        if not self._vol**2 * times[-1] < MOST_VARIANCE:
            raise TooLarge
        t = times[:, None]
        self._medians = forward.curve(spot) * np.exp(-t * variances / 2)
        self._deviations = np.sqrt(times - np.append(0.0, times[:-1]))  # of the steps of W

        # A grid must resolve the step to it, the step from it, and the exponential.
        finest = np.minimum(self._deviations, np.append(self._deviations[1:], np.inf))
        finest = np.minimum(finest, _WIDEST_LOG_STEP / max(self._vol, _TINY_VOL))
        self._spacings = finest[:, None] / densities
        self._lows = np.minimum(self._factor.min(axis=0), 0) * t - radius * np.sqrt(t)
        highs = np.maximum(self._factor.max(axis=0), 0) * t + radius * np.sqrt(t)
        counts = 2 * np.ceil((highs - self._lows) / self._spacings / 2) + 1
        check_size(counts.prod(axis=1).max())
        self._counts: list[list[int]] = counts.astype(int).tolist()

        # Each of these caches holds only the last date that was asked for.
        self._cached_bells: dict[int, list[Floats]] = {}
        self._cached_origins: dict[int, Floats] = {}
        self._cached_matrices: dict[int, list[list[_RowBlock]]] = {}

    def shape(self, i: int) -> tuple[int, int]:
        return math.prod(self._counts[i][:-1]), self._counts[i][-1]

    def _axis(self, i: int, a: int) -> Floats:
        return np.asarray(self._lows[i, a] + self._spacings[i, a] * np.arange(self._counts[i][a]))

    def _line_origins(self, i: int) -> Floats:
        """The prices ``(lines, d)`` at the first node of each line."""
        if i not in self._cached_origins:
            logs = self._lows[i, -1] * self._factor[None, :, -1]
            for a in range(self._rank - 1):
                logs = logs[:, None] + self._axis(i, a)[:, None] * self._factor[:, a]
                logs = logs.reshape(-1, len(self._spot))
            self._cached_origins = {i: self._medians[i] * np.exp(logs)}
        return self._cached_origins[i]

    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        # The assets are outermost in memory, since NumPy is slow along a short inner axis.
        out = np.empty((len(self._spot), len(lines), count))
        slopes = self._factor[:, -1] * self._spacings[i, -1]
        _prices_along_lines(self._line_origins(i), slopes, lines, starts, step, out)
        return out.transpose(1, 2, 0)

    def outline(self, i: int) -> Floats:
        lengths = self._spacings[i] * (np.array(self._counts[i]) - 1)
        motion = self._lows[i] + _OUTLINES[self._rank] * lengths
        return np.asarray(self._medians[i] * np.exp(motion @ self._factor.T))

    def sample_paths(self, normals: Floats) -> Floats:
        motion = np.cumsum(normals[..., : self._rank] * self._deviations[:, None, None], axis=0)
        return np.asarray(self._medians[:, None] * np.exp(motion @ self._factor.T))

    def _bells(self, i: int) -> list[Floats]:
        """The density of W along each axis, scaled to be 1 at its peak."""
        if i not in self._cached_bells:
            axes = (self._axis(i, a) for a in range(self._rank))
            self._cached_bells = {i: [np.exp(x * x / (-2 * self._times[i])) for x in axes]}
        return self._cached_bells[i]

    def relative_density(self, i: int) -> tuple[Floats, float]:
        *across, along = self._bells(i)
        density = along[None]
        for bell in reversed(across):
            density = (bell[:, None, None] * density).reshape(-1, len(along))
        return density, GAUSSIAN_PEAK * float(self._spacings[i, -1] / self._deviations[i])

    def aliasing(self, i: int, table: Floats) -> float:
        """It comes from corners, and from kinks and jumps that run along the lines."""
        if self._rank == 1:
            return 0.0
        density = self.relative_density(i)[0]
        line_sums = np.einsum("cln,ln->cl", table, density).reshape(-1, *self._counts[i][:-1])
        errors = np.zeros(len(table))
        for a, count in enumerate(self._counts[i][:-1]):
            along_axis = np.moveaxis(line_sums, a + 1, 1).reshape(len(table), count, -1)
            errors += summing_error(along_axis.sum(axis=2))
        return float(errors.max() / density.sum())

    def own_error(self, table: Floats) -> float:
        """For one step in the plane: the sum over the lines, the stencils, and the tails."""
        across, along = (bell / bell.sum() for bell in self._bells(0))
        # The two sides of a feature that only a few lines cross hide part of each other's trace.
        error = _NARROW_FEATURE_SAFETY * summing_error(table @ along * across)
        sizes = np.abs(table)
        by_line = sizes @ along * across
        by_node = across @ sizes
        error += 2 * by_node @ interpolation_errors(along)
        for a, shares in enumerate((by_line, by_node * along)):
            edge = math.ceil(self._deviations[0] / self._spacings[0, a] / 2)  # half a deviation
            error += shares[:, :edge].sum(axis=1) + shares[:, -edge:].sum(axis=1)
        return float(error.max())

    def _band(self, i: int, a: int) -> float:
        """How many nodes a row reaches on each side."""
        deviation = float(self._deviations[i])
        radius = max(self._radius, _LEAST_ROW_RADIUS) + 1 + self._vol * deviation
        return radius * deviation / float(self._spacings[i, a])

    def _precision(self, i: int, a: int) -> float:
        """One over the variance of a step, measured in nodes."""
        return (float(self._spacings[i, a]) / float(self._deviations[i])) ** 2

    def _matrix(self, i: int, a: int) -> list[_RowBlock]:
        """The step to date i along axis a, from the date before."""
        sources = self._axis(i - 1, a)
        places = (sources - self._lows[i, a]) / self._spacings[i, a]
        band = self._band(i, a)
        blocks = []
        for start in range(0, len(places), _BLOCK):
            centres = places[start : start + _BLOCK]
            first = max(int(centres[0] - band), 0)
            width = min(int(centres[-1] + band) + 2, self._counts[i][a]) - first
            check_size(len(places) * width)
            rows = np.zeros((len(centres), width))
            gaussian_rows(centres - first, self._precision(i, a), int(band) + 1, rows)
            blocks.append(_RowBlock(first, rows))
        return blocks

    def _apply_matrices(self, i: int, table: Floats, budget: Budget) -> Floats:
        """Take the step back along one axis at a time. The result has an axis for each."""
        if i not in self._cached_matrices:
            self._cached_matrices = {i: [self._matrix(i, a) for a in range(self._rank)]}
        table = table.reshape(len(table), *self._counts[i])
        for blocks in reversed(self._cached_matrices[i]):
            budget.spend(table.size * (_TABLE_WORK + len(blocks[0].rows) / _PRODUCTS_PER_WORK))
            flat = table.reshape(-1, table.shape[-1])
            parts = [flat[:, first : first + rows.shape[1]] @ rows.T for first, rows in blocks]
            stepped = parts[0] if len(parts) == 1 else np.hstack(parts)
            table = stepped.reshape(*table.shape[:-1], -1)
            table = table.transpose(0, self._rank, *range(1, self._rank))
        return table

    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        if self._rank > 1 or len(table) >= _FEWEST_COLUMNS:
            return self._apply_matrices(i, table, budget).reshape(len(table), *self.shape(i - 1))
        spacing_before, spacing = self._spacings[i - 1 : i + 1, 0].tolist()
        first = (self._lows[i - 1, 0] - self._lows[i, 0]) / spacing
        band = self._band(i, 0)
        out = np.empty((len(table), 1, self._counts[i - 1][0]))
        budget.spend(out.size * band / _WEIGHTS_PER_WORK)
        gaussian_means(
            table, first, spacing_before / spacing, self._precision(i, 0), int(band) + 1, out
        )
        return out

    @cached_property
    def _inverse_factor(self) -> Floats:
        """The map from moves of the log spot to moves of W."""
        if self._factor.size == 1:
            return np.asarray(1 / self._factor if self._vol else self._factor)
        if self._rank == len(self._spot) and abs(np.linalg.det(self._factor)) > _SINGULAR:
            return np.asarray(np.linalg.inv(self._factor))
        return np.asarray(np.linalg.pinv(self._factor))

    def _first_rows(self, a: int) -> Floats:
        """The row of the first step along an axis, and its two derivatives in the start."""
        scores = self._axis(0, a) / self._times[0]
        row = self._bells(0)[a] / self._bells(0)[a].sum()
        scores -= row @ scores
        squares = scores * scores
        return np.array([row, row * scores, row * (squares - row @ squares)])

    def today(self, table: Floats, budget: Budget) -> Floats:
        budget.spend(table.size * _TABLE_WORK)
        # Each digit of an index, in base 3, becomes the order of the derivative along one axis.
        for a, count in enumerate(self._counts[0]):
            table = table.reshape(len(table), count, -1).swapaxes(1, 2) @ self._first_rows(a).T
        flat = table.reshape(len(table), -1)
        first_order = 3 ** np.arange(self._rank)[::-1]
        value = flat[:, 0]
        gradient = flat[:, first_order]
        hessian = flat[:, first_order[:, None] + first_order]
        # The chain rule takes these from W to the log spot, and then to the spot.
        gradient = gradient @ self._inverse_factor
        hessian = self._inverse_factor.T @ hessian @ self._inverse_factor
        spot = self._spot
        hessian = (hessian - gradient[:, None] * np.eye(len(spot))) / (spot[:, None] * spot)
        return np.hstack([value[:, None], gradient / spot, hessian.reshape(len(value), -1)])


@kernel
def _prices_along_lines(
    origins: Floats, slopes: Floats, lines: Ints, starts: Floats, step: float, out: Floats
) -> None:
    """Set ``out[a, row, k] = origins[lines[row], a] exp(slopes[a] (starts[row] + k step))``."""
    count = out.shape[2]
    ramp = np.empty(count)
    for a in range(len(slopes)):
        for k in range(count):
            low = k & _RAMP_MASK
            if low in (0, k):
                ramp[k] = math.exp(slopes[a] * step * k)
            else:
                ramp[k] = ramp[low] * ramp[k - low]
        for row in range(len(lines)):
            first = origins[lines[row], a] * math.exp(slopes[a] * starts[row])
            for k in range(count):
                out[a, row, k] = first * ramp[k]
