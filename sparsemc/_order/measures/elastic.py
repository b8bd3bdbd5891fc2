"""Strassen's linear program with elastic martingale rows, and what its solutions prove.

The sources are n points x_i with masses p_i, and the targets are m points y_j with masses q_j, in
dimension d. A plan pi is a coupling of p and q. "Elastic" means that a row may drift, at a cost:

    minimise    sum_i |sum_j pi_ij (y_j - x_i)|_1    over the plans pi.

The dual has a level u_i and a slope beta_i in [-1, 1]^d for each source, and a price v_j for each
target, with ``u_i + beta_i . (y_j - x_i) + v_j <= 0``. The maximum of the affine functions
``u_i + beta_i . (z - x_i)`` is convex in z. The optimum is the largest margin by which a convex
function with such slopes separates the two measures, so it is 0 exactly when they are in order.

Source: Strassen, "The existence of probability measures with given marginals" (1965).
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats

# These constants are empirical. After changing one, run benchmarks/order.py.
_CLEAR_MARGIN = 1e-5  # a margin that is not worth improving
_NEAR_OPTIMUM = 10  # nor is one that is within this factor of the upper bound on the optimum
_MAX_SOURCES_PER_TARGET = 4  # beyond this, the n by n table of pieces at sources costs too much


class ElasticProgram:
    """The program, with the best plan and the best separating function that were offered to it.

    `error` is the cost of `plan`, with a charge for missing its marginals. `margin` is the amount
    by which the function with these `levels` and `slopes` separates. Both are recomputed here, so
    they enclose the optimum whatever the solver did. An optimum below `tolerance` counts as 0.
    """

    def __init__(self, x: Floats, p: Floats, y: Floats, q: Floats, tolerance: float) -> None:
        self.x = x
        self.p = p
        self.y = y
        self.q = q
        self.tolerance = tolerance
        self._homogeneous_y = _homogeneous(y)
        self.plan = np.empty((0, 0))
        self.error = math.inf
        self.levels = np.empty(0)
        self.slopes = np.empty((0, 0))
        self.margin = -math.inf

    def row_sums(self, plan: Floats) -> Floats:
        """The mass and the drift of each row, with shape ``(n, 1 + d)``."""
        sums: Floats = plan @ self._homogeneous_y
        sums[:, 1:] -= sums[:, :1] * self.x
        return sums

    def intercepts(self, levels: Floats, slopes: Floats) -> Floats:
        """The value of each source's affine function at the origin."""
        return np.asarray(levels - (slopes * self.x).sum(axis=1))

    def dual_constraints(self, levels: Floats, slopes: Floats, prices: Floats) -> Floats:
        """``u_i + beta_i . (y_j - x_i) + v_j``, with shape ``(n, m)``."""
        by_source = np.column_stack([self.intercepts(levels, slopes), slopes, np.ones(len(levels))])
        by_target = np.column_stack([self._homogeneous_y, prices])
        return np.asarray(by_source @ by_target.T)

    def offer_plan(self, plan: Floats) -> None:
        """Keep a copy of a non-negative plan if it is the best so far."""
        sums = self.row_sums(plan)
        error = np.abs(sums[:, 1:]).sum()
        error += _misplacement_cost(self.x, sums[:, 0] - self.p)
        error += _misplacement_cost(self.y, plan.sum(axis=0) - self.q)
        if error < self.error:
            self.plan = plan.copy()
            self.error = float(error)

    def offer_dual(self, slopes: Floats, prices: Floats) -> None:
        """Keep the convex function that these give, if it is the best so far.

        They need not be feasible: each piece gets the highest level that the prices allow.
        """
        slopes = slopes.clip(-1, 1)
        levels = -self.dual_constraints(np.zeros(len(slopes)), slopes, prices).max(axis=1)
        levels -= levels[self.p.argmax()]  # a constant changes no margin, and would cost digits
        pieces = np.column_stack([self.intercepts(levels, slopes), slopes])
        if len(self.x) <= _MAX_SOURCES_PER_TARGET * len(self.y):
            at_sources = (_homogeneous(self.x) @ pieces.T).max(axis=1)
        else:
            at_sources = levels  # each source's own piece is a lower bound on the maximum
        at_targets = (self._homogeneous_y @ pieces.T).max(axis=1)
        margin = float(self.p @ at_sources - self.q @ at_targets)
        if margin > self.margin:
            self.levels = levels
            self.slopes = slopes
            self.margin = margin

    @property
    def refuted(self) -> bool:
        """Whether the best function shows that the measures are not in order."""
        return self.margin > self.tolerance

    @property
    def settled(self) -> bool:
        """Whether there is a verdict, with evidence that is not worth improving."""
        if self.refuted:
            return self.margin > min(_CLEAR_MARGIN, self.error / _NEAR_OPTIMUM)
        return self.error <= 2 * self.tolerance


def _homogeneous(points: Floats) -> Floats:
    """The points with a leading coordinate of 1, which makes affine functions linear."""
    return np.column_stack([np.ones(len(points)), points])


def _misplacement_cost(points: Floats, mass_errors: Floats) -> float:
    """The mass and the first moment that are at stake in the errors of a marginal."""
    return float(np.abs(mass_errors) @ (1 + np.abs(points).sum(axis=1)))
