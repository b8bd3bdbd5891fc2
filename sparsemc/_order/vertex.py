"""The elastic program by HiGHS, for pairs on the boundary where the interior point method stalls.

It starts from the entries that the best plan so far favours, and prices the others.
"""

import numpy as np
from scipy.sparse import coo_array

from sparsemc._base.arrays import Bools, Floats
from sparsemc._lp import Program
from sparsemc._order.elastic import Elastic
from sparsemc._order.quantiles import quantile_pieces

_MOST_ROUNDS = 40
_WHOLE = 4000  # entries of a program that is not worth restricting


def column_generation(problem: Elastic) -> None:
    """Offer the problem the optima of ever larger parts of it, until it is settled."""
    (n, d), m = problem.x.shape, len(problem.y)
    used = np.full((n, m), n * m <= _WHOLE)
    used[quantile_pieces(problem.p, problem.q)[:2]] = True  # so that there is a coupling
    if problem.plan.size:
        used |= _largest(problem.plan, 2 * d + 4)
    for _ in range(_MOST_ROUNDS):
        plan, dual = _solve(problem, used)
        rows, v = dual[:-m].reshape(n, 1 + d), dual[-m:]
        problem.offer_plan(plan)
        problem.offer_dual(rows[:, 1:], v)
        gains = np.where(used, 0.0, problem.prices(rows[:, 0], rows[:, 1:], v))
        fresh = _largest(gains, d + 1) & (gains > 1e-13)
        if problem.settled or not fresh.any():
            break
        used |= fresh


def _largest(table: Floats, count: int) -> Bools:
    """The `count` largest entries of each row, and of each column."""
    chosen = np.zeros(table.shape, np.bool_)
    for axis in (0, 1):
        kept = min(count, table.shape[axis])
        places = np.argpartition(-table, kept - 1, axis).take(range(kept), axis)
        np.put_along_axis(chosen, places, True, axis)
    return chosen


def _solve(problem: Elastic, used: Bools) -> tuple[Floats, Floats]:
    (n, d), m = problem.x.shape, len(problem.y)
    i, j = np.nonzero(used)
    own = np.arange(n * (1 + d)).reshape(n, 1 + d)
    entries = np.column_stack([np.ones(len(i)), problem.y[j] - problem.x[i], np.ones(len(i))])
    rows = [np.column_stack([own[i], own.size + j]).ravel(), np.tile(own[:, 1:].ravel(), 2)]
    columns = [np.repeat(np.arange(len(i)), 2 + d), len(i) + np.arange(2 * n * d)]
    values = np.concatenate([entries.ravel(), np.repeat([1.0, -1.0], n * d)])
    matrix = coo_array((values, (np.concatenate(rows), np.concatenate(columns))))
    wanted = np.append(np.column_stack([problem.p, np.zeros((n, d))]), problem.q)
    cost = np.append(np.zeros(len(i)), np.ones(2 * n * d))
    solution, dual = Program(cost, matrix, wanted).solve()
    plan = np.zeros((n, m))
    plan[i, j] = solution[: len(i)]
    return plan, dual
