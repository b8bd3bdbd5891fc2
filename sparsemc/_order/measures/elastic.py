"""Strassen's linear program with elastic martingale rows, and what its solutions prove.

    min sum_i |sum_j pi_ij (y_j - x_i)|_1    over the couplings pi of p and q.

Its dual has a level u_i and a slope beta_i in [-1, 1]^d for each source, and a price v_j for each
target, with ``u_i + beta_i . (y_j - x_i) + v_j <= 0``. The optimum is the largest margin by which a
convex function with such slopes separates the two measures.
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats

_CLEAR = 1e-5  # a margin that is not worth improving


class Elastic:
    """The program, with the best plan and the best separating function that were offered.

    `error` and `margin` are recomputed from them, and enclose the optimum.
    """

    def __init__(self, x: Floats, p: Floats, y: Floats, q: Floats, tolerance: float) -> None:
        self.x, self.p, self.y, self.q, self.tolerance = x, p, y, q, tolerance
        self.lifted = np.column_stack([np.ones(len(y)), y])
        self.plan, self.error = np.empty((0, 0)), math.inf
        self.levels, self.slopes, self.margin = np.empty(0), np.empty((0, 0)), -math.inf

    def row_sums(self, plan: Floats) -> Floats:
        """``(N, 1 + d)``: the mass and the drift of each row."""
        sums: Floats = plan @ self.lifted
        sums[:, 1:] -= sums[:, :1] * self.x
        return sums

    def prices(self, levels: Floats, slopes: Floats, v: Floats) -> Floats:
        """``u_i + beta_i . (y_j - x_i) + v_j``."""
        rows = np.column_stack(
            [levels - (slopes * self.x).sum(axis=1), slopes, np.ones(len(levels))]
        )
        return np.asarray(rows @ np.column_stack([self.lifted, v]).T)

    def offer_plan(self, plan: Floats) -> None:
        sums = self.row_sums(plan)
        error = np.abs(sums[:, 1:]).sum()
        for points, missed in ((self.x, sums[:, 0] - self.p), (self.y, plan.sum(axis=0) - self.q)):
            error += np.abs(missed) @ (1 + np.abs(points).sum(axis=1))
        if error < self.error:
            self.plan, self.error = plan.copy(), float(error)

    def offer_dual(self, slopes: Floats, v: Floats) -> None:
        """Any slopes and prices will do: each piece is raised until it touches ``-v``."""
        slopes = slopes.clip(-1, 1)
        levels = -self.prices(np.zeros(len(slopes)), slopes, v).max(axis=1)
        levels -= levels[self.p.argmax()]
        pieces = np.column_stack([levels - (slopes * self.x).sum(axis=1), slopes])
        worth = levels
        if len(self.x) <= 4 * len(self.y):  # or else each source's own piece stands for the maximum
            worth = (np.column_stack([np.ones(len(worth)), self.x]) @ pieces.T).max(axis=1)
        margin = float(self.p @ worth - self.q @ (self.lifted @ pieces.T).max(axis=1))
        if margin > self.margin:
            self.levels, self.slopes, self.margin = levels, slopes, margin

    @property
    def refuted(self) -> bool:
        return self.margin > self.tolerance

    @property
    def settled(self) -> bool:
        if self.refuted:
            return self.margin > min(_CLEAR, self.error / 10)
        return self.error <= 2 * self.tolerance
