"""Optimal quantizers on a line.

For atoms, the segmentation is exactly optimal. For a density, a segmentation of many small cells
picks the right basin, and Newton's method, whose Hessian is tridiagonal, finishes the job.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, solveh_banded

from sparsemc._base.arrays import Floats, Ints, sums_by
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._laws.density import Density
from sparsemc._laws.quantize.result import Fit
from sparsemc._laws.quantize.segmentation import best_cuts


class _Local(NamedTuple):
    """The distortion at a grid, with its derivatives."""

    distortion: float
    weights: Floats
    gradient: Floats
    diagonal: Floats
    beside: Floats


def cell_means(points: Floats, weights: Floats, labels: Ints) -> Fit:
    """Each cell of a partition of weighted points ``(n, d)``, moved to its mean."""
    labels = (np.cumsum(np.bincount(labels, weights) > 0) - 1)[labels].clip(min=0)
    masses = np.bincount(labels, weights).astype(float)
    means = np.zeros((len(masses), points.shape[1]))
    for _ in range(2):  # the second pass sums small offsets, and mends the rounding of the first
        offsets = weights[:, None] * (points - means[labels])
        means += sums_by(labels, offsets, len(masses)) / masses[:, None]
    return Fit(means, masses, float((weights * ((points - means[labels]) ** 2).T).sum()))


def voronoi_labels(x: Floats, weights: Floats, size: int) -> Ints:
    """The optimal cell of each point, in any order and with repeats."""
    values, owners = np.unique(x, return_inverse=True)
    cuts = best_cuts(values, np.bincount(owners, weights).astype(float), size, dual=False)
    return np.searchsorted(cuts, owners, side="right") - 1


def density_cells(law: Density, edges: Floats) -> Fit:
    """The cells between `edges` of the standardised law, each moved to its mean."""
    anchors = np.append(edges[:1], edges) if len(edges) else np.array([law.mean])
    mass, first, _ = law.moments(edges, anchors)
    means = anchors + first / np.where(mass > 0, mass, 1)
    means += law.mean - mass @ means  # the quadrature's last digits: equal means must stay equal
    distortion = law.moments(edges, means)[2].sum() if law.variance < math.inf else math.inf
    return Fit((law.loc + law.scale * means)[:, None], mass, law.scale**2 * distortion)


def density_voronoi(law: Density, size: int) -> Fit:
    def local(grid: Floats) -> _Local:
        edges = (grid[1:] + grid[:-1]) / 2
        mass, first, second = law.moments(edges, grid)
        beside = -law.pdf(edges) * np.diff(grid) / 2
        diagonal = 2 * mass + np.append(beside, 0) + np.append(0, beside)
        return _Local(second.sum(), mass, -2 * first, diagonal, beside)

    edges = _first_edges(law, size)
    if size > 1:
        anchors = np.append(edges[:1], edges)
        mass, first, _ = law.moments(edges, anchors)
        grid = _newton(local, anchors + first / mass, slice(None))
        edges = (grid[1:] + grid[:-1]) / 2
    return density_cells(law, edges)


def density_dual(law: Density, size: int) -> Fit:
    """A finite end of the support is a node, so that the mean is kept. An infinite one is free."""
    low, high = ([end] if math.isfinite(end) else [] for end in (law.low, law.high))
    grid = np.concatenate([low, _first_edges(law, size + 1 - len(low + high)), high])
    grid = _newton(lambda nodes: _split(law, nodes), grid, slice(len(low), size - len(high)))
    return density_split(law, law.loc + law.scale * grid)


def density_split(law: Density, nodes: Floats) -> Fit:
    """The dual quantizer on increasing nodes."""
    grid = (nodes - law.loc) / law.scale
    found = _split(law, grid)
    tails = law.moments(grid[[0, -1]], np.zeros(3))[0, [0, 2]]
    outside = tails.sum() if math.isinf(law.high - law.low) else 0.0
    distortion = law.scale**2 * found.distortion if law.variance < math.inf else math.inf
    return Fit(nodes[:, None], found.weights, distortion, outside=outside)


def _split(law: Density, grid: Floats) -> _Local:
    mass, first, second = law.moments(grid, np.append(grid[0], grid))
    widths, rise = np.diff(grid), first[1:-1]
    fall = np.maximum(mass[1:-1] * widths - rise, 0)
    weights = np.append(fall / widths, mass[-1]) + np.append(mass[0], rise / widths)
    gradient = np.append(-2 * first[0], rise) - np.append(fall, 2 * first[-1])
    diagonal = law.pdf(grid) * (np.append(widths, 0) + np.append(0, widths))
    diagonal[[0, -1]] += 2 * mass[[0, -1]]
    distortion = second[0] + second[-1] + (widths * rise - second[1:-1]).sum()
    return _Local(distortion, weights, gradient, diagonal, -mass[1:-1])


def _first_edges(law: Density, cells: int) -> Floats:
    if law.variance == math.inf:
        raise InputError(
            f"this {law.name} law has infinite variance, so no grid has a finite distortion; "
            "use baker_quantize"
        )
    knots = np.unique(law.breaks[:-1] + np.linspace(0, 1, 17)[:, None] * np.diff(law.breaks))
    count = 4000 + 8 * cells
    for _ in range(2):  # small cells, spaced by the cube root of the density
        mass = law.moments(knots, np.append(knots[0], knots))[0, 1:-1]
        share = np.append(0, np.cumsum(np.cbrt(mass * np.diff(knots) ** 2)))
        edges = np.interp(np.arange(1, count) / count, share / share[-1], knots)
        knots = np.union1d(knots, edges)
    anchors = np.append(edges[0], edges)
    mass, first, _ = law.moments(edges, anchors)
    used = np.flatnonzero(mass > 0)
    cuts = best_cuts(anchors[used] + first[used] / mass[used], mass[used], cells, dual=False)
    return np.asarray(anchors[used[cuts[1:-1]]])


def _newton(local: Callable[[Floats], _Local], grid: Floats, free: slice) -> Floats:
    """Minimise over the `free` nodes, with Levenberg's damping."""
    here, damping = local(grid), 0.0
    if not len(grid[free]):
        return grid
    for _ in range(1000):
        if damping > 1e12:
            break
        bands = np.stack(
            [here.diagonal + damping * (here.weights + 1e-300), np.append(here.beside, 0)]
        )
        trial, gradient = grid.copy(), here.gradient[free]
        try:
            step = solveh_banded(bands[: len(gradient), free], gradient, lower=True)
        except LinAlgError:
            step = np.full(len(gradient), np.nan)
        trial[free] -= step
        there = local(trial) if (np.diff(trial) > 0).all() else None
        if there is None or not there.distortion <= here.distortion * (1 + 1e-13):
            damping = max(8 * damping, 1e-8)
            continue
        grid, here, damping = trial, there, damping / 8
        if gradient @ step < 1e-16 * here.distortion:
            return grid
    raise NumericalError("the search for the optimal grid did not converge; pass samples instead")
