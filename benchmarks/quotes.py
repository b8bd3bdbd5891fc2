"""Bounds from two full expiries of quotes, beside the full linear program on the strike grid.

    python benchmarks/quotes.py [FILE EXPIRY EXPIRY]

Without a file the quotes are synthetic: 1,252 of them, from a mixture of two lognormal laws. The
full program is stopped once it has taken 15 times as long as our two sides.
"""

import resource
import sys

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr
from timing import seconds
from transport import run_highs

import sparsemc as sm

PATIENCE = 15


def payoff(first, second):
    return np.maximum(second - first, 0)


def synthetic(expiries=(0.1, 0.35)):
    rows, strikes = [], np.append(np.arange(1000, 3300, 100), 3300 + 7.5 * np.arange(290))
    for years in expiries:
        forward = 4508 - 80 * years
        calls = 0
        for share, vol, shift in (0.8, 0.13, 1.02), (0.2, 0.35, 0.92):
            deviation, mean = vol * years**0.5, forward * (1 + (shift - 1) * years**0.5)
            d = np.log(mean / strikes) / deviation + deviation / 2
            calls = calls + share * (mean * ndtr(d) - strikes * ndtr(d - deviation))
        for kind, mid in ("C", calls), ("P", calls - forward + strikes):
            half = 0.05 + 0.01 * np.abs(mid) ** 0.8
            quoted = {"strike": strikes, "bid": (mid - half).clip(min=0), "ask": mid + half}
            rows.append(pd.DataFrame(quoted).assign(type=kind, years=years, forward=forward))
    return sm.read_quotes(pd.concat(rows).assign(discount=1.0))


def full_program(arbitrage, sign, limit):
    """A column for each pair of nodes, and for each node's mass; a row for each quote."""
    x, (first, second) = arbitrage.grid, arbitrage.slices
    n, eye = len(x), sparse.eye_array(len(x))
    i, j = np.divmod(np.arange(n * n), n)
    sums = [
        sparse.coo_array((w, (at, np.arange(n * n))))
        for at, w in ((i, 0 * i + 1.0), (j, 0 * j + 1.0), (i, x[j] - x[i]))
    ]
    pays, low, high = [], [np.zeros(3 * n), [1, 1]], [np.zeros(3 * n), [1, 1]]
    for one in first, second:
        gains = np.where(one.is_call, 1, -1)[:, None] * (x - one.strike[:, None] / one.forward)
        pays.append(gains.clip(min=0))
        low.append(one.bid / (one.discount * one.forward))
        high.append(one.ask / (one.discount * one.forward))
    matrix = sparse.block_array(
        [
            [sums[0], -eye, None],
            [sums[1], None, -eye],
            [sums[2], None, None],
            [None, np.vstack([np.ones(n), x]), None],
            [None, pays[0], None],
            [None, None, pays[1]],
        ]
    )
    cost = second.discount * payoff(first.forward * x[i], second.forward * x[j]) / second.forward
    cost = np.append(sign * cost, np.zeros(2 * n))
    took, value = run_highs(cost, matrix, np.concatenate(low), np.concatenate(high), limit)
    return took, value and sign * value * second.forward


if __name__ == "__main__":
    quotes = sm.read_quotes(sys.argv[1]) if sys.argv[1:] else synthetic()
    expiries, found = sys.argv[2:] or quotes.expiries, []
    ours = min(
        seconds(lambda: found.append(sm.quote_bounds(quotes, payoff, expiries))) for _ in "12"
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    count, nodes = sum(map(len, found[0].arbitrage.slices)), len(found[0].arbitrage.grid)
    print(f"{count:,} quotes, {nodes} nodes: {ours:.1f} s, {peak:.0f} MB (under 1,000)")
    print(found[0].lower, found[0].upper, flush=True)
    total, finished = 0.0, True
    for sign in 1, -1:
        if total < PATIENCE * ours:
            took, value = full_program(found[0].arbitrage, sign, PATIENCE * ours - total)
            total, finished = total + took, value is not None and sign < 0
            print(f"  full program, {'lower' if sign > 0 else 'upper'}: {value} after {took:.0f} s")
    print(f"{'' if finished else 'more than '}{total / ours:.1f} times faster (at least 10)")
