"""Quantizing several laws so that their convex order survives."""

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
from sparsemc._order.moments import hull_witness, moment_witness, moments
from sparsemc._order.repair.measures import RepairedMeasure, project_convex_order
from sparsemc._order.verdict import not_in_order, require_order

_PROBLEM = "these laws are not in convex order"
_SAMPLING, _ROUNDING = 0.03, 1e-5  # of a law's standard deviation


class ProjectedQuantizer(Quantizer, RepairedMeasure):
    """A Voronoi quantizer that was then moved into order. Its distortion counts that move."""

    def __init__(self, before: Quantizer, after: RepairedMeasure) -> None:
        distortion = before.distortion + after.distance**2  # the two errors are orthogonal
        fit = Fit(after.points, after.weights, distortion, before.sampled)
        super().__init__(fit, after.points.shape[1:])
        self.distance, self.gap = after.distance, after.gap

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, moved by {self.distance:.3g})"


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
    checked = [as_law(law, f"laws[{k}]") for k, law in enumerate(checks.sequence(laws, "laws"))]
    size, shapes = checked_size(size), {state_shape(law) for law in checked}
    if len(shapes) != 1:
        raise InputError("laws must be a non-empty list of laws whose points have one shape")
    if all(isinstance(law, Measure) and len(law) <= size for law in checked):
        results = [stationary(law, size) for law in checked]  # they fit as they are
    elif math.prod(shapes.pop()) == 1:
        masses = np.mean([_masses(law, size) for law in checked], axis=0)
        results = [quantile_means(law, masses) for law in checked]
    elif len(checked) == 2 and all(isinstance(law, Measure) for law in checked):
        results = [stationary(checked[0], size), optimal_dual(checked[1], size)]
    else:
        return _projected(checked, size)
    for k, (before, after) in enumerate(pairwise(results)):
        require_order(before, after, (k, k + 1), _PROBLEM)
    return results


def _projected(laws: list[Law], size: int) -> list[Quantizer]:
    for k, pair in enumerate(pairwise(laws)):
        _screen(pair[0], pair[1], (k, k + 1))
    bounded = isinstance(laws[-1], Measure) and len(laws) > 1
    results = [(optimal_dual if bounded else stationary)(laws[-1], size)]
    for k in reversed(range(len(laws) - 1)):
        before, after = stationary(laws[k], size), results[0]
        moved = project_convex_order(before, after)
        # If the laws are in order, the move is at most the distance from `after` to its law.
        slack = _SAMPLING if before.sampled or after.sampled else _ROUNDING
        most = math.sqrt(after.distortion) + slack * math.sqrt(moments(after)[1].trace())
        if moved.distance - moved.gap > most:
            require_order(before, after, (k, k + 1), f"{_PROBLEM}, as their quantizers show")
        results.insert(0, ProjectedQuantizer(before, moved))
    return results


def _screen(a: Law, b: Law, dates: tuple[int, int]) -> None:
    """Refuse laws that are plainly not in order, lest the projection hide it."""
    assert not isinstance(a, Density)
    assert not isinstance(b, Density)
    if isinstance(a, Measure) and isinstance(b, Measure):
        if (witness := SpatialPair(a, b).simple_witness()) is not None:
            raise not_in_order(witness, a.expect(witness), b.expect(witness), dates, _PROBLEM)
    elif not (isinstance(a, Sampled) or isinstance(b, Sampled)):
        if found := moment_witness(moments(a), moments(b)):
            raise not_in_order(*found, dates, _PROBLEM)
        if isinstance(a, Normal) and isinstance(b, Measure):
            raise not_in_order(*hull_witness(a, b), dates, _PROBLEM)


def _masses(law: Law, size: int) -> Floats:
    if isinstance(law, Density) and law.variance == math.inf:
        return np.diff(np.sin(np.linspace(0, np.pi / 2, size + 1)) ** 2)
    weights = stationary(law, size).weights
    # A law with fewer atoms than cells shares the cells out among them.
    repeats = np.diff(np.arange(len(weights) + 1) * size // len(weights))
    return np.repeat(weights / repeats, repeats)
