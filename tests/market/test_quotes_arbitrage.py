"""Arbitrage among quotes: closed forms, a slow twin over whole paths, and both certificates."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import sparsemc as sm

FOLDER = Path(__file__).parents[2] / "docs" / "examples" / "quotes"


def quotes_of(*rows):
    names = ["years", "forward", "discount", "type", "strike", "bid", "ask"]
    return sm.read_quotes(pd.DataFrame(rows, columns=names))


def random_quotes(seed, count):
    rng, rows = np.random.default_rng(seed), []
    scale = 10.0 ** rng.integers(-2, 5)
    for t in range(count):
        forward, discount = scale * rng.uniform(0.9, 1.1), rng.uniform(0.8, 1)
        for k in rng.uniform(0.6, 1.5, 3):
            sign = rng.choice([1, -1])
            mid = discount * forward * (max(sign * (1 - k), 0) + rng.uniform(0.01, 0.15))
            bid, ask = np.where(rng.random(2) < 0.9, [0.97 * mid, 1.03 * mid], [0, np.nan])
            rows.append((t + 1, forward, discount, "C" if sign > 0 else "P", k * forward, bid, ask))
    return quotes_of(*rows)


def payoffs(one, x):
    gain = one.forward * x - one.strike[:, None]
    return one.discount * np.maximum(np.where(one.is_call[:, None], gain, -gain), 0)


def least_widening(slices, grid):
    """One variable for each path, and a martingale row for each history."""
    nodes = np.array(list(itertools.product(range(len(grid)), repeat=len(slices))))
    paths = grid[nodes]
    equal = [np.ones(len(paths)), paths[:, 0] - 1]
    for t in range(1, len(slices)):
        for history in np.unique(nodes[:, :t], axis=0):
            equal.append((nodes[:, :t] == history).all(axis=1) * (paths[:, t] - paths[:, t - 1]))
    unit = slices[0].forward
    prices = np.vstack([payoffs(one, paths[:, t]) for t, one in enumerate(slices)]) / unit
    limits = np.concatenate([-one.bid for one in slices] + [one.ask for one in slices]) / unit
    size = len(limits)
    return (
        unit
        * linprog(
            np.append(np.zeros(len(paths)), np.ones(size)),
            A_ub=np.hstack([np.vstack([-prices, prices]), -np.eye(size)]),
            b_ub=np.minimum(limits, 1e3),
            A_eq=np.hstack([equal, np.zeros((len(equal), size))]),
            b_eq=np.eye(len(equal))[0],
        ).fun
    )


def assert_fits(slices, laws):
    for one, law in zip(slices, laws, strict=True):
        prices = payoffs(one, law.points) @ law.weights
        assert law.mean == pytest.approx(1, abs=1e-13)
        assert np.maximum(one.bid - prices, prices - one.ask).max() < 1e-12 * one.forward
    assert all(sm.convex_order(a, b).holds for a, b in itertools.pairwise(laws))


@pytest.mark.parametrize(
    ("rows", "total"),
    [
        ([(1, 100, 0.9, "C", 80, 15, 17)], 1),  # below its intrinsic value
        ([(1, 100, 0.9, "P", 50, 46, 47)], 46 - 0.9 * 50 * 2 / 3),  # at most, in the range
        ([(1, 100, 1, "C", 100, 6, 7), (1, 100, 1, "P", 100, 4, 5.5)], 0.5),  # parity
        ([(1, 100, 1, "C", 100, 6, 7), (1, 100, 1, "C", 110, 8, 9)], 8 - 7 * 190 / 200),
        ([(1, 100, 1, "C", 100, 6, 7), (2, 200, 0.5, "C", 200, 4, 5)], 1),  # a calendar spread
        ([(1, 100, 1, "C", 100, 6, 7), (2, 200, 0.5, "C", 200, 5, 6)], 0),
    ],
)
def test_closed_forms(rows, total):
    found = quotes_of(*rows).arbitrage()
    assert found.total == pytest.approx(total, abs=1e-10)
    assert bool(found) == (total > 0)


@pytest.mark.parametrize("seed", range(18))
def test_the_widening_is_least_and_both_proofs_hold(seed):
    quotes = random_quotes(seed, 1 + seed % 3)
    found, slices = quotes.arbitrage(), quotes.slices()
    unit = slices[0].forward
    assert found.total == pytest.approx(least_widening(slices, found.grid), abs=1e-7 * unit)
    assert_fits(found.slices, found.marginals)
    if found:
        rng = np.random.default_rng(seed)
        x = rng.choice(np.append(found.grid, rng.uniform(0, found.top, 10)), (len(slices), 5000))
        paid = found.portfolio(*(one.forward * row for one, row in zip(slices, x, strict=True)))
        cost = sum(leg.quantity * leg.price for leg in found.portfolio.legs)
        assert paid.min() - cost > found.total - 1e-9 * unit


def test_a_clean_chain_has_marginals_that_fit():
    quotes = sm.read_quotes(FOLDER / "synthetic_cboe.csv")
    assert not quotes.arbitrage(strict=True)
    assert_fits(quotes.slices(), quotes.marginals())
    with pytest.raises(sm.InputError, match="every strike"):
        quotes.arbitrage(top=1.2)


def test_the_stale_quote_is_named(caplog):
    quotes = sm.read_quotes(FOLDER / "synthetic_yahoo.csv")
    assert not quotes.arbitrage(["2030-03-15", "2030-12-20"])
    worst = quotes.arbitrage("2030-06-21").widenings[0]
    assert (worst.label, worst.side, worst.line) == ("SPX300621C00850000", "bid", 34)
    quotes.marginals()
    assert "SPX300621C00850000" in caplog.text
    with pytest.raises(sm.ArbitrageError, match="sell 1 of SPX300621C00850000") as raised:
        quotes.marginals(strict=True)
    copy = pickle.loads(pickle.dumps(raised.value))  # noqa: S301
    assert copy.arbitrage.portfolio.profit == pytest.approx(copy.arbitrage.total)


def test_many_stale_quotes_over_many_expiries():
    rng, rows = np.random.default_rng(0), []
    for t in range(1, 9):
        forward = 100 * 1.01**t
        for strike in np.linspace(60, 150, 60):
            mid = (np.hypot(forward - strike, 6 * t**0.5) + forward - strike) / 2
            mid *= rng.choice([1, 0.8, 1.2], p=[0.8, 0.1, 0.1])
            rows.append((t / 4, forward, 1, "C", strike, 0.99 * mid, 1.01 * mid))
    arbitrage = quotes_of(*rows).arbitrage()
    assert len(arbitrage.widenings) > 50
    assert arbitrage.portfolio.profit == pytest.approx(arbitrage.total, rel=1e-10)
    assert_fits(arbitrage.slices, arbitrage.marginals)
