"""Allowing for measures that came in a narrow dtype, such as float32.

If each weight may be off by a share r and each point by a share s, the expectation of a 1-Lipschitz
function may be off by ``r E|X - mean| + s E|X|``. A violation within that is no evidence against
the order of the laws that were meant.
"""

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import NumericalError
from sparsemc._laws.measure import Measure, input_rounding
from sparsemc._order.measures.line import SortedPair
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.measures.violation import (
    MeasureBounds,
    best_function_and_plan,
    potential_excess,
)

# In units of the dtype's epsilon: a weight is rounded when it is computed, when it is divided by
# the total, and when it is stored, and each costs a half. The fourth half is for that total.
_WEIGHT_ROUNDINGS = 2


def rounding_allowance(a: Measure, b: Measure) -> float:
    """The violation that the dtypes of the two can explain. It is 0 for float64."""
    allowance = 0.0
    for law in a, b:
        point_rounding, weight_rounding = input_rounding(law)
        if point_rounding or weight_rounding:
            points = as_columns(law.points)
            deviation = law.weights @ np.abs(points - law.mean).sum(axis=1)
            size = law.weights @ np.abs(points).sum(axis=1)
            allowance += _WEIGHT_ROUNDINGS * weight_rounding * deviation + point_rounding * size
    return float(allowance)


def is_within_rounding(a: Measure, b: Measure) -> bool:
    """Whether the violation is proved to be within the `rounding_allowance`."""
    allowance = rounding_allowance(a, b)
    if allowance == 0:
        return False
    if a.dimension > 1:  # a plain witness spares the linear program
        witness = SpatialPair(a, b).simple_witness()
        if witness is not None and a.expect(witness) - b.expect(witness) > allowance * a.dimension:
            return False
    return MeasureBounds(a, b).upper().value <= allowance


def is_below(a: Measure, b: Measure) -> bool:
    """The strict verdict, which makes no such allowance."""
    try:
        return (SortedPair if a.dimension == 1 else SpatialPair)(a, b).witness() is None
    except NumericalError:
        return False


def lifted(a: Measure, b: Measure) -> Measure | None:
    """The points of b, with weights that put it above a. The two must be nearly in order.

    The result is None if that fails, as it must if a point of a is outside the hull of b's.
    """
    points = as_columns(b.points)
    weights = _tilted(b.weights[None], points, np.reshape(a.mean, (1, -1)))[0]
    if not weights.min() >= 0:
        return None
    centred = Measure(b.points, weights / weights.sum())
    if is_below(a, centred):
        return centred
    weights = _raise_potential(a, centred) if a.dimension == 1 else _balance_plan(a, centred)
    result = Measure(b.points, weights / weights.sum())
    return result if is_below(a, result) else None


def _tilted(masses: Floats, points: Floats, means: Floats) -> Floats:
    """Multiply each row of masses by the affine function that gives it its mean."""
    totals = masses.sum(axis=1, keepdims=True)
    shares = masses / np.where(totals > 0, totals, 1)
    centres = shares @ points
    offsets = points - centres[:, None]
    covariances = np.einsum("nm,nmi,nmj->nij", shares, offsets, offsets)
    slopes = np.einsum("nij,nj->ni", np.linalg.pinv(covariances), means - centres)
    return np.asarray(masses * (1 + np.einsum("nmi,ni->nm", offsets, slopes)))


def _raise_potential(a: Measure, b: Measure) -> Floats:
    """The weights whose potential ``E|X - x|`` is the greater of the two at each atom of b.

    Between those atoms it is linear, and so above a's, which is convex. A mass is half the jump in
    the potential's slope.
    """
    has_mass = b.weights > 0
    atoms, labels = np.unique(b.points.ravel()[has_mass], return_inverse=True)
    rise = np.maximum(np.interp(atoms, *potential_excess(a, b)), 0)
    rise[[0, -1]] = 0
    changes = np.diff(np.diff(rise) / np.diff(atoms), prepend=0, append=0) / 2
    factors = 1 + changes / np.bincount(labels, b.weights[has_mass])
    weights = b.weights.copy()
    weights[has_mass] *= np.maximum(factors, 0)[labels]
    return weights


def _balance_plan(a: Measure, b: Measure) -> Floats:
    """The second marginal of the best plan, once each of its rows is tilted to have no drift."""
    solution = best_function_and_plan(a, b)
    if solution is None:
        return b.weights
    plan = _tilted(solution[1].toarray(), b.points, a.points)
    return np.asarray(np.maximum(plan, 0).sum(axis=0))
