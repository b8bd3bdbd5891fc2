"""Martingale transport between two measures on a line, as the full linear program.

Maximise ``sum pi_ij c_ij`` over ``pi >= 0`` with marginals p and q and ``sum_j pi_ij (y_j - x_i) =
0``. The dual is the cheapest hedge: ``phi_i + psi_j + delta_i (y_j - x_i) >= c_ij``.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, eye_array, hstack

from sparsemc._base.arrays import EPS, Floats, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._lp import Program
from sparsemc._order.certificates import residuals
from sparsemc._order.line import TOLERANCE

_NEGLIGIBLE = 1e-19  # an atom's share of the mass and of the variance
_PENALTIES = (1e3, 1e5, 1e7, 1e9)
_DEFECT = 1e-10


class Problem(NamedTuple):
    """Distinct increasing atoms in convex order, their `spread`, and the payoff ``(N, M)``."""

    x: Floats
    p: Floats
    y: Floats
    q: Floats
    spread: float
    payoff: Floats


class Solution(NamedTuple):
    plan: Sparse
    phi: Floats
    psi: Floats
    delta: Floats


def maximise(problem: Problem) -> tuple[Solution, float, float]:
    """A plan and a hedge that are rechecked in NumPy; the hedge's cost; and the gap."""
    x, p, y, q, spread, payoff = problem
    solution = _lifted(problem, _solve(problem))
    plan, phi, psi, delta = solution
    missed = residuals(plan, x, p, y, q)
    if not (defect := missed.defect(spread)) <= _DEFECT:
        raise NumericalError(
            f"the optimal coupling failed its recheck, with a defect of {defect:.2g}"
        )
    if not (phi[:, None] + (psi + delta[:, None] * (y - x[:, None])) >= payoff).all():
        raise NumericalError("the hedge failed its recheck: it ends below the payoff")
    cost = float(p @ phi + q @ psi)
    attained = float(plan.multiply(payoff).sum())
    pairs = ((phi, missed.first), (psi, missed.second), (delta, missed.drift))
    doubt = sum(np.abs(dual) @ np.abs(residual) for dual, residual in pairs)
    rounding = 8 * EPS * (p @ np.abs(phi) + q @ np.abs(psi))
    return solution, cost, float(abs(cost - attained) + doubt + rounding)


def _solve(problem: Problem) -> Solution:
    """HiGHS's answer, on prices and payoffs of order one and the atoms that it could notice."""
    x, p, y, q, spread, payoff = problem
    centre = p @ x
    unit = float(q @ np.abs(y - centre)) or 1.0
    i = np.flatnonzero(p * (1 + np.abs(x - centre) / unit) ** 2 > _NEGLIGIBLE)
    j = np.flatnonzero(q * (1 + np.abs(y - centre) / unit) ** 2 > _NEGLIGIBLE)
    # What depends on one date alone is hedged statically, and would only hide the rest.
    costs = payoff[np.ix_(i, j)]
    first, floor = costs @ q[j], 1e-6 * float(p[i] @ np.abs(costs) @ q[j])
    second = p[i] @ (costs - first[:, None])
    costs = costs - first[:, None] - second
    size = max(float(p[i] @ np.abs(costs) @ q[j]), 1e-9 * float(np.abs(costs).max()), floor) or 1.0
    n, m = costs.shape
    rows, columns = np.divmod(np.arange(n * m), m)
    entries = np.column_stack([np.ones((n * m, 2)), (y[j][columns] - x[i][rows]) / unit])
    places = np.column_stack([rows, n + columns, n + m + rows])
    matrix = csc_array(
        (entries.ravel(), places.ravel(), 3 * np.arange(n * m + 1)), shape=(2 * n + m, n * m)
    )
    # Rounding can make the exact program infeasible. So one marginal row, which the others imply,
    # is left out, and the martingale rows may be broken at a price.
    slack = eye_array(2 * n + m, n, k=-(n + m))
    kept = np.delete(np.arange(2 * n + m), n + q[j].argmax())
    program = Program(
        np.append(-costs.ravel() / size, np.zeros(2 * n)),
        hstack([matrix, slack, -slack], format="csc")[kept],
        np.concatenate([p[i], q[j], np.zeros(n)])[kept],
    )
    duals, drift = np.zeros(2 * n + m), np.inf
    for penalty in _PENALTIES:
        program.set_costs(np.arange(n * m, n * m + 2 * n), penalty)
        found, prices = program.solve()
        left = found[n * m :].sum() * unit / spread
        if drift < 8 * TOLERANCE and left > drift / 2:  # the marginals themselves are off by this
            break
        masses, duals[kept], drift = found[: n * m], -size * prices, left
        if drift < 1e-15:
            break
    used = np.flatnonzero(masses)
    plan = coo_array((masses[used], (i[rows[used]], j[columns[used]])), shape=payoff.shape).tocsr()
    phi, psi, delta = np.zeros(len(x)), np.zeros(len(y)), np.zeros(len(x))
    phi[i], psi[j], delta[i] = duals[:n] + first, duals[n : n + m] + second, duals[n + m :] / unit
    return Solution(plan, phi, psi, delta)


def _lifted(problem: Problem, solution: Solution) -> Solution:
    """Raise the hedge until it covers every path, each time at the cheaper of the two atoms."""
    x, p, y, q, _, payoff = problem
    plan, phi, psi, delta = solution
    trading = delta[:, None] * (y - x[:, None])

    def shortfall() -> Floats:
        size = np.abs(payoff) + np.abs(trading) + np.abs(psi) + np.abs(phi)[:, None]
        return np.asarray(payoff - trading - psi - phi[:, None] + 4 * EPS * size)

    psi = psi + shortfall().max(axis=0, where=q <= p[:, None], initial=0)
    phi = phi + shortfall().max(axis=1, initial=0)
    return Solution(plan, phi, psi, delta)
