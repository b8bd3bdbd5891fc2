"""Bounds from quotes: against a plain program on a grid, a model's price, and the trades alone."""

import csv
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from quoted_market import (
    DISCOUNTS,
    FORWARDS,
    QUOTES,
    STRIKES,
    YEARS,
    awkward_paths,
    frame,
    model_paths,
)
from scipy.optimize import linprog

import sparsemc as sm
from sparsemc._cli.main import main

P = sm.payoffs
SAMPLES = Path(__file__).parents[2] / "docs" / "examples" / "quotes"


def certified(payoff, count=2, formula=None, **terms):
    formula, found = formula or payoff, sm.quote_bounds(QUOTES, payoff, YEARS[:count], **terms)
    for sign, bound in (-1, found.lower), (1, found.upper):
        hedge, path = bound.hedge, awkward_paths(bound.hedge)
        assert (sign * (hedge(*path) - formula(*path))).min() >= -1e-8 * 100
        traded = sum(option.quantity * option.quoted for option in hedge.options)
        assert hedge.cash + traded == pytest.approx(bound.value, abs=1e-9)
        assert float(bound) == hedge.cost == hedge.quoted_cost
    price = DISCOUNTS[count - 1] * formula(*model_paths(count)).mean()
    assert found.lower.value - 0.05 < price < found.upper.value + 0.05
    return found


def grid_program(sign, *payoffs):
    """The plain program, with a column for each pair of nodes and each payoff.

    The payoffs are paid at the second expiry. The holder chooses one of them at the first.
    """
    x = np.unique([0, 3, *np.linspace(0.7, 1.35, 66), *np.outer(STRIKES, 1 / FORWARDS[:2]).ravel()])
    y = np.unique([*x, *(x * FORWARDS[0] / FORWARDS[1])])
    choices = np.arange(len(payoffs))
    choice, a, b = (part.ravel() for part in np.meshgrid(choices, x, y, indexing="ij"))
    drifts = [(a == x[:, None]) * (choice == c) * (b - a) for c in choices]
    equal = np.vstack([a * 0 + 1, a, *drifts])
    rows, limits = [], []
    for one, nodes in zip(QUOTES.slices(YEARS[:2]), (a, b), strict=True):
        gains = np.where(one.is_call, 1, -1)[:, None] * (one.forward * nodes - one.strike[:, None])
        rows += [one.discount * gains.clip(0), -one.discount * gains.clip(0)]
        limits += [one.ask, -one.bid]
    paid = np.choose(choice, [payoff(FORWARDS[0] * a, FORWARDS[1] * b) for payoff in payoffs])
    totals = [1, 1] + [0] * (len(equal) - 2)
    cost = -sign * DISCOUNTS[1] * paid
    return -sign * linprog(cost, np.vstack(rows), np.concatenate(limits), equal, totals).fun


def forward_start(a, b):
    return np.maximum(b - a, 0)


def test_two_expiries_against_a_program_on_a_grid():
    found = certified(forward_start)
    for sign, bound in (-1, found.lower), (1, found.upper):
        assert bound.hedge.proved
        assert 0 <= sign * (bound.value - grid_program(sign, forward_start)) < 3e-3 * bound.value
        first, second = bound.marginals
        plan, paid = bound.coupling.toarray(), forward_start(first.points[:, None], second.points)
        assert DISCOUNTS[1] * (plan * paid).sum() == pytest.approx(bound.value, abs=bound.gap)
        assert bound.gap < 1e-3 * bound.value
        moves = second.points / FORWARDS[1] - first.points[:, None] / FORWARDS[0]
        assert np.abs((plan * moves).sum(axis=1)).max() < 1e-9
        for law, one in zip(bound.marginals, QUOTES.slices(YEARS[:2]), strict=True):
            gains = np.where(one.is_call, 1, -1)[:, None] * (law.points - one.strike[:, None])
            prices = one.discount * gains.clip(0) @ law.weights
            assert (one.bid - 1e-6 <= prices).all()
            assert (prices <= one.ask + 1e-6).all()
    hidden = certified(lambda a, b: np.where(b > a, b - a, 0))  # the same, as a black box
    assert not hidden.lower.hedge.proved
    assert hidden.lower.value == pytest.approx(found.lower.value, rel=1e-3)
    assert hidden.upper.value == pytest.approx(found.upper.value, rel=1e-3)


@pytest.mark.parametrize(
    ("payoff", "formula"),
    [
        (lambda a, b: 10.0 * (b > a), None),
        (lambda a, b: 10.0 * (a >= 100) * (b < 110), None),
        (P.Barrier(P.call(95), upper=120), lambda a, b: (b - 95).clip(0) * (a < 120) * (b < 120)),
        (P.Lookback(P.put(101), of="min"), lambda a, b: (101 - np.minimum(a, b)).clip(0)),
    ],
)
def test_jumps_and_contracts(payoff, formula):
    found = certified(payoff, 2, formula)
    assert max(found.lower.gap, found.upper.gap) < 0.01


def test_one_expiry_and_the_range():
    found = certified(P.call(105), 1)
    asks = QUOTES.slice(0.25).ask[QUOTES.slice(0.25).is_call]
    assert found.upper.value == pytest.approx(asks[3:5].mean())
    assert not found.upper.depends_on_range
    square = certified(lambda s: (s - 100) ** 2 / 100, 1)
    assert square.upper.depends_on_range
    wider = sm.quote_bound(QUOTES, lambda s: (s - 100) ** 2 / 100, [0.25], top=6)
    assert wider.value - square.upper.value == pytest.approx(square.upper.range_effect, rel=0.02)
    with pytest.raises(sm.InputError, match="set top or bottom"):
        found.upper.hedge(400)
    with pytest.raises(sm.InputError, match="--bottom"):
        sm.quote_bounds(QUOTES, lambda a, b: b / a, YEARS[:2])


def test_three_expiries():
    found = certified(P.Asian(P.call(100)), 3, lambda *s: (np.mean(s, axis=0) - 100).clip(0))
    assert found.upper.hedge.proved
    assert max(found.lower.gap, found.upper.gap) < 0.5
    formula = sm.quote_bound(QUOTES, lambda a, b, c: np.maximum((a + b + c) / 3 - 100, 0), YEARS)
    assert formula.value == pytest.approx(found.upper.value)
    skipping = certified(lambda a, b, c: abs(c - a), 3)
    assert skipping.upper.expiries == (0.25, 1.0)


def test_coarse_cells_are_no_worse_than_cash(monkeypatch):
    monkeypatch.setattr("sparsemc._market.hedging.multi_expiry.MAX_STATES", 1600)
    with pytest.warns(sm.AccuracyWarning, match="valid but may be loose"):
        rising = certified(
            lambda a, b, c: 1.0 * (np.diff([a, b, c], axis=0) > 0).all(axis=0), 3, cells=40
        )
    assert not rising.upper.hedge.proved
    assert -1e-6 < rising.lower.value < rising.upper.value < 1


@pytest.mark.parametrize("count", [2, 3])
def test_a_right_to_stop(count):
    bound = sm.quote_bound(QUOTES, P.Bermudan(P.put(100)), YEARS[:count])
    path = awkward_paths(bound.hedge)
    for k, price in enumerate(path):
        with_interest = (100 - price).clip(0) * DISCOUNTS[k] / DISCOUNTS[count - 1]
        assert (bound.hedge(*path, exercise=k) >= with_interest - 1e-9).all()
    assert bound.gap < 0.1
    with pytest.raises(sm.InputError, match="only the upper bound"):
        sm.quote_bounds(QUOTES, P.Bermudan(P.put(100)), YEARS[:count])


def test_early_exercise_is_paid_at_its_own_date():
    quotes = sm.read_quotes(SAMPLES / "synthetic_cboe.csv")
    expiries = ["2030-03-15", "2030-12-20"]
    first = quotes.slice(expiries[0])
    bound = sm.quote_bound(quotes, P.Bermudan(P.put(1500)), expiries)
    assert bound.hedge.proved
    assert bound.value >= first.discount * (1500 - first.forward)  # the worth of exercise at once


def test_a_right_to_stop_against_a_program_on_a_grid():
    def early(a, b):
        return (120 - a).clip(0) * DISCOUNTS[0] / DISCOUNTS[1]

    def late(a, b):
        return (120 - b).clip(0)

    bound = sm.quote_bound(QUOTES, P.Bermudan(P.put(120)), YEARS[:2])
    assert 0 <= bound.value - grid_program(1, early, late) < 1e-3 * bound.value


@pytest.mark.parametrize(
    ("payoff", "date"),
    [
        (P.European(lambda s: s + 50, 0), 0),
        (P.European(lambda s: np.where(s >= 0, s + 50, 0), 1), 1),
        (P.Path(lambda a, b: b + 50, [0, 1]), 1),
    ],
)
def test_a_payoff_is_discounted_from_its_own_last_date(payoff, date):
    bounds = sm.quote_bounds(QUOTES, payoff, YEARS)
    price = DISCOUNTS[date] * (FORWARDS[date] + 50)
    assert [bounds.lower.value, bounds.upper.value] == pytest.approx([price, price], abs=1e-3)


def test_a_payoff_on_cells_is_discounted_from_its_own_last_date():
    later = frame().query("years == 1").assign(years=2.0)
    later[["discount", "bid", "ask"]] *= 0.9
    quotes = sm.read_quotes(pd.concat([frame(), later]))
    bond = P.Barrier(lambda s: 0 * s + 100, upper=1000, dates=[0, 1, 2])  # out of the range
    bounds = sm.quote_bounds(quotes, bond, [*YEARS, 2.0], cells=50)
    assert bounds.upper.hedge.proved
    assert [bounds.lower.value, bounds.upper.value] == pytest.approx([100 * DISCOUNTS[2]] * 2)


def test_arbitrage_is_removed_and_costed():
    table = frame()
    table.loc[3, ["bid", "ask"]] += 2.5
    quotes = sm.read_quotes(table)
    found = sm.quote_bounds(quotes, forward_start, YEARS[:2])
    assert found.arbitrage.total > 1
    assert found.lower.value <= found.upper.value
    hedge, path = found.upper.hedge, awkward_paths(found.upper.hedge)
    assert (hedge(*path) - forward_start(*path)).min() >= -1e-6
    change = sum(option.quantity * (option.quoted - option.price) for option in hedge.options)
    assert hedge.quoted_cost - hedge.cost == pytest.approx(change, abs=1e-9)
    with pytest.raises(sm.ArbitrageError):
        sm.quote_bounds(quotes, forward_start, YEARS[:2], strict=True)


def test_the_command_writes_trades_that_hedge(tmp_path):
    arguments = ["bounds", str(SAMPLES / "synthetic_cboe.csv"), "--payoff", "abs(S2 - S1)"]
    arguments += ["--expiries", "2030-03-15", "2030-06-21", "--hedges", str(tmp_path)]
    report = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    shown = CliRunner().invoke(main, [*arguments, "--plots", str(tmp_path)]).stdout
    assert f"from {report['lower']['value']:.6g} to {report['upper']['value']:.6g}" in shown
    assert (tmp_path / "upper-hedge.png").exists()
    first, second = report["expiries"]
    rng = np.random.default_rng(0)
    s1 = rng.uniform(0, 3000, 20_000)
    s2 = (s1 + rng.normal(size=len(s1)) * 10 ** rng.uniform(-3, 3, len(s1))).clip(0, 3000)
    for side, sign in ("lower", -1), ("upper", 1):
        with (tmp_path / f"{side}.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        cost, worth = 0, 0 * s1  # in today's money
        for row in rows:
            units, early = float(row["quantity"]), row["expiry"] == first["expiry"]
            s, discount = (s1, first["discount"]) if early else (s2, second["discount"])
            if row["instrument"] == "cash":
                cost, worth = cost + units, worth + units
            elif row["instrument"] != "forward":
                gain = (s - float(row["strike"])) * (1 if row["instrument"] == "call" else -1)
                cost, worth = (
                    cost + units * float(row["price"]),
                    worth + discount * units * gain.clip(0),
                )
            elif early:
                worth += discount * units * (s1 - first["forward"])
            else:
                low, high = float(row["from_price"]), float(row["to_price"])
                held = np.interp(s1, [low, high], [units, float(row["quantity_at_to_price"])])
                gain = s2 - s1 * second["forward"] / first["forward"]
                worth += discount * held * gain * ((low <= s1) & (s1 < high))
        assert sign * cost == pytest.approx(report[side]["value"])
        assert report[side]["proved"]
        assert (worth - sign * second["discount"] * abs(s2 - s1)).min() >= -1e-7
    refused = CliRunner().invoke(main, [*arguments[:3], "S3", *arguments[4:]])
    assert (refused.exit_code, refused.stdout) == (1, "")


def test_books_and_sweeps_on_a_process_pool():
    laws = [sm.Measure([9, 11]), sm.Measure([7, 9, 11, 13])]
    payoffs, model = [forward_start, np.hypot], sm.BlackScholes(100, 0.2)
    book = [P.European(P.call(100), 1), P.Bermudan(P.put(95), [0.5, 1]), P.European(np.sqrt, 1)]

    def answers(**where):
        found = [float(bound) for bound in sm.mot_bound(laws, payoffs, **where)]
        found += [each.value for each in sm.price(model, book, **where)]
        return [*found, sm.quote_bounds(QUOTES, P.call(105), [0.25], **where).upper.value]

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert answers(executor=pool) == answers()
