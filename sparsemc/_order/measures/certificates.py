"""Rechecking a coupling from its entries alone."""

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Sparse, as_columns
from sparsemc._laws.measure import Measure


def most_defect(a: Measure, b: Measure) -> float:
    """The largest that passes: 1e-10, and up to 1e-9 where millions of terms are added up."""
    return min(max(1e-10, EPS * max(len(a), len(b))), 1e-9)


def coupling_defect(coupling: Sparse, a: Measure, b: Measure, scales: Floats) -> float:
    """The worst error in a marginal, or in a row's drift relative to the scale of its axis.

    It is infinite if an entry is negative or not a number.
    """
    if coupling.shape != (len(a), len(b)) or not coupling.data.min(initial=0) >= 0:
        return np.inf
    x, y = as_columns(a.points), as_columns(b.points)
    centre = np.einsum("n,ni->i", a.weights, x)
    # One pass gives each row's mass and moments.
    table = np.ones((len(y), 1 + len(centre)))
    np.subtract(y, centre, out=table[:, 1:])
    sums = coupling @ table
    errors = [sums[:, 0] - a.weights, np.ones(len(x)) @ coupling - b.weights]
    for axis, scale in enumerate(scales):
        errors.append((sums[:, 1 + axis] - sums[:, 0] * (x[:, axis] - centre[axis])) / scale)
    return float(np.abs([(error.max(), error.min()) for error in errors]).max())
