"""Rechecking a martingale coupling from its entries alone, whichever method made it.

A coupling pi of ``(x, p)`` and ``(y, q)`` must be non-negative, with row sums p and column sums q.
The drift of row i, ``sum_j pi_ij (y_j - x_i)``, must be 0. The defect is the worst violation.
"""

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Sparse, as_columns
from sparsemc._laws.measure import Measure

# The defects that `OrderResult.check` and docs/order.md promise.
_USUAL_MAX_DEFECT = 1e-10
_LARGE_MAX_DEFECT = 1e-9


def max_defect(a: Measure, b: Measure) -> float:
    """The largest defect that passes. It grows where millions of terms are added up."""
    rounding = EPS * max(len(a), len(b))
    return min(max(_USUAL_MAX_DEFECT, rounding), _LARGE_MAX_DEFECT)


def coupling_defect(coupling: Sparse, a: Measure, b: Measure, scales: Floats) -> float:
    """The worst error in a marginal, or in a row's drift relative to the scale of its axis.

    It is infinite if an entry is negative or not a number.
    """
    if coupling.shape != (len(a), len(b)) or not coupling.data.min(initial=0) >= 0:
        return np.inf
    x = as_columns(a.points)
    y = as_columns(b.points)
    centre = np.einsum("n,ni->i", a.weights, x)
    # One product with the columns (1, y - centre) gives each row's mass and first moments.
    monomials = np.ones((len(y), 1 + len(centre)))
    np.subtract(y, centre, out=monomials[:, 1:])
    row_moments = coupling @ monomials
    row_masses = row_moments[:, 0]
    column_masses = np.ones(len(x)) @ coupling
    errors = [row_masses - a.weights, column_masses - b.weights]
    for axis, scale in enumerate(scales):
        drifts = row_moments[:, 1 + axis] - row_masses * (x[:, axis] - centre[axis])
        errors.append(drifts / scale)
    extremes = [(error.max(), error.min()) for error in errors]
    return float(np.abs(extremes).max())
