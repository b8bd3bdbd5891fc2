"""Stationary quantizers: each point is the mean of its cell, so they lie below the law."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._laws.convert import Law, Normal, Sampled, as_law, state_shape
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure, distinct_atoms
from sparsemc._laws.quantize.cloud import cloud_voronoi
from sparsemc._laws.quantize.line import cell_means, density_cells, density_voronoi, voronoi_labels
from sparsemc._laws.quantize.normal import normal_product, normal_voronoi
from sparsemc._laws.quantize.result import Fit, Quantizer


def checked_size(size: Any, least: int = 1) -> int:
    count = checks.integer(size, "size", least)
    require_memory(2e3 * count, f"a quantizer of {count:,} points", "use fewer points")
    return count


def voronoi_quantize(law: Any, size: int, *, product: bool = False) -> Quantizer:
    """A grid of at most `size` points that minimises ``E min_i |X - x_i|^2``, with its weights.

    Each point is the mean of its cell, so the result is below the law in convex order. On a line
    the optimum is global. In more dimensions it is the best of a few local ones. Results are
    deterministic, and those of normal laws are cached.

    Parameters
    ----------
    law : Measure, frozen scipy.stats law, or samples
    size : int
    product : bool
        Cut each axis on its own: the principal axes of a normal law, and otherwise the
        coordinates. The points are shared out among the axes according to their variances.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> q = sm.voronoi_quantize(norm(), 4)
    >>> q.points.round(4), round(q.distortion, 8)
    (array([-1.5104, -0.4528,  0.4528,  1.5104]), 0.11748185)
    """
    return stationary(as_law(law), checked_size(size), checks.flag(product, "product"))


def stationary(law: Law, size: int, product: bool = False) -> Quantizer:
    if isinstance(law, Density):
        fit = density_voronoi(law, size)
    elif isinstance(law, Normal) and product:
        fit = normal_product(law, _share_out(size, law.deviations**2))
    elif isinstance(law, Normal):
        fit = normal_voronoi(law, size)
    else:
        points, weights = distinct_atoms(law if isinstance(law, Measure) else Measure(law.points))
        fit = replace(_of_atoms(points, weights, size, product), sampled=isinstance(law, Sampled))
    return Quantizer(fit, state_shape(law))


def _of_atoms(points: Floats, weights: Floats, size: int, product: bool) -> Fit:
    if len(points) <= size:
        return Fit(points, weights, 0.0)
    if points.shape[1] > 1 and not product:
        return cloud_voronoi(points, weights, size)
    variances = weights @ (points - weights @ points) ** 2
    labels = np.zeros(len(points), np.int64)
    for x, count in zip(points.T, _share_out(size, variances), strict=True):
        labels = labels * count + voronoi_labels(x, weights, count)
    return cell_means(points, weights, labels)


def _share_out(size: int, variances: Floats) -> list[int]:
    """Counts with a product of at most `size`, grown where ``variance / count^2`` is largest."""
    counts = [1] * len(variances)
    while room := [i for i, n in enumerate(counts) if math.prod(counts) // n * (n + 1) <= size]:
        counts[max(room, key=lambda i: variances[i] / counts[i] ** 2)] += 1
    return counts


def baker_quantize(law: Any, size: int) -> Quantizer:
    """The means of `size` cells of equal mass, for a law on the line.

    Laws in convex order stay in it, if each size divides the next. Only a finite mean is needed.

    Examples
    --------
    >>> sm.baker_quantize(sm.Measure([0, 3, 6]), 2).points
    array([1., 5.])
    """
    size = checked_size(size)
    return quantile_means(as_law(law), np.full(size, 1 / size))


def quantile_means(law: Law, masses: Floats) -> Quantizer:
    """The means of the quantile function over consecutive intervals of these lengths."""
    if isinstance(law, Density):
        fit = density_cells(law, law.quantiles(masses))
        # The quadrature's last digits are mended, so that laws of equal mean keep equal means.
        error = law.loc + law.scale * law.mean - masses @ fit.points
        return Quantizer(Fit(fit.points + error, masses, fit.distortion), ())
    if not isinstance(law, Measure) or law.dimension != 1:
        raise InputError("quantile cells need a law on the line; use voronoi_quantize")
    points, weights = distinct_atoms(law)
    pieces = []
    # Each half from its own tail, so that light cells keep their digits.
    half = int(np.searchsorted(np.cumsum(masses), 0.5))
    for way, cells in ((1, np.arange(half)), (-1, np.arange(len(masses) - 1, half - 1, -1))):
        atoms, ends = np.cumsum(weights[::way]), np.cumsum(masses[cells])
        cuts = np.union1d(atoms[atoms < ends.max(initial=0)], ends)
        owners = np.searchsorted(atoms, cuts).clip(max=len(atoms) - 1)
        labels = cells[np.searchsorted(ends, cuts)]
        pieces.append((as_columns(points)[::way][owners], np.diff(cuts, prepend=0), labels))
    fit = cell_means(*map(np.concatenate, zip(*pieces, strict=True)))
    return Quantizer(replace(fit, weights=masses), state_shape(law))
