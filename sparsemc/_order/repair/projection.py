"""The W2 projection of (x, p) on the laws below (y, q), in several dimensions.

It is the quadratic program

    minimise    sum_i p_i |x_i - sum_j K_ij y_j|^2    over the stochastic matrices K with p K = q.

The projection puts the mass p_i at the mean of row i, so the kernel K itself shows that it is below
(y, q). `interior` solves the program. Its answer is then made exactly feasible, and its distance
from the optimum is bounded by duality.

Source: Alfonsi, Corbetta and Jourdain, "Sampling of probability measures in the convex order by
Wasserstein projection" (2020).
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.errors import NumericalError
from sparsemc._base.memory import require_memory
from sparsemc._order.measures.normal_equations import solver_cost
from sparsemc._order.measures.plans import round_to_marginals
from sparsemc._order.repair.interior import solve_projection

# These constants are empirical. After changing one, run tests/order/test_order_repair.py.
_MAX_GAP = 1e-5  # in the squared distance, relative to the larger second moment
# The solver hardly resolves the dual prices of light targets. Each of these shares of the heaviest
# mass is tried as the least that is trusted, and the best bound is kept.
_TRUST_THRESHOLDS = (0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)


class ProjectedAtoms(NamedTuple):
    """Where each x goes, a martingale coupling of that with y, and a bound on the optimum."""

    points: Floats
    coupling: Floats
    least_distance: float


def project(x: Floats, p: Floats, y: Floats, q: Floats) -> ProjectedAtoms:
    """Solve the program for points ``(N, d)`` and ``(M, d)`` with positive masses."""
    task = f"projecting {len(x):,} atoms below {len(y):,}"
    require_memory(solver_cost(len(x), len(y), x.shape[1]).bytes, task, "quantize them first")
    # The means differ by a translation, which is orthogonal to the rest of the move.
    translation = q @ y - p @ x
    centred_x = x - p @ x
    centred_y = y - q @ y
    unit = _common_scale(centred_x, p, centred_y, q)

    plan, prices = solve_projection(centred_x / unit, p, centred_y / unit, q)
    coupling = round_to_marginals(plan, p, q)
    kernel = coupling / coupling.sum(axis=1, keepdims=True)

    # The objective is convex, so its tangent at the answer is below it. The least value of that
    # tangent is a transport problem, which the solver's prices bound from below.
    moved = kernel @ centred_y
    moves = (moved - centred_x) / unit
    objective = float(p @ (moves**2).sum(axis=1))
    gradient = 2 * moves @ (centred_y / unit).T
    least_cost = max(
        _transport_bound(gradient, p, q, prices, trusted=q >= threshold * q.max())
        for threshold in _TRUST_THRESHOLDS
    )
    cost_at_answer = 2 * p @ (moves * moved / unit).sum(axis=1)
    lower_bound = max(float(objective + least_cost - cost_at_answer), 0.0)
    gap = objective - lower_bound
    if not gap <= _MAX_GAP:
        raise NumericalError(
            f"the projection failed its recheck, with a duality gap of {gap:.2g}; "
            "drop atoms that are very light and very far out"
        )

    points = kernel @ y
    points += q @ y - p @ points  # this corrects the last digits of the mean
    least_distance = math.hypot(unit * math.sqrt(lower_bound), *translation)
    return ProjectedAtoms(points, coupling, least_distance)


def _common_scale(x: Floats, p: Floats, y: Floats, q: Floats) -> float:
    """The larger root mean square of two centred laws, found without overflow."""
    extent = float(max(np.abs(x).max(), np.abs(y).max())) or 1.0
    second_moment_x = p @ ((x / extent) ** 2).sum(axis=1)
    second_moment_y = q @ ((y / extent) ** 2).sum(axis=1)
    return extent * (math.sqrt(max(second_moment_x, second_moment_y)) or 1)


def _transport_bound(costs: Floats, p: Floats, q: Floats, prices: Floats, trusted: Bools) -> float:
    """A lower bound on the cost of every coupling, from two c-transforms of the trusted prices."""
    row_potentials = (costs + prices)[:, trusted].min(axis=1)
    column_potentials = (costs - row_potentials[:, None]).min(axis=0)
    return float(p @ row_potentials + q @ column_potentials)
