"""The laws in convex order that come nearest to the quotes, by one sparse linear program.

Let X = S / forward take its values at the nodes ``0 = x[0] < ... < x[n] = top``. Each expiry has

    p[j] = P(X = x[j]),    u[j] = P(X > x[j]),    c[j] = E max(X - x[j], 0),

its masses, tail masses and call prices, with ``u[n] = c[n] = 0``. They are linked by

    p[0] + u[0] = 1,    u[j - 1] - u[j] = p[j],    c[j] - c[j + 1] = (x[j + 1] - x[j]) u[j],

which never divide by a gap between nodes, since that may be tiny. The mean is ``c[0] = 1``, and
by parity a put is worth ``c[j] - (1 - x[j])``. The laws increase in convex order if c rises from
each expiry to the next, and by Strassen's theorem they are then the marginals of a martingale.

The program minimises the total, in today's money, by which prices fall below bids or rise above
asks. Every strike is a node, so no law with mass between the nodes does better. A related program
is in Cohen, Reisinger and Wang, "Detecting and repairing arbitrage in traded option prices",
Applied Mathematical Finance 27 (2020).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._market.slices import Slice
from sparsemc._numerics.lp import Program

_NEGLIGIBLE_QUANTITY = 1e-12  # a smaller dual value is rounding error, and not a trade


class FittedLaws(NamedTuple):
    masses: Floats  # (expiries, nodes)
    quantities: list[Floats]  # the dual solution: of each quote, in [-1, 1], bought if positive


class _QuoteLimits(NamedTuple):
    """One inequality ``sign * c[expiry, node] >= limit`` for each bid, and then for each ask."""

    quote: Ints  # its index among the quotes of all expiries
    expiry: Ints
    node: Ints
    sign: Floats  # 1 for a bid and -1 for an ask
    limit: Floats
    weight: Floats  # the cost of missing it by 1: today's money, scaled to at most 1


def fit_laws(slices: Sequence[Slice], grid: Floats, nodes: Sequence[Ints]) -> FittedLaws:
    """Solve the program. `nodes` has, for each slice, the index in `grid` of each quote."""
    expiry_count = len(slices)
    law_matrix, law_rhs = _law_equations(grid)
    block_size = law_matrix.shape[1]
    law_size = expiry_count * block_size
    # The column of c[j] at each expiry, for j < n. They are the last n of that expiry's block.
    law_columns = np.arange(law_size).reshape(expiry_count, block_size)
    call_columns = law_columns[:, -(len(grid) - 1) :]

    calendar = _calendar_spreads(call_columns, law_size)
    limits = _quote_limits(slices, grid, nodes)
    quoted_calls = _select(call_columns[limits.expiry, limits.node], law_size)
    signed_prices = sparse.diags_array(limits.sign) @ quoted_calls

    # All variables are non-negative. After the laws come the slack of each calendar spread, the
    # slack of each limit, and the amount by which each limit is missed.
    calendar_count = calendar.shape[0]
    limit_count = len(limits.limit)
    per_limit = sparse.eye_array(limit_count)
    matrix = sparse.block_array(
        [
            [sparse.block_diag([law_matrix] * expiry_count), None, None, None],
            [calendar, -sparse.eye_array(calendar_count), None, None],
            [signed_prices, None, -per_limit, per_limit],
        ],
        format="csc",
    )
    rhs = np.concatenate([np.tile(law_rhs, expiry_count), np.zeros(calendar_count), limits.limit])
    cost = np.append(np.zeros(matrix.shape[1] - limit_count), limits.weight)
    solution, duals = Program(cost, matrix, rhs).solve()

    masses = solution[:law_size].reshape(expiry_count, block_size)[:, : len(grid)]
    limit_duals = duals[len(rhs) - limit_count :]
    return FittedLaws(masses, _traded_quantities(slices, limits, limit_duals))


def _law_equations(grid: Floats) -> tuple[Sparse, Floats]:
    """Return the equations of one expiry, on the columns p[0], p[1:], u[:-1] and c[:-1]."""
    n = len(grid) - 1
    first = sparse.eye_array(1, n)
    difference = sparse.eye_array(n) - sparse.eye_array(n, k=1)
    gaps = sparse.diags_array(np.diff(grid))
    matrix = sparse.block_array(
        [
            [np.ones((1, 1)), None, first, None],  # the total mass is 1
            [None, -sparse.eye_array(n), difference, None],  # masses from tail masses
            [None, None, -gaps, difference],  # tail masses from call prices
            [None, None, None, first],  # the mean is 1
        ]
    )
    rhs = np.zeros(matrix.shape[0])
    rhs[[0, -1]] = 1
    return matrix, rhs


def _calendar_spreads(call_columns: Ints, size: int) -> Sparse:
    """Return each call less the same call one expiry before. At node 0, all calls are 1."""
    later = _select(call_columns[1:, 1:].ravel(), size)
    earlier = _select(call_columns[:-1, 1:].ravel(), size)
    return later - earlier


def _quote_limits(slices: Sequence[Slice], grid: Floats, nodes: Sequence[Ints]) -> _QuoteLimits:
    """Express every bid and ask as a limit on a call on X."""
    expiry = np.repeat(np.arange(len(slices)), [len(quotes) for quotes in slices])
    node = np.concatenate(nodes)
    is_call = np.concatenate([quotes.is_call for quotes in slices])
    expiry_units = np.array([quotes.discount * quotes.forward for quotes in slices])
    unit = expiry_units[expiry]  # today's money for one unit of X
    parity_shift = np.where(is_call, 0, 1 - grid[node])
    bid = np.concatenate([quotes.bid for quotes in slices]) / unit
    ask = np.concatenate([quotes.ask for quotes in slices]) / unit

    with_bid = np.flatnonzero(bid > 0)
    with_ask = np.flatnonzero(np.isfinite(ask))
    quote = np.append(with_bid, with_ask)
    sign = np.repeat([1.0, -1.0], [len(with_bid), len(with_ask)])
    price = np.append(bid[with_bid], ask[with_ask])
    return _QuoteLimits(
        quote=quote,
        expiry=expiry[quote],
        node=node[quote],
        sign=sign,
        limit=sign * (price + parity_shift[quote]),
        weight=unit[quote] / expiry_units.max(),
    )


def _traded_quantities(
    slices: Sequence[Slice], limits: _QuoteLimits, duals: Floats
) -> list[Floats]:
    """Read the duals as trades: an option is sold at a binding bid, or bought at a binding ask."""
    amounts = (duals / limits.weight).clip(0, 1)
    amounts[amounts <= _NEGLIGIBLE_QUANTITY] = 0
    ends = np.cumsum([len(quotes) for quotes in slices])
    quantities = np.bincount(limits.quote, -limits.sign * amounts, ends[-1])
    return np.split(quantities.astype(float), ends[:-1])


def _select(columns: Ints, size: int) -> Sparse:
    """Return the matrix that picks these entries from a vector of length `size`."""
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), size))
