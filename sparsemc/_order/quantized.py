"""Quantizing several laws so that their convex order survives."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._laws.convert import Law, as_law, state_shape
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure
from sparsemc._order.verdict import require_order
from sparsemc._quantize.dual import optimal_dual
from sparsemc._quantize.result import Quantizer
from sparsemc._quantize.voronoi import checked_size, quantile_means, stationary


def quantize_in_order(laws: Sequence[Any], size: int) -> list[Quantizer]:
    """Finite measures of at most `size` points, in convex order as the laws are.

    On a line, any number of laws are cut at the same quantiles, and each cell goes to its mean.
    The cells' masses are the average of those of the laws' optimal quantizers, so they thin out
    towards the tails. The order of the results is checked.

    In more dimensions there must be two laws, given as Measures or samples. The first gets its
    Voronoi quantizer, which is below it, and the second its dual one, which is above it.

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
        raise InputError(
            "in several dimensions, laws must be two Measures or arrays of samples: no finite "
            "measure is above an unbounded law"
        )
    for k, (before, after) in enumerate(pairwise(results)):
        require_order(before, after, (k, k + 1), "these laws are not in convex order")
    return results


def _masses(law: Law, size: int) -> Floats:
    if isinstance(law, Density) and law.variance == math.inf:
        return np.diff(np.sin(np.linspace(0, np.pi / 2, size + 1)) ** 2)
    weights = stationary(law, size).weights
    # A law with fewer atoms than cells shares the cells out among them.
    repeats = np.diff(np.arange(len(weights) + 1) * size // len(weights))
    return np.repeat(weights / repeats, repeats)
