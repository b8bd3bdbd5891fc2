"""Quantizing several laws so that their convex order survives.

A Voronoi quantizer moves each cell to its mean, and so is below its law. A dual quantizer splits
each point over its cell, and so is above it. On a line, laws that are cut at the same quantiles
stay in order; with equal cells that is Baker's construction.

Source: Jourdain and Pagès, "Convex order, quantization and monotone approximations of ARCH models",
section 1.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._laws.convert import Law, Normal, Sampled, as_law, state_shape
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure
from sparsemc._laws.quantize.dual import optimal_dual
from sparsemc._laws.quantize.result import Fit, Quantizer
from sparsemc._laws.quantize.voronoi import checked_size, quantile_means, stationary
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.moments import moment_witness, moments, support_witness
from sparsemc._order.repair.measures import RepairedMeasure, project_convex_order
from sparsemc._order.verdict import not_in_order, require_order

_PROBLEM = "these laws are not in convex order"
# The error that a quantizer may have beyond its distortion, as a share of its law's standard
# deviation. Both are empirical.
_SAMPLING_SLACK = 0.03  # if it was fitted to samples
_EXACT_SLACK = 1e-5  # otherwise


class ProjectedQuantizer(Quantizer, RepairedMeasure):
    """A Voronoi quantizer that was then moved into order. Its distortion counts that move."""

    def __init__(self, before: Quantizer, after: RepairedMeasure) -> None:
        distortion = before.distortion + after.distance**2  # the two errors are orthogonal
        fit = Fit(after.points, after.weights, distortion, before.sampled)
        super().__init__(fit, after.points.shape[1:])
        self.distance = after.distance
        self.gap = after.gap

    def __repr__(self) -> str:
        opening = super().__repr__().removesuffix(")")
        return f"{opening}, moved by {self.distance:.3g})"


def quantize_in_order(laws: Sequence[Any], size: int) -> list[Quantizer]:
    """Finite measures of at most `size` points, in convex order as the laws are.

    On a line, any number of laws are cut at the same quantiles, and each cell goes to its mean.
    The cells' masses are the average of those of the laws' optimal quantizers, so they thin out
    towards the tails. The order of the results is checked.

    In more dimensions, the last law gets its dual quantizer, which is above it, if it is a Measure
    or samples. Every other law gets its Voronoi quantizer, which is below it. For two such laws
    that is enough. Otherwise, from the last backwards, each result is projected below the next by
    `project_convex_order`, and has a `distance` that says how far it moved.

    Raises
    ------
    NotInConvexOrder
        If the results show that the laws were not in order.

    Examples
    --------
    >>> from scipy.stats import lognorm
    >>> laws = [lognorm(s, scale=np.exp(-s * s / 2)) for s in (0.2, 0.201)]
    >>> sm.convex_order(*sm.quantize_in_order(laws, 60)).holds
    True
    """
    given = checks.sequence(laws, "laws")
    checked = [as_law(law, f"laws[{k}]") for k, law in enumerate(given)]
    size = checked_size(size)
    shapes = {state_shape(law) for law in checked}
    if len(shapes) != 1:
        raise InputError("laws must be a non-empty list of laws whose points have one shape")
    if all(isinstance(law, Measure) and len(law) <= size for law in checked):
        results = [stationary(law, size) for law in checked]  # they fit as they are
    elif math.prod(shapes.pop()) == 1:
        masses = np.mean([_cell_masses(law, size) for law in checked], axis=0)
        results = [quantile_means(law, masses) for law in checked]
    elif len(checked) == 2 and all(isinstance(law, Measure) for law in checked):
        results = [stationary(checked[0], size), optimal_dual(checked[1], size)]
    else:
        return _quantize_and_project(checked, size)
    for k, (before, after) in enumerate(pairwise(results)):
        require_order(before, after, (k, k + 1), _PROBLEM)
    return results


def _quantize_and_project(laws: list[Law], size: int) -> list[Quantizer]:
    """From the last law backwards, quantize each and project it below the next result."""
    for k, (earlier, later) in enumerate(pairwise(laws)):
        _refuse_plain_disorder(earlier, later, (k, k + 1))
    if isinstance(laws[-1], Measure) and len(laws) > 1:
        results = [optimal_dual(laws[-1], size)]
    else:
        results = [stationary(laws[-1], size)]
    for k in reversed(range(len(laws) - 1)):
        before = stationary(laws[k], size)
        after = results[0]
        moved = project_convex_order(before, after)
        if moved.distance - moved.gap > _largest_innocent_move(before, after):
            require_order(before, after, (k, k + 1), f"{_PROBLEM}, as their quantizers show")
        results.insert(0, ProjectedQuantizer(before, moved))
    return results


def _largest_innocent_move(before: Quantizer, after: Quantizer) -> float:
    """If the laws are in order, `before` moves at most the distance from `after` to its law."""
    slack = _SAMPLING_SLACK if before.sampled or after.sampled else _EXACT_SLACK
    deviation = math.sqrt(moments(after).covariance.trace())
    return math.sqrt(after.distortion) + slack * deviation


def _refuse_plain_disorder(a: Law, b: Law, dates: tuple[int, int]) -> None:
    """Raise if a cheap test shows that two laws are not in order. The projection would hide it."""
    assert not isinstance(a, Density)  # densities are scalar
    assert not isinstance(b, Density)
    if isinstance(a, Sampled) or isinstance(b, Sampled):
        return
    if isinstance(a, Measure) and isinstance(b, Measure):
        witness = SpatialPair(a, b).simple_witness()
        if witness is not None:
            raise not_in_order(witness, a.expect(witness), b.expect(witness), dates, _PROBLEM)
        return
    separation = moment_witness(moments(a), moments(b))
    if separation is None and isinstance(a, Normal) and isinstance(b, Measure):
        separation = support_witness(a, b)
    if separation is not None:
        raise not_in_order(*separation, dates, _PROBLEM)


def _cell_masses(law: Law, size: int) -> Floats:
    """The masses of `size` cells that suit a law on the line, from left to right."""
    if isinstance(law, Density) and law.variance == math.inf:
        # There is no optimal quantizer. Chebyshev's spacing also thins out towards the tails.
        angles = np.linspace(0, np.pi / 2, size + 1)
        return np.diff(np.sin(angles) ** 2)
    weights = stationary(law, size).weights
    # A law with fewer atoms than cells shares the cells out among them.
    cells_per_atom = np.diff(np.arange(len(weights) + 1) * size // len(weights))
    return np.repeat(weights / cells_per_atom, cells_per_atom)
