"""Weak martingale transport: ``min sum_i p_i C(x_i, K_i)`` over martingale kernels K from mu to nu.

cvxpy finds the kernel. It is then judged as any other: tangents of the convex C lie below it, so
the linear problem with a mixture of them for its payoff gives a lower bound, with a hedge.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, Sparse, as_columns
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._laws.measure import Measure
from sparsemc._transport.bounds import mot_bound
from sparsemc._transport.dates import checked_dates, require_ordered
from sparsemc._transport.hedge import Hedge, grid_nodes
from sparsemc._transport.solvers.solve import DEFECT

MAX_ENTRIES = 100_000
_ROUNDS = 12
_GAP = 1e-7  # of the cost's size
_ACCURACY = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


@dataclass(frozen=True, eq=False, repr=False)
class WeakBound:
    """The least cost of a weak transport problem. ``float(bound)`` is its value.

    Attributes
    ----------
    value : float
        The cost of the hedge, so a valid lower bound.
    gap : float
        The coupling costs at most this much more.
    coupling : scipy.sparse.csr_array
        Indexed like the marginals' points.
    hedge : Hedge
        From each x, its expectation under any law on nu's points is at most that law's cost.
    """

    value: float
    gap: float
    coupling: Sparse
    hedge: Hedge

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"WeakBound({self.value:.10g}, gap {self.gap:.1e})"


def weak_mot_bound(mu: Measure, nu: Measure, cost: Function) -> WeakBound:
    """The least ``E cost(X_0, law of X_1 given X_0)`` over martingales with these marginals.

    Parameters
    ----------
    mu, nu : Measure
    cost : callable
        ``cost(x, y, kernel)`` gets the distinct points of mu and nu that have mass, and a cvxpy
        variable ``(len(x), len(y))`` whose rows are the conditional laws. It returns a convex
        cvxpy expression with one entry a row, which depends on that row alone.

    Examples
    --------
    The mean square of the conditional variance is least when that is the same everywhere:

    >>> import cvxpy as cp
    >>> mu, nu = sm.Measure([-1, 1]), sm.Measure([-3, -1, 1, 3])
    >>> round(sm.weak_mot_bound(mu, nu, lambda x, y, k: cp.square(k @ y**2 - x**2)).value, 5)
    16.0
    """
    if not (isinstance(mu, Measure) and isinstance(nu, Measure)):
        raise InputError("mu and nu must be Measures")
    checks.arguments(checks.function(cost, "cost"), 3, "x, y and the kernel")
    dates = checked_dates([mu, nu])
    require_ordered(dates)
    factors = [date.factors[0] for date in dates]
    kept = [np.flatnonzero(factor.masses) for factor in factors]  # type: ignore[arg-type]
    laws = [
        Measure(f.points[at].reshape(-1, *dates[0].shape), f.masses[at])  # type: ignore[index]
        for f, at in zip(factors, kept, strict=True)
    ]
    problem = _Weak(laws[0], laws[1], cost)
    kernel, attained = problem.solve()
    best = problem.bound(kernel, attained)
    rows, columns = (f.shares[:, at] for f, at in zip(factors, kept, strict=True))
    coupling = (rows @ csr_array(problem.p[:, None] * kernel) @ columns.T).tocsr()
    return WeakBound(best.cost, abs(attained - best.cost), coupling, best)


class _Weak:
    def __init__(self, mu: Measure, nu: Measure, cost: Function) -> None:
        import cvxpy  # slow to import

        if len(mu) * len(nu) > MAX_ENTRIES:
            raise InputError(
                f"a kernel of {len(mu):,} by {len(nu):,} points is past the limit of "
                f"{MAX_ENTRIES:,} entries; quantize the marginals"
            )
        self._cp, self._laws, self.p, self._q = cvxpy, [mu, nu], mu.weights, nu.weights
        self._kernel = kernel = cvxpy.Variable((len(mu), len(nu)))
        self._costs = costs = cost(mu.points.copy(), nu.points.copy(), kernel)
        if not isinstance(costs, cvxpy.Expression) or costs.shape != (len(mu),):
            raise InputError(f"cost must return a cvxpy expression of shape ({len(mu)},)")
        if not costs.is_convex() or [v.id for v in costs.variables()] != [kernel.id]:
            raise InputError("cost must be convex by cvxpy's rules, in the kernel and nothing else")
        moves = as_columns(nu.points).T[:, None] - as_columns(mu.points).T[:, :, None]
        unit = np.einsum("i,aij,j->a", self.p, np.abs(moves), self._q) + 1e-300
        self._local = np.concatenate([np.ones_like(moves[:1]), moves / unit[:, None, None]])
        self._rules = [kernel >= 0, self.p @ kernel == self._q]
        for a, part in enumerate(self._local):
            self._rules.append(cvxpy.sum(cvxpy.multiply(part, kernel), axis=1) == float(a == 0))
        self._size = float(self.p @ np.abs(self._at(np.tile(self._q, (len(mu), 1))))) or 1.0
        self._size = self._size if np.isfinite(self._size) else 1.0

    def solve(self) -> tuple[Floats, float]:
        """A kernel that is feasible to rounding error, and its cost."""
        self._minimise(self.p @ self._costs / self._size, [])
        kernel = self._polished(self._kernel.value.clip(min=0))
        costs, rng = self._at(kernel), np.random.default_rng(0)
        for others in rng.random((4, len(kernel))) < 0.5:
            mixed = self._at(
                np.where(others[:, None], rng.dirichlet(np.ones(len(self._q))), kernel)
            )
            if not np.allclose(mixed[~others], costs[~others], 1e-9, 1e-12 * self._size):
                raise InputError("each entry of the cost must depend on its own row of the kernel")
        return kernel, float(self.p @ costs)

    def bound(self, kernel: Floats, attained: float) -> Hedge:
        """Kelley's method beside the optimum: where the cost has kinks, one tangent is too few."""
        cp, tangents = self._cp, [self._tangent(kernel)]
        best = self._linear(tangents[0])
        for _ in range(_ROUNDS):
            if attained - best.cost <= _GAP * max(abs(attained), 1e-3 * self._size):
                break
            heights = cp.Variable(len(kernel))
            cuts = [
                heights >= cp.sum(cp.multiply(t / self._size, self._kernel), 1) for t in tangents
            ]
            self._minimise(self.p @ heights, cuts)
            shares = np.array([cut.dual_value for cut in cuts]).clip(min=1e-300)
            towards = self._kernel.value.clip(min=0) - kernel
            found = self._linear(np.einsum("ci,cij->ij", shares / shares.sum(axis=0), tangents))
            best = found if found.cost > best.cost else best
            tangents.append(self._tangent(kernel + 1e-4 * towards))
        return best

    def _minimise(self, objective: Any, rules: list[Any]) -> None:
        problem = self._cp.Problem(self._cp.Minimize(objective), self._rules + rules)
        with warnings.catch_warnings(action="ignore"):  # of inaccuracy, which the gap measures
            for options in (_ACCURACY, {}):
                try:
                    problem.solve(solver="CLARABEL", **options)
                except self._cp.SolverError:
                    continue
                if self._kernel.value is not None:
                    return
        raise NumericalError(f"Clarabel did not solve the weak problem: {problem.status}")

    def _at(self, kernel: Floats) -> Floats:
        self._kernel.value = kernel
        with np.errstate(all="ignore"):
            return np.asarray(self._costs.value, dtype=float)

    def _tangent(self, kernel: Floats) -> Floats:
        """A table whose row i has, under any law, a mean that is at most that law's cost."""
        inside = kernel + 1e-13  # off the edge, where a slope may be infinite
        costs = self._at(inside)
        slopes = self._cp.sum(self._costs).grad[self._kernel]
        if slopes is None:
            raise NumericalError("cvxpy has no slope of the cost at the optimum, to prove it with")
        slopes = csr_array(np.atleast_2d(slopes) if np.isscalar(slopes) else slopes).toarray()
        slopes = slopes.reshape(kernel.shape, order="F")
        return np.asarray(slopes + (costs - (slopes * inside).sum(axis=1))[:, None])

    def _linear(self, table: Floats) -> Hedge:
        first, second = checked_dates(self._laws)

        def payoff(x: Floats, y: Floats) -> Any:
            return table[grid_nodes(first, x, 0), grid_nodes(second, y, 1)]

        hedge: Hedge = mot_bound(self._laws, payoff, "lower").hedge
        return hedge

    def _polished(self, kernel: Floats) -> Floats:
        """Newton's steps on the constraints, each entry moving in proportion to its size."""
        local, p = self._local, self.p
        for _ in range(8):
            rows = np.eye(len(local))[0] - np.einsum("aij,ij->ia", local, kernel)
            columns = self._q - p @ kernel
            defect = max(np.abs(rows * p[:, None]).max(), np.abs(columns).max())
            if defect < 1e-15:
                break
            inverse = np.linalg.pinv(np.einsum("aij,ij,bij->iab", local, kernel, local), 1e-13)
            reach = np.einsum("iab,bij->iaj", inverse, local * kernel)
            dense = np.diag(p @ kernel) - np.einsum(
                "aij,iak->jk", local * kernel * p[:, None], reach
            )
            v = np.linalg.lstsq(dense, columns - np.einsum("i,ia,iaj->j", p, rows, reach), 1e-13)[0]
            u = np.einsum("iab,ib->ia", inverse, rows) - reach @ v
            kernel = kernel * (1 + v + np.einsum("ia,aij->ij", u, local)).clip(min=0)
        if not defect <= DEFECT:
            raise NumericalError(f"the coupling failed its recheck, with a defect of {defect:.2g}")
        return kernel
