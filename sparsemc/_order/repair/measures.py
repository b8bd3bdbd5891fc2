"""The public repairs, which move measures into convex order, after Alfonsi, Corbetta and Jourdain.

The formulas are in `line` and `projection`. This module checks the input, merges repeated atoms,
and rechecks the order of each result.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._laws.measure import Measure, distinct_atoms
from sparsemc._order.measures.certificates import coupling_defect, max_defect
from sparsemc._order.measures.compare import decide, pair_of
from sparsemc._order.measures.line import SortedPair, spreads
from sparsemc._order.measures.quantiles import sum_by_label
from sparsemc._order.repair import line as line_repair
from sparsemc._order.repair import projection
from sparsemc._order.verdict import check_measures


class RepairedMeasure(Measure):
    """A `Measure` that was moved into convex order, as the repair functions return it.

    Attributes
    ----------
    distance : float
        How far it moved: the quadratic Wasserstein distance from the original.
    gap : float
        For a projection in several dimensions, which is solved numerically: no measure that is in
        order is nearer than ``distance - gap``. Otherwise 0.
    """

    def __init__(
        self, points: ArrayLike, weights: ArrayLike, distance: float = 0.0, gap: float = 0.0
    ) -> None:
        super().__init__(points, weights)
        self.distance = float(distance)
        self.gap = float(gap)

    def __repr__(self) -> str:
        return (
            f"RepairedMeasure({len(self)} points, dimension {self.dimension}, "
            f"moved by {self.distance:.6g})"
        )


def project_convex_order(mu: Measure, nu: Measure) -> RepairedMeasure:
    """The measure below `nu` in convex order that is nearest to `mu`, in the W2 distance.

    It has the weights of `mu`, and point i is where ``mu.points[i]`` went. If `mu` is below `nu`
    already, nothing moves. On a line the formula is direct, in O(N log N). In more dimensions it is
    a quadratic program with a variable for each pair of atoms, solved by an interior point method.
    The order of the result, and its duality gap, are rechecked.

    Examples
    --------
    >>> moved = sm.project_convex_order(sm.Measure([-3, 0, 3]), sm.Measure([-1, 1]))
    >>> moved.points.round(12), round(moved.distance, 4)
    (array([-1.,  0.,  1.]), 1.633)
    """
    check_measures({"mu": mu, "nu": nu})
    if _is_below(mu, nu):
        return RepairedMeasure(mu.points, mu.weights)
    has_mass = mu.weights > 0
    x, labels = np.unique(as_columns(mu.points)[has_mass], axis=0, return_inverse=True)
    labels = labels.ravel()
    p = sum_by_label(labels, mu.weights[has_mass], len(x))
    y, q = distinct_atoms(nu)
    if mu.dimension == 1:
        moved = line_repair.project(x[:, 0], p, y[:, 0], q)[:, None]
        least_distance = math.inf  # the formula is exact, so the gap below is 0
    else:
        moved, coupling, least_distance = projection.project(x, p, y, q)
        _recheck_coupling(coupling, Measure(moved, p), Measure(y, q))
    _recheck_order(Measure(moved, p), Measure(y, q))

    points = as_columns(mu.points).copy()
    points[has_mass] = moved[labels]
    weighted_moves = np.sqrt(p)[:, None] * np.abs(moved - x)
    distance = float(np.hypot.reduce(weighted_moves, axis=None))  # hypot cannot overflow
    gap = max(distance - least_distance, 0.0)
    return RepairedMeasure(points.reshape(mu.points.shape), mu.weights, distance, gap)


def convex_supremum(mu: Measure, nu: Measure) -> RepairedMeasure:
    """The least measure above both, on a line. Its `distance` is from `mu`.

    If the means differ, it has the mean of `nu` and is above `nu`. It is then the supremum in the
    increasing convex order if the mean of `mu` is the lower, and in the decreasing one otherwise.

    Examples
    --------
    >>> top = sm.convex_supremum(sm.Measure([-1, 1]), sm.Measure([-3, 0, 3], [0.1, 0.8, 0.1]))
    >>> top.points.round(12), top.weights.round(12)
    (array([-3. , -0.5,  0.5,  3. ]), array([0.1, 0.4, 0.4, 0.1]))
    """
    _check_on_a_line(mu, nu)
    if _is_below(nu, mu):
        return RepairedMeasure(mu.points, mu.weights)
    supremum = _lattice_bound(line_repair.supremum, mu, nu, mirrored=bool(mu.mean > nu.mean))
    _recheck_order(nu, supremum)
    return supremum


def convex_infimum(mu: Measure, nu: Measure) -> RepairedMeasure:
    """The greatest measure below both, on a line. Its `distance` is from `mu`.

    If the means differ, it has the mean of `nu` and is below `nu`. It is then the infimum in the
    increasing convex order if the mean of `mu` is the higher, and in the decreasing one otherwise.

    Examples
    --------
    >>> low = sm.convex_infimum(sm.Measure([-1, 1]), sm.Measure([-3, 0, 3], [0.1, 0.8, 0.1]))
    >>> low.points, low.weights.round(12)
    (array([-1.,  0.,  1.]), array([0.3, 0.4, 0.3]))
    """
    _check_on_a_line(mu, nu)
    if _is_below(mu, nu):
        return RepairedMeasure(mu.points, mu.weights)
    infimum = _lattice_bound(line_repair.infimum, mu, nu, mirrored=bool(mu.mean < nu.mean))
    _recheck_order(infimum, nu)
    return infimum


def repair_convex_order(
    measures: Sequence[Measure], *, method: str = "projection"
) -> list[RepairedMeasure]:
    """Measures that increase in convex order, in place of some that should and do not.

    Parameters
    ----------
    measures : sequence of Measure
    method : {"projection", "backward", "forward"}
        "projection" keeps the last, and projects each other one below its repaired successor, in
        any dimension. On a line, "backward" takes the infimum with the successor instead, and
        "forward" keeps the first and takes the supremum with the predecessor. All the results have
        the mean of the measure that is kept.

    Examples
    --------
    >>> quoted = [sm.Measure([90, 110]), sm.Measure([95, 105]), sm.Measure([80, 120])]
    >>> [round(m.distance, 9) for m in sm.repair_convex_order(quoted, method="forward")]
    [0.0, 5.0, 0.0]
    """
    repairs = {
        "projection": project_convex_order,
        "backward": convex_infimum,
        "forward": convex_supremum,
    }
    repair = repairs[checks.choice(method, "method", list(repairs))]
    given = checks.sequence(measures, "measures")
    if not given:
        raise InputError("measures must be a list of at least one Measure")
    check_measures({f"measures[{k}]": measure for k, measure in enumerate(given)})
    if method != "projection" and given[0].dimension > 1:
        raise InputError(f"the {method} repair is for measures on a line; use method='projection'")
    direction = 1 if method == "forward" else -1
    kept, *others = given[::direction]
    repaired = [RepairedMeasure(kept.points, kept.weights)]
    for measure in others:
        repaired.append(repair(measure, repaired[-1]))
    return repaired[::direction]


def _is_below(a: Measure, b: Measure) -> bool:
    pair = pair_of(a, b)
    if isinstance(pair, SortedPair):
        return pair.witness() is None
    try:
        return bool(decide(a, b, pair).holds)
    except NumericalError:  # it is too near the boundary to tell, so the repair will hardly move it
        return False


def _recheck_coupling(coupling: Floats, below: Measure, above: Measure) -> None:
    defect = coupling_defect(csr_array(coupling), below, above, spreads(below, above))
    if not defect <= max_defect(below, above):
        raise NumericalError(f"the projection failed its recheck, with a defect of {defect:.2g}")


def _recheck_order(below: Measure, above: Measure) -> None:
    """On a line this is the whole test. In more dimensions it is only the cheap part."""
    pair = pair_of(below, above)
    witness = pair.witness() if isinstance(pair, SortedPair) else pair.simple_witness()
    if witness is not None:
        raise NumericalError(f"the repair failed its recheck, on the function {witness!r}")


def _lattice_bound(
    formula: Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]],
    mu: Measure,
    nu: Measure,
    mirrored: bool,
) -> RepairedMeasure:
    """A supremum or infimum in the increasing convex order, or if `mirrored` the decreasing one."""
    sign = -1 if mirrored else 1
    x, p = _sorted_atoms(mu, sign)
    y, q = _sorted_atoms(nu, sign)
    points, weights = formula(x, p, y, q)
    points, weights = distinct_atoms(Measure(points, weights / weights.sum()))
    distance = line_repair.wasserstein_distance(x, p, points[:, 0], weights)
    points = sign * points[::sign] + 0.0  # adding 0.0 turns -0.0 into 0.0
    return RepairedMeasure(points.reshape(-1, *mu.points.shape[1:]), weights[::sign], distance)


def _sorted_atoms(measure: Measure, sign: int) -> tuple[Floats, Floats]:
    """The increasing, distinct atoms of ``sign * X``, and their masses."""
    points, weights = distinct_atoms(measure)
    return sign * points[::sign, 0], weights[::sign]


def _check_on_a_line(mu: Measure, nu: Measure) -> None:
    check_measures({"mu": mu, "nu": nu})
    if mu.dimension != 1:
        raise InputError(
            f"mu and nu have dimension {mu.dimension}, and a supremum or an infimum exists only "
            "for measures on a line; use project_convex_order"
        )
