"""The law nearest to a given one that meets an expiry's quotes exactly, by a linear program.

On the nodes x[0] < ... < x[n], the unknowns are

    u[j] = P(X > x[j]),    g[j] = the rise of the call at x[j] since the expiry before,

and the amounts by which each mass is raised or lowered. They are linked by

    u[j - 1] - u[j] = the mass at j,
    g[j] - g[j + 1] = (x[j + 1] - x[j]) (u[j] - the earlier u[j]),

with g = 0 at both ends. That g is not negative is the convex order. A change of mass costs more
for each unit as it grows, which spreads the changes out, as a quadratic cost would. A linear
program is used since the widened quotes may leave no room at all, and the simplex method still
meets them to rounding error.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._market.calibration.generator import time_values
from sparsemc._numerics.lp import Program

# All are empirical. A tier is a share of the given mass, and the cost of each unit within it.
_TIERS = ((0.03, 1e-3), (0.12, 3e-3), (0.35, 1e-2), (0.5, 3e-2))  # the shares sum to 1
_COST_BEYOND_TIERS = 0.1
_MARGIN_COST = 1e2  # of each unit of price within the margin of a limit
_MISS_COST = 1e6  # of each unit beyond it
_LEAST_TIERED_MASS = 1e-11  # a smaller mass is within HiGHS's tolerance, and is taken as 0


class Limits(NamedTuple):
    """Inequalities ``sign * time value(strike) >= sign * value``, best met with a `margin`."""

    strike: Floats
    sign: Floats
    value: Floats
    margin: Floats

    def misses(self, grid: Floats, masses: Floats) -> Floats:
        values = np.interp(self.strike, grid, time_values(grid, masses))
        return np.asarray(self.sign * (self.value - values))


def project(grid: Floats, earlier: Floats, wanted: Floats, limits: Limits) -> Floats:
    """Return masses near `wanted` that are above `earlier` in convex order and meet the limits.

    If none on this grid meets them, the limits are missed by as little as can be.
    """
    cells = len(grid) - 1
    gaps = np.diff(grid)
    wanted = np.where(wanted < _LEAST_TIERED_MASS, 0, wanted)
    changes, change_costs, change_bounds = _changes_of_mass(wanted)
    difference = sparse.eye_array(cells + 1, cells, k=-1) - sparse.eye_array(cells + 1, cells)
    signed_rises = sparse.diags_array(limits.sign) @ _interpolation(grid, limits.strike)[:, 1:-1]
    count = len(limits.strike)
    each = sparse.eye_array(count)
    # The columns are u, the inner g, the changes of mass, and each limit's slack, margin and miss.
    matrix = sparse.block_array(
        [
            [difference, None, -changes, None, None, None],
            [-sparse.diags_array(gaps), -difference.T.tocsc()[:, 1:-1], None, None, None, None],
            [None, signed_rises, None, -each, each, each],
        ],
        format="csc",
    )
    mass_rows = wanted.copy()
    mass_rows[0] -= 1  # since u is 1 below the first node
    earlier_tails = np.cumsum(earlier[:0:-1])[::-1]
    limit_rows = limits.misses(grid, earlier) + limits.margin
    rhs = np.concatenate([mass_rows, -gaps * earlier_tails, limit_rows])

    free = 2 * cells - 1
    limit_costs = np.repeat([0, _MARGIN_COST, _MISS_COST], count)
    unbounded = np.full(count, np.inf)
    cost = np.concatenate([np.zeros(free), change_costs, limit_costs])
    upper = np.concatenate(
        [np.full(free, np.inf), change_bounds, unbounded, limits.margin, unbounded]
    )
    solution, _ = Program(cost, matrix, rhs, upper).solve()
    masses = wanted + changes @ solution[free : free + len(change_costs)]
    return np.asarray(np.maximum(masses, 0))  # the tiers sum to 1 only to rounding error


def _changes_of_mass(masses: Floats) -> tuple[Sparse, Floats, Floats]:
    """Return a column for each way to change a mass, with the columns' costs and upper bounds."""
    identity = sparse.eye_array(len(masses), format="csc")
    positive = np.flatnonzero(masses)
    columns = [identity]
    costs = [np.full(len(masses), _COST_BEYOND_TIERS)]
    bounds = [np.full(len(masses), np.inf)]
    for share, cost in _TIERS:
        for sign in (1, -1):
            columns.append(sign * identity[:, positive])
            costs.append(np.full(len(positive), cost))
            bounds.append(share * masses[positive])
    return sparse.hstack(columns, format="csc"), np.concatenate(costs), np.concatenate(bounds)


def _interpolation(grid: Floats, points: Floats) -> Sparse:
    """Return the matrix that interpolates linearly from the nodes to the points."""
    points = points.clip(grid[0], grid[-1])
    cell = np.searchsorted(grid[1:-1], points, side="right")
    share = (points - grid[cell]) / np.diff(grid)[cell]
    rows = np.tile(np.arange(len(points)), 2)
    entries = (np.append(1 - share, share), (rows, np.append(cell, cell + 1)))
    return sparse.csc_array(entries, shape=(len(points), len(grid)))
