"""Dual quantizers: each point is split over its Delaunay cell, so they lie above the law."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import EPS, Floats, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._laws.convert import SAMPLES, Law, Normal, as_law, state_shape
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure, distinct_atoms
from sparsemc._laws.quantize.cloud import lloyd, seeds
from sparsemc._laws.quantize.delaunay import enclosure, improve, split_points
from sparsemc._laws.quantize.line import density_dual, density_split
from sparsemc._laws.quantize.result import Fit, Quantizer
from sparsemc._laws.quantize.segmentation import best_cuts
from sparsemc._laws.quantize.voronoi import checked_size
from sparsemc._numerics.geometry.mesh import check_distinct, check_mesh_fits
from sparsemc._numerics.geometry.span import affine_span


def dual_quantize(law: Any, size: int | None = None, *, grid: ArrayLike | None = None) -> Quantizer:
    """Split the law over the Delaunay mesh of a grid: an optimised one, or your own.

    For a bounded law the mean is kept, and the result is above the law in convex order. No finite
    measure is above an unbounded law: what lies beyond the hull goes to the nearest point, so the
    mean is not kept exactly, and the result's `outside` gives that mass.

    Parameters
    ----------
    law : Measure, frozen scipy.stats law, or samples
    size : int, optional
        The most points of a grid that minimises the distortion: globally on a line, and locally
        in more dimensions.
    grid : array_like, optional
        In place of `size`. Its order is kept, and its hull must hold a bounded law.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> q = sm.dual_quantize(uniform(), 3)
    >>> q.points.round(9), q.weights.round(9)
    (array([0. , 0.5, 1. ]), array([0.25, 0.5 , 0.25]))
    """
    if (size is None) == (grid is None):
        raise InputError("give either size or grid")
    checked = as_law(law)
    if grid is None:
        return optimal_dual(checked, checked_size(size))
    nodes, shape = (
        as_columns(checks.moderate(checks.points(grid, "grid"), "grid")),
        state_shape(checked),
    )
    if nodes.shape[1] != math.prod(shape):
        raise InputError(f"the law has dimension {math.prod(shape)}, and so must the grid")
    check_distinct(nodes, nodes)
    if isinstance(checked, Density):
        return Quantizer(_density_on_grid(checked, nodes[:, 0]), shape)
    return Quantizer(_on_grid(checked, nodes), shape)


def optimal_dual(law: Law, size: int) -> Quantizer:
    if isinstance(law, Density):
        return Quantizer(density_dual(law, checked_size(size, 2)), ())
    points, weights = _atoms(law)
    if len(points) <= size:
        return Quantizer(Fit(points, weights, 0.0, not isinstance(law, Measure)), state_shape(law))
    span = affine_span(points)
    size, flat = checked_size(size, span.dimension + 1), span.coordinates(points)
    if span.dimension == 1:
        order = flat[:, 0].argsort()
        grid = points[order[best_cuts(flat[order, 0], weights[order], size - 1, dual=True)]]
    else:
        check_mesh_fits(size, span.dimension)
        grid = span.points(_optimised(flat, weights, size, isinstance(law, Measure)))
    return Quantizer(_on_grid(law, grid), state_shape(law))


def _atoms(law: Law) -> tuple[Floats, Floats]:
    assert not isinstance(law, Density)
    if isinstance(law, Measure):
        return distinct_atoms(law)
    return distinct_atoms(Measure(law.sample(SAMPLES) if isinstance(law, Normal) else law.points))


def _optimised(points: Floats, weights: Floats, size: int, bounded: bool) -> Floats:
    d = points.shape[1]
    rim = enclosure(points, size) if bounded else np.empty((0, d))
    if len(rim) == size:
        return rim
    if len(points) > (count := 8000 + 150 * size):  # a systematic sample is enough to steer by
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        chosen = np.searchsorted(np.cumsum(weights), marks).clip(max=len(points) - 1)
        points, weights = points[chosen], np.full(count, 1 / count)
    inner = lloyd(points, weights, seeds(points, weights, size - len(rim), 0), 15).points
    centre = weights @ points
    # Strictly within a rim; and without one, spread a little, as dual grids are.
    grid = np.vstack([rim, centre + (inner - centre) * (0.98 if bounded else 1.1)])
    if affine_span(grid).dimension < d:
        raise InputError(f"size {size} is too small to span this law; use more points")
    return improve(grid, np.arange(len(grid)) < len(rim), points, weights)


def _on_grid(law: Law, grid: Floats) -> Fit:
    points, weights = _atoms(law)
    span = affine_span(grid)
    off = np.abs(span.points(span.coordinates(points)) - points) > span.thickness + EPS * np.abs(
        points
    )
    if off.any():
        raise InputError(
            f"the grid spans only {span.dimension} dimensions, and misses the law at "
            f"{show(points[off.any(axis=1)][0])}; widen it"
        )
    if span.dimension == 0:
        return Fit(grid, np.ones(1), 0.0)
    found = split_points(span.coordinates(grid), span.coordinates(points), weights)
    if isinstance(law, Measure) and not found.inside.all():
        raise _too_small(points[~found.inside][0])
    outside = weights[~found.inside].sum()
    return Fit(grid, found.weights, found.distortion, not isinstance(law, Measure), outside)


def _density_on_grid(law: Density, nodes: Floats) -> Fit:
    order = nodes.argsort()
    for sign, end, node in ((-1, law.low, nodes.min()), (1, law.high, nodes.max())):
        end = law.loc + law.scale * end
        bounded = math.isfinite(law.low) and math.isfinite(law.high)
        if bounded and sign * (end - node) > 4 * EPS * (abs(end) + law.scale):
            raise _too_small(end)
    fit = density_split(law, nodes[order])
    return replace(fit, points=nodes[:, None], weights=fit.weights[order.argsort()])


def _too_small(point: Any) -> InputError:
    return InputError(
        f"the hull of the grid does not hold the law, which reaches {show(point)}; extend the grid"
    )
