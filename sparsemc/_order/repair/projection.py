"""The W2 projection below a measure in several dimensions, as a quadratic program.

    min sum_i p_i |x_i - sum_j K_ij y_j|^2    over the stochastic matrices K with p K = q.

The projection puts p_i on the mean of row i, so K itself shows that it is below (y, q).
"""

import math
import warnings

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats
from sparsemc._base.errors import NumericalError
from sparsemc._base.memory import require_memory

_BYTES_AN_ENTRY = 3000
_ACCURACY = 1e-11
_LIGHT = (0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
_MOST_GAP = 1e-5  # in the squared distance, relative to the larger variance


def projected(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Floats, Floats, float]:
    """Where each x goes, the coupling of that with y, and a lower bound on the distance."""
    what = f"projecting {len(x):,} atoms below {len(y):,}"
    require_memory(_BYTES_AN_ENTRY * float(len(x)) * len(y), what, "quantize them first")
    # The means differ by a translation, which is orthogonal to the rest of the move.
    shift, targets = q @ y - p @ x, y
    x, y = x - p @ x, y - q @ y
    unit = float(max(np.abs(x).max(), np.abs(y).max())) or 1.0
    unit *= (
        math.sqrt(max(p @ ((x / unit) ** 2).sum(axis=1), q @ ((y / unit) ** 2).sum(axis=1))) or 1
    )
    kernel, prices = _solve(x / unit, p, y / unit, q)
    plan = _coupling(p[:, None] * np.maximum(kernel, 0), p, q)
    kernel = plan / plan.sum(axis=1, keepdims=True)
    moved = kernel @ y
    moves = (moved - x) / unit
    reached = float(p @ (moves**2).sum(axis=1))
    # The tangent at the answer, minimised over all couplings by way of the solver's prices.
    costs = 2 * moves @ (y / unit).T
    least = max(_least_cost(costs, p, q, prices, q >= light * q.max()) for light in _LIGHT)
    bound = max(float(reached + least - 2 * p @ (moves * moved / unit).sum(axis=1)), 0.0)
    if not reached - bound <= _MOST_GAP:
        raise NumericalError(
            f"the projection failed its recheck, with a duality gap of {reached - bound:.2g}; "
            "drop atoms that are very light and very far out"
        )
    images = kernel @ targets
    images += q @ targets - p @ images  # mends the last digits of the mean
    return images, plan, math.hypot(unit * math.sqrt(bound), *shift)


def _least_cost(costs: Floats, p: Floats, q: Floats, prices: Floats, trusted: Bools) -> float:
    """A lower bound over all couplings. The solver hardly resolves the prices of light targets."""
    rows = (costs + prices)[:, trusted].min(axis=1)
    return float(p @ rows + q @ (costs - rows[:, None]).min(axis=0))


def _solve(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Floats, Floats]:
    """K, and the dual prices of the targets."""
    import cvxpy  # slow to import, and few runs need it

    n = len(x)
    # Each entry is a share of the most that it can hold, so that light atoms are resolved too.
    shares, moves = cvxpy.Variable((n, len(y)), nonneg=True), cvxpy.Variable(x.shape)
    most = np.minimum(p[:, None], q)
    kernel = cvxpy.multiply(most / p[:, None], shares)
    marginal = cvxpy.sum(cvxpy.multiply(most / q, shares), axis=0) == 1
    constraints = [cvxpy.sum(kernel, axis=1) == 1, marginal, kernel @ y - moves == x]
    objective = cvxpy.sum_squares(cvxpy.multiply(np.sqrt(n * p)[:, None], moves))
    accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], _ACCURACY)
    try:
        with warnings.catch_warnings(action="ignore"):  # "inaccurate" is for the recheck to judge
            cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(cvxpy.CLARABEL, **accuracy)
    except cvxpy.SolverError as error:
        raise NumericalError(f"Clarabel did not solve the projection: {error}") from None
    if kernel.value is None or not np.isfinite(kernel.value).all():
        raise NumericalError("Clarabel did not solve the projection")
    return kernel.value, marginal.dual_value / (n * q)


def _coupling(plan: Floats, p: Floats, q: Floats) -> Floats:
    """A nearby plan with these very marginals (Altschuler, Weed and Rigollet's rounding)."""
    plan = plan * (p / np.maximum(plan.sum(axis=1), p))[:, None]
    plan *= q / np.maximum(plan.sum(axis=0), q)
    rows, columns = np.maximum(p - plan.sum(axis=1), 0), np.maximum(q - plan.sum(axis=0), 0)
    rows += 8 * EPS * p  # what rounding leaves over goes to the heavy rows
    return np.asarray(plan + np.outer(rows / rows.sum(), columns))
