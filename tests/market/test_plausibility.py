"""A chain that cannot be what it was read as is called misread, before any bound."""

import numpy as np
import pandas as pd
import pytest
import vendor_files as market
from click.testing import CliRunner
from vendor_files import EXPIRIES, TODAY

import sparsemc as sm
from sparsemc._cli.main import main

TABLE = pd.DataFrame(market.chain()).assign(date=TODAY)
CALLS = TABLE[TABLE.kind == "C"]
IS_LATER = np.array(TABLE.expiry == EXPIRIES[1])


def scaled(factor, *columns):
    return TABLE.assign(**{column: TABLE[column] * factor for column in columns})


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (scaled(0.5, "bid", "ask"), "far from any usual rate"),
        (scaled(1 + 3 * IS_LATER, "strike", "bid", "ask"), "the forward jumps"),
        (TABLE.assign(kind=TABLE.kind.map({"C": "P", "P": "C"})), "calls rise with the strike"),
        (TABLE.assign(expiry=np.where(IS_LATER, *EXPIRIES)), "out of order"),
        (TABLE.assign(forward=45), "far from parity"),
        (TABLE.assign(spot=5), "far from the spot"),
        (CALLS.assign(forward=500), "far from all the strikes"),
        (CALLS.assign(forward=80), "outside what the option can be worth"),
        (pd.concat([TABLE, CALLS.assign(bid=0)]), "repeat an option at another price"),
        (TABLE.assign(expiry=TABLE.expiry.where(IS_LATER, "soon")), "cannot be read"),
    ],
)
def test_signs_of_a_misread(table, reason):
    quotes = sm.read_quotes(table)
    assert quotes.notes[0].startswith("the file is probably misread")
    assert reason in quotes.notes[0]
    assert "probably misread" in repr(quotes)


def test_a_few_stale_quotes_are_no_sign():
    stale = 3.0 * (np.arange(len(TABLE)) % 9 == 4)
    assert not sm.read_quotes(
        TABLE.assign(bid=TABLE.bid + stale, ask=TABLE.ask + stale)
    ).implausible


def test_many_widened_spreads_are_reported_above_the_bounds(tmp_path):
    zigzag = 0.6 * (np.arange(len(TABLE)) % 7 % 2)
    TABLE.assign(bid=TABLE.bid + zigzag, ask=TABLE.ask + zigzag).to_csv(tmp_path / "chain.csv")
    options = ["--expiries", str(EXPIRIES[1]), "--payoff", "max(S1 - 48, 0)"]
    output = CliRunner().invoke(main, ["bounds", str(tmp_path / "chain.csv"), *options]).stdout
    assert output.startswith("Warning: the file is probably misread")
    assert "spreads must be widened" in " ".join(output.split())
