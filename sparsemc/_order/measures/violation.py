"""Bounds on the violation of convex order between two measures.

On a line, a convex 1-Lipschitz function is a constant plus a mixture of straddles ``|x - strike|``,
so the best straddle gives the violation exactly. In more dimensions the program of `elastic` gives
a function and a coupling. It measures drifts axis by axis, so in dimension d its two bounds can
differ by a factor of up to d, and are seldom further apart than ``sqrt(d)``.
"""

from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import EPS, Floats, Sparse, as_columns
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.elastic import ElasticProgram
from sparsemc._order.measures.interior import solve_elastic
from sparsemc._order.measures.line import TOLERANCE, spreads
from sparsemc._order.measures.normal_equations import solver_cost
from sparsemc._order.measures.plans import round_to_marginals
from sparsemc._order.violation import LowerBound, UpperBound, Violation
from sparsemc._order.witnesses import MaxAffine, MeasureWitness, Straddle, to_max_affine

# The relative error that is allowed for a sum of many terms. It is empirical: the tests compare
# the bounds with the exact program.
SUM_ROUNDING = 64 * EPS
_MAX_OPERATIONS = 3e10  # in a step of the interior point method: 2,000 atoms each in the plane
_OPTIMALITY = 0.99  # the program is solved until its two bounds are in this ratio


class MeasureBounds:
    """The two bounds, given the verdict's witness or coupling. A point is `dates` states."""

    def __init__(
        self,
        a: Measure,
        b: Measure,
        witness: MeasureWitness | None = None,
        coupling: Sparse | None = None,
        dates: int = 1,
    ) -> None:
        self._a = a
        self._b = b
        self._witness = witness
        self._coupling = coupling
        self._dates = dates

    def violation(self) -> Violation[MeasureWitness]:
        return Violation(self.lower, self.upper)

    def lower(self) -> LowerBound:
        a = self._a
        b = self._b
        candidates: list[MeasureWitness] = [*_axis_straddles(a, b)]
        if a.dimension > 1 and self._coupling is None:
            functions = [self._witness, self._solution and self._solution[0]]
            for function in filter(None, functions):
                general = to_max_affine(function, a.dimension)
                candidates.append(general.with_unit_slope(self._dates))
        excesses = [proved_excess(a, b, candidate) for candidate in candidates]
        best = candidates[int(np.argmax(excesses))]
        return LowerBound(max(excesses), best, partial(proved_excess, witness=best))

    def upper(self) -> UpperBound:
        if self._a.dimension == 1:
            return UpperBound(line_violation(self._a, self._b), line_violation)
        coupling = self._coupling
        if coupling is None and self._solution is not None:
            coupling = self._solution[1]
        recompute = partial(coupling_cost, coupling=coupling, dates=self._dates)
        return UpperBound(recompute(self._a, self._b), recompute, coupling=coupling)

    @cached_property
    def _solution(self) -> tuple[MaxAffine, Sparse] | None:
        return best_function_and_plan(self._a, self._b)


def potential_excess(a: Measure, b: Measure, axis: int = 0) -> tuple[Floats, Floats]:
    """The increasing atoms of both along an axis, and ``E|A - strike| - E|B - strike|`` at each.

    A straddle is twice an option out of the money, which keeps its digits, plus or less a forward.
    """
    values = np.append(as_columns(a.points)[:, axis], as_columns(b.points)[:, axis])
    ascending = values.argsort()
    strikes = values[ascending]
    # Extended precision, where there is any, keeps a million equal masses from drifting.
    masses = np.append(a.weights, -b.weights)[ascending].astype(np.longdouble)
    widths = np.diff(strikes)
    puts = np.append(0, np.cumsum(widths * masses.cumsum()[:-1]))
    calls = np.append(np.cumsum(widths[::-1] * masses[::-1].cumsum()[:-1])[::-1], 0)
    centre = np.abs(masses) @ strikes / 2
    shift = masses @ (strikes - centre)
    excess = np.where(strikes < centre, 2 * puts + shift, 2 * calls - shift)
    return strikes, excess.astype(float)


def line_violation(a: Measure, b: Measure) -> float:
    """The violation on a line, with an allowance for rounding."""
    _, excess = potential_excess(a, b)
    return max(float(excess.max()), 0.0) + _rounding(a, b)


def proved_excess(a: Measure, b: Measure, witness: MeasureWitness) -> float:
    """The witness's excess less its rounding, or 0 if that is more."""
    values_a = witness(a.points)
    values_b = witness(b.points)
    excess = (a.weights * values_a).sum() - (b.weights * values_b).sum()
    size = a.weights @ np.abs(values_a) + b.weights @ np.abs(values_b)
    return max(float(excess - SUM_ROUNDING * size) - _rounding(a, b), 0.0)


def coupling_cost(a: Measure, b: Measure, coupling: Sparse | None, dates: int) -> float:
    """The mean distance from A to ``E[B | A]``. With no coupling, the two are independent.

    Mass by which the coupling misses a marginal is charged its distance from a's mean, at which a
    function can be taken to vanish.
    """
    x = a.points - a.mean
    y = b.points - a.mean
    if coupling is None:
        return float(a.weights @ _lengths(b.weights @ y - x, dates)) + _rounding(a, b)
    if coupling.shape != (len(a), len(b)) or not coupling.data.min(initial=0) >= 0:
        return np.inf
    row_masses = coupling.sum(axis=1)
    cost = _lengths(coupling @ y - row_masses[:, None] * x, dates).sum()
    cost += np.abs(row_masses - a.weights) @ _lengths(x, dates)
    cost += np.abs(coupling.sum(axis=0) - b.weights) @ _lengths(y, dates)
    return float(cost) + _rounding(a, b)


def best_function_and_plan(a: Measure, b: Measure) -> tuple[MaxAffine, Sparse] | None:
    """Solve the elastic program with one unit for all axes, unless it is too large."""
    rows = np.flatnonzero(a.weights > 0)
    columns = np.flatnonzero(b.weights > 0)
    cost = solver_cost(len(rows), len(columns), a.dimension)
    if cost.operations > _MAX_OPERATIONS:
        return None
    try:
        require_memory(cost.bytes, "bounding the violation", "quantize first")
    except InputError:
        return None
    unit = float(spreads(a, b).max())
    x = (a.points[rows] - a.mean) / unit
    y = (b.points[columns] - a.mean) / unit
    program = _ProgramToOptimality(x, a.weights[rows], y, b.weights[columns], TOLERANCE)
    solve_elastic(program)
    if not (program.plan.size and program.levels.size):
        return None

    intercepts = program.intercepts(program.levels, program.slopes)
    _, highest = MaxAffine(program.slopes, intercepts, 0 * x[0]).highest(x)
    needed = np.unique(highest)
    levels = unit * (intercepts[needed] - intercepts[needed].max())
    plan = np.zeros((len(a), len(b)))
    plan[np.ix_(rows, columns)] = round_to_marginals(program.plan, program.p, program.q)
    return MaxAffine(program.slopes[needed], levels, a.mean), csr_array(plan)


class _ProgramToOptimality(ElasticProgram):
    """The elastic program, which goes on after the verdict is known."""

    @property
    def settled(self) -> bool:
        return self.error <= 2 * self.tolerance or self.margin >= _OPTIMALITY * self.error


def _axis_straddles(a: Measure, b: Measure) -> list[Straddle]:
    """The best straddle on each coordinate."""
    straddles = []
    for axis in range(a.dimension):
        strikes, excess = potential_excess(a, b, axis)
        last_best = len(excess) - 1 - int(excess[::-1].argmax())
        straddles.append(Straddle(float(strikes[last_best]), axis if a.points.ndim == 2 else None))
    return straddles


def _lengths(paths: Floats, dates: int) -> Floats:
    """The greatest Euclidean length of a state along each path. `hypot` cannot overflow."""
    states = np.abs(paths).reshape(len(paths), dates, -1)
    return np.asarray(np.hypot.reduce(states, axis=2).max(axis=1))


def _rounding(a: Measure, b: Measure) -> float:
    sizes = [law.weights @ np.abs(as_columns(law.points)).max(axis=1) for law in (a, b)]
    return SUM_ROUNDING * float(max(sizes))
