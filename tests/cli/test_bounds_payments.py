"""``--cash-flow`` and ``--ends`` of the bounds command, and the pictures of such hedges."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from known_prices import black
from matplotlib.figure import Figure

from sparsemc._cli.main import main

YEARS = np.array([0.25, 0.5, 1.0])
STRIKES = np.arange(70.0, 140, 10)
DISCOUNTS = np.exp(-0.08 * YEARS)
FORWARDS = 100 * np.exp(0.03 * YEARS)
SPREAD = 0.05


@pytest.fixture
def bounds(tmp_path):
    tables = []
    for years, forward, discount in zip(YEARS, FORWARDS, DISCOUNTS, strict=True):
        mid = discount * black(forward, STRIKES, 0.2 * years**0.5)
        quotes = pd.DataFrame(
            {"strike": STRIKES, "bid": (mid - SPREAD).clip(0), "ask": mid + SPREAD}
        )
        tables.append(quotes.assign(type="C", years=years, forward=forward, discount=discount))
    pd.concat(tables).to_csv(tmp_path / "quotes.csv", index=False)

    def invoke(count, *flags):
        expiries = map(str, YEARS[:count])
        command = ["bounds", str(tmp_path / "quotes.csv"), "--expiries", *expiries, *flags]
        return CliRunner().invoke(main, command, catch_exceptions=False)

    return invoke


def test_a_call_paid_at_the_first_expiry_is_worth_its_quote(bounds):
    flow = "(n == 1) * max(S - 100, 0)"
    report = json.loads(bounds(2, "--payoff", "1", "--cash-flow", flow, "--json").stdout)
    mid = DISCOUNTS[0] * black(FORWARDS[0], 100, 0.1) + DISCOUNTS[1]
    assert report["cash_flow"] == flow
    assert report["lower"]["value"] == pytest.approx(mid - SPREAD, abs=2e-3)
    assert report["upper"]["value"] == pytest.approx(mid + SPREAD, abs=2e-3)


def test_a_contract_that_ends_before_the_last_expiry(bounds):
    flags = ["--payoff", "S3", "--cash-flow", "n", "--ends", "n == 2"]
    report = json.loads(bounds(3, *flags, "--json").stdout)
    for side in "lower", "upper":
        assert report[side]["value"] == pytest.approx(DISCOUNTS[0] + 2 * DISCOUNTS[1], abs=1e-6)


def test_the_pictures_show_payments_with_their_interest(bounds, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    flags = ["--payoff", "abs(S2 - S1)", "--cash-flow", "10", "--ends", "n == 1 and S > 103"]
    result = bounds(2, *flags, "--plots", str(tmp_path / "pictures"))
    assert "includes the cash flow 10 at each expiry" in result.stdout
    for figure, sign in zip(figures, (-1, 1), strict=True):
        for ax in figure.axes:
            paid, worth = (line.get_ydata() for line in ax.lines)
            assert (sign * (worth - paid)).min() > -1e-7
        assert paid == pytest.approx(10 * DISCOUNTS[0] / DISCOUNTS[1])  # it ended at a high price


@pytest.mark.parametrize("flag", ["--cash-flow", "--ends"])
def test_a_mistake_names_its_option(bounds, flag):
    result = bounds(2, "--payoff", "S2", flag, "S1 > 100")
    assert result.exit_code == 1
    assert f"{flag}: unknown name 'S1' (here there are S, n)" in result.stderr
