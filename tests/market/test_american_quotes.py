"""American quotes are noticed from their prices, and become valid European ones."""

import json

import numpy as np
import pandas as pd
import pytest
import vendor_files as market
from click.testing import CliRunner
from vendor_files import EXPIRIES, SPOT, TODAY

import sparsemc as sm
from sparsemc._cli.main import main
from sparsemc._market.reading.lognormal import exercise_premium

AMERICAN = market.chain(market.american)


def read(quotes, **options):
    return sm.read_quotes(pd.DataFrame(quotes), **options)


def true_carry(rate, dividend):
    return {
        "forwards": {expiry: market.forward(expiry, rate, dividend) for expiry in EXPIRIES},
        "discounts": {expiry: market.discount(expiry, rate) for expiry in EXPIRIES},
    }


def test_the_premium_matches_a_fine_tree():
    expiry = EXPIRIES[1]
    for kind, strike, dividend in [("P", 50, 0), ("P", 60, 0), ("C", 44, 0.06), ("C", 44, 0)]:
        exact = market.american(expiry, kind, strike, dividend=dividend, steps=600)
        exact -= market.european(expiry, kind, strike, dividend=dividend)
        carry = [market.forward(expiry, dividend=dividend), market.discount(expiry)]
        deviation = market.VOLATILITY * market.years(expiry) ** 0.5
        premium = exercise_premium(SPOT, *carry, strike, deviation, kind == "C")
        assert premium == pytest.approx(exact, abs=0.006)


@pytest.mark.parametrize("known", [{"date": TODAY, "spot": SPOT}, {"date": TODAY}, {}])
def test_early_exercise_is_noticed_and_allowed_for(known):
    quotes = read(AMERICAN, **known)
    assert quotes.american
    assert not quotes.implausible
    for expiry in EXPIRIES:
        assert quotes.forwards[expiry] == pytest.approx(market.forward(expiry), rel=2e-3)
        assert quotes.discounts[expiry] == pytest.approx(market.discount(expiry), abs=5e-3)
    assert not quotes.arbitrage()


@pytest.mark.parametrize("rate", [-0.008, 0, 0.04, 0.2])
def test_european_prices_are_left_alone(rate):
    european = market.chain(rate=rate)
    quotes = read(european, date=TODAY)
    assert not quotes.american
    assert market.as_read(quotes) == european


@pytest.mark.parametrize(("rate", "dividend"), [(0.04, 0), (0.05, 0.05), (0.01, 0.06), (-0.01, 0)])
@pytest.mark.parametrize("spot", [SPOT, None])
def test_converted_spreads_hold_the_european_price(rate, dividend, spot):
    chain = market.chain(market.american, rate=rate, dividend=dividend)
    quotes = read(chain, date=TODAY, spot=spot, exercise="american", **true_carry(rate, dividend))
    for converted, quoted in zip(market.as_read(quotes), chain, strict=True):
        assert converted.bid <= market.european(*converted[:3], rate, dividend) <= converted.ask
        assert converted.ask == quoted.ask


def test_a_put_out_of_the_money_loses_much_less_than_the_interest_on_its_strike():
    quotes = read(AMERICAN, date=TODAY, spot=SPOT, **true_carry(market.RATE, 0))
    put = next(q for q in AMERICAN if q[:3] == (EXPIRIES[0], "P", 44))
    converted = next(q for q in market.as_read(quotes) if q[:3] == put[:3])
    interest = put.strike * (1 - market.discount(EXPIRIES[0]))
    assert put.bid - converted.bid < interest / 2


def test_a_share_whose_style_nothing_shows_gets_a_note():
    calls = pd.DataFrame(AMERICAN).query("kind == 'C'").assign(ticker="ABC", spot=SPOT)
    assert "nothing shows whether options on ABC are American" in sm.read_quotes(calls).notes[0]


def test_the_style_can_be_stated_either_way():
    assert market.as_read(read(AMERICAN, exercise="european")) == AMERICAN
    stated = read(market.chain(), date=TODAY, exercise="american")
    assert [s.early_exercise for s in stated.slices()] == ["bound", "bound"]


def test_estimates_are_tight_and_are_not_called_proved(tmp_path):
    quotes = read(AMERICAN, date=TODAY, spot=SPOT, early_exercise="estimate")
    for quote in market.as_read(quotes):
        middle = (quote.bid + quote.ask) / 2
        assert middle == pytest.approx(market.european(*quote[:3]), abs=0.04)
    path = tmp_path / "chain.csv"
    pd.DataFrame(AMERICAN).to_csv(path)
    arguments = ["bounds", str(path), "--expiries", str(EXPIRIES[0]), "--payoff", "max(48 - S1, 0)"]
    value = market.european(EXPIRIES[0], "P", 48)
    for method in ("bound", "estimate"):
        options = ["--json", "--date", str(TODAY), "--early-exercise", method]
        report = json.loads(CliRunner().invoke(main, arguments + options).stdout)
        assert report["lower"]["value"] <= value <= report["upper"]["value"]
        assert report["upper"]["proved"] == (method == "bound")
        assert report["upper"]["estimated"] == bool(report["warnings"]) == (method == "estimate")


def test_prices_with_noise_and_stale_quotes_are_not_taken_for_american():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(market.chain())
    for _ in range(5):
        shift = rng.uniform(-0.02, 0.02, len(table)) + (rng.random(len(table)) < 0.1)
        assert not sm.read_quotes(
            table.assign(bid=table.bid + shift, ask=table.ask + shift)
        ).american
