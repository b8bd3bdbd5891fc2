"""The stages of reading a chain, each on its own, and the bound that a portfolio proves."""

from datetime import date

import numpy as np
import pytest

from sparsemc._files.delimited import read_delimited
from sparsemc._market.portfolio import Portfolio
from sparsemc._market.reading import parity
from sparsemc._market.reading.calendar import read_calendar
from sparsemc._market.reading.carry import settle_carry
from sparsemc._market.reading.drafts import make_drafts
from sparsemc._market.reading.header import find_layout
from sparsemc._market.reading.headings import read_sections
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.names import parse_column_name
from sparsemc._market.reading.option_types import settle_types
from sparsemc._market.reading.options import CASH, Options
from sparsemc._market.reading.records import read_records
from sparsemc._market.reading.repeats import drop_repeats
from sparsemc._market.reading.stated import StatedColumns
from sparsemc._market.reading.titles import date_in_titles, spot_in_titles


def layout_of(text, **options):
    return find_layout([read_delimited(text, ",", None)], Options(**options), Ledger())


def records_of(layout):
    calendar = read_calendar(layout, ".", Options(), Ledger())
    return read_records(layout, read_sections(layout, None, None), calendar, ".", None, Ledger())


def drafts_of(text, spot=None):
    drafts = make_drafts(records_of(layout_of(text)), None)
    settle_carry(
        drafts,
        today=None,
        spot=spot,
        price_unit=CASH,
        stated=StatedColumns(underlying_is_future=False),
        options=Options(),
        ledger=Ledger(),
    )
    return drafts


@pytest.mark.parametrize(
    ("title", "is_call", "roles"),
    [
        ("Call Bid Price", True, {"bid"}),
        ("putAsk", False, {"ask"}),
        ("pbid", False, {"bid"}),
        ("Bid.1", None, {"bid"}),
        ("Bid (GBp)", None, {"bid"}),
        ("Bid (size)", None, set()),
        ("Expiry (days)", None, {"days"}),
        ("Underlying", None, {"underlying", "underlying_price"}),
    ],
)
def test_what_a_title_means(title, is_call, roles):
    name = parse_column_name(title)
    assert name.is_call is is_call
    assert set(name.roles) == roles


def test_naming_the_bids_of_calls_keeps_those_of_puts():
    text = "A title\nmine,call ask,strike,put bid,put ask\n1,2,100,3,4\n"
    layout = layout_of(text, columns={"call_bid": "mine"})
    assert layout.table.header == 1
    assert [(side.is_call, side.columns) for side in layout.sides] == [
        (True, {"bid": 0, "ask": 1, "strike": 2}),
        (False, {"bid": 3, "ask": 4, "strike": 2}),
    ]


def test_titles_give_the_day_and_the_spot():
    rows = [["Exported on 2030-02-01"], ["SPX (S&P 500 INDEX)", "1000.5"], ["Date: Jan 2, 2030"]]
    assert date_in_titles(rows, None) == date(2030, 1, 2)
    assert spot_in_titles(rows) == 1000.5


def test_unlabelled_sides_are_told_apart_by_their_prices():
    layout = layout_of("years,bid,ask,strike,bid,ask\n1,1,2,90,11,12\n1,11,12,110,1,2\n")
    settle_types(records_of(layout), layout, Options(), Ledger())
    assert [side.is_call for side in layout.sides] == [False, True]


def test_the_latest_of_repeated_quotes_stands():
    text = "years,type,strike,bid,ask,time\n1,C,100,5,6,1:05 pm\n1,C,100,7,8,11:30 am\n"
    ledger = Ledger()
    (record,) = drop_repeats(records_of(layout_of(text)), ledger)
    assert record.bid == 5
    assert ledger.left_out == {"quoted again later": [3]}


def test_parity_ignores_a_stale_pair():
    strike = np.arange(80.0, 121, 5)
    difference = 0.95 * (102 - strike)
    difference[2] += 4
    fit = parity.fit_forward_and_discount(parity.PutCallPairs(strike, difference, np.full(9, 0.1)))
    assert (fit.forward, fit.discount) == pytest.approx((102, 0.95), rel=1e-12)


def test_a_missing_discount_is_log_linear_and_carries_the_spot():
    text = "years,type,strike,bid,ask,discount\n1,C,100,5,6,\n2,C,100,7,8,0.81\n"
    first, second = drafts_of(text, spot=90)
    assert (first.discount.source, second.discount.source) == ("other expiries", "file")
    assert first.discount.value == pytest.approx(0.9)
    assert first.forward.source == "spot"
    assert first.forward.value == pytest.approx(100)


def test_a_forward_trade_lifts_the_floor_of_a_call_to_its_intrinsic_value():
    (draft,) = drafts_of("years,type,strike,bid,ask,forward,discount\n1,C,80,16,17,100,0.9\n")
    portfolio = Portfolio([draft.to_slice(CASH)], [np.ones(1)], np.array([0, 0.8, 1, 3]))
    assert portfolio.floor == pytest.approx(0.9 * 20)
    assert portfolio.profit == pytest.approx(1)
    assert portfolio([50, 80, 200]) == pytest.approx([45, 18, 18])
