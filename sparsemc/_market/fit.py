"""The laws in convex order that come nearest to the quotes.

On nodes ``0 = x[0] < ... < x[n] = top`` of ``S / forward``, each expiry has masses p, tail masses
``u[j] = P(X > x[j])`` and call prices c, linked without dividing by a gap, which may be tiny:

    u[j - 1] - u[j] = p[j],    c[j] - c[j + 1] = (x[j + 1] - x[j]) u[j],    u[-1] = c[0] = 1.

Call prices rise from each expiry to the next, and a put is ``c - 1 + x``. The program minimises
the total, in today's money, by which prices fall below bids or rise above asks. Every strike is a
node, so no law between the nodes does better.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.slices import Slice
from sparsemc._numerics.lp import Program


class Fit(NamedTuple):
    masses: Floats  # (expiries, nodes)
    quantities: list[Floats]  # the dual: of each quote, in [-1, 1], bought if positive


def fit_laws(slices: Sequence[Slice], grid: Floats, nodes: Sequence[Ints]) -> Fit:
    """`nodes` has the place in `grid` of each quote."""
    count, n = len(slices), len(grid) - 1
    units = np.array([one.discount * one.forward for one in slices])
    step = sparse.eye_array(n) - sparse.eye_array(n, k=1)
    # The columns of an expiry are p[0], p[1:], u[:-1] and c[:-1], since u and c end at 0.
    first = sparse.eye_array(1, n)
    law = sparse.block_array(
        [
            [np.ones((1, 1)), None, first, None],
            [None, -sparse.eye_array(n), step, None],
            [None, None, -sparse.diags_array(np.diff(grid)), step],
            [None, None, None, first],
        ]
    )
    size = 3 * n + 1
    start = np.zeros(2 * n + 2)
    start[[0, -1]] = 1
    calls = size * np.arange(count)[:, None] + 2 * n + 1 + np.arange(n)
    calendar = _pick(calls[1:, 1:].ravel(), count * size) - _pick(
        calls[:-1, 1:].ravel(), count * size
    )

    date = np.repeat(np.arange(count), [len(one) for one in slices])
    node = np.concatenate(nodes)
    shift = np.where(np.concatenate([one.is_call for one in slices]), 0, 1 - grid[node])
    bid = np.concatenate([one.bid for one in slices]) / units[date]
    ask = np.concatenate([one.ask for one in slices]) / units[date]
    bids, asks = np.flatnonzero(bid > 0), np.flatnonzero(np.isfinite(ask))
    quote = np.append(bids, asks)
    sign = np.repeat([1.0, -1.0], [len(bids), len(asks)])
    limits = sign * (np.append(bid[bids], ask[asks]) + shift[quote])
    prices = sparse.diags_array(sign) @ _pick(calls[date[quote], node[quote]], count * size)

    each, later = sparse.eye_array(len(quote)), sparse.eye_array(calendar.shape[0])
    matrix = sparse.block_array(
        [
            [sparse.block_diag([law] * count), None, None, None],
            [calendar, -later, None, None],
            [prices, None, -each, each],
        ],
        format="csc",
    )
    rhs = np.concatenate([np.tile(start, count), np.zeros(calendar.shape[0]), limits])
    weights = units[date[quote]] / units.max()
    cost = np.append(np.zeros(matrix.shape[1] - len(quote)), weights)
    x, duals = Program(cost, matrix, rhs).solve()

    amounts = (duals[len(rhs) - len(quote) :] / weights).clip(0, 1)
    quantities = np.bincount(quote, -sign * amounts * (amounts > 1e-12), len(date))
    return Fit(
        x[: count * size].reshape(count, size)[:, : n + 1],
        np.split(quantities, np.cumsum([len(one) for one in slices])[:-1]),
    )


def _pick(columns: Ints, size: int) -> Sparse:
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), size))
