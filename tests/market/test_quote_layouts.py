"""Vendors' layouts, written from a known market, which the reader must give back."""

import json
from datetime import timedelta

import openpyxl
import pytest
import vendor_files as market
from click.testing import CliRunner
from vendor_files import EXPIRIES, SPOT, STRIKES, TODAY, as_csv, as_read, days, occ_symbol, pairs

import sparsemc as sm
from sparsemc._cli.main import main

CHAIN = market.chain()
FIRST = [quote for quote in CHAIN if quote.expiry == EXPIRIES[0]]
CALLS = [quote for quote in CHAIN if quote.kind == "C"]


@pytest.fixture
def read(tmp_path):
    def from_rows(rows, name="chain.csv", **options):
        (tmp_path / name).write_text(as_csv(rows), encoding="utf-8")
        return sm.read_quotes(tmp_path / name, **options)

    return from_rows


def thinkorswim(ticker="ABC"):
    yield [f"Stock quote and option quote for {ticker} on 3/4/31 16:10:00"]
    yield from (
        ["UNDERLYING"],
        ["LAST", "LX", "BID", "BX", "ASK", "AX"],
        [SPOT, "N", 49, "", 51, ""],
    )
    for expiry in EXPIRIES:
        yield [f"{expiry:%d %b %y}  ({days(expiry)})  100"]
        yield ["", "BID", "BX", "ASK", "AX", "Exp", "Strike", "BID", "BX", "ASK", "AX"]
        for c, p in pairs(CHAIN, expiry):
            yield [
                "",
                c.bid,
                "Q",
                c.ask,
                "Q",
                f"{expiry:%d %b %y}",
                c.strike,
                p.bid,
                "Q",
                p.ask,
                "Q",
            ]


def sections():
    for expiry in EXPIRIES:
        yield [f"{days(expiry)} Days to expiration on {expiry}"]
        for kind, word in (("C", "Calls"), ("P", "Puts")):
            yield from ([word], ["Strike", "Bid", "Ask"])
            yield from (q[2:] for q in CHAIN if q[:2] == (expiry, kind))


def chinese():
    yield ["认购", "", "行权价", "认沽", ""]
    yield ["买价", "卖价", "", "买价", "卖价"]
    for expiry in EXPIRIES:
        yield [f"{expiry:%Y}年{expiry:%m}月(到期日{expiry};剩余{days(expiry)}个自然日)"]
        yield from ([c.bid, c.ask, c.strike, p.bid, p.ask] for c, p in pairs(CHAIN, expiry))


def bids_above_types():
    yield from (
        ["Date", "Expiry", "Strike", "Bid", "", "Ask", ""],
        ["", "", "", "Put", "Call", "Put", "Call"],
    )
    for expiry in EXPIRIES:
        for number, (c, p) in enumerate(pairs(CHAIN, expiry)):
            yield [TODAY, "" if number else expiry, c.strike, p.bid, c.bid, p.ask, c.ask]


def two_snapshots():
    yield [
        "quote_date",
        "expiration",
        "option_type",
        "strike",
        "bid_1545",
        "ask_1545",
        "bid_eod",
        "ask_eod",
    ]
    yield from ([TODAY, *q, 0, 99] for q in CHAIN)


def count_beside_date():
    yield ["tradeDate", "dte", "expirDate", "type", "strike", "bid", "ask"]
    yield from ([TODAY, days(q.expiry) + 1, *q] for q in CHAIN)


def three_maturities():
    yield ["Name", "Maturity (BDay)", "Maturity (Day)", "Maturity (Year)", "Bid", "Ask"]
    for q in CHAIN:
        symbol = f"US.ABC{q.expiry:%y%m%d}{q.kind}{1000 * q.strike:08}"
        yield [symbol, days(q.expiry) * 5 // 7, days(q.expiry), 0.5, q.bid, q.ask]


def bars_in_symbols():
    yield ["Symbol", "Bid", "Ask", "DTE"]
    for q in CHAIN:
        yield [f"ABC|{q.expiry:%Y%m%d}|{q.strike:.2f}{q.kind}", q.bid, q.ask, days(q.expiry)]


def strike_suffixes():
    yield ["Date", "Expiry", "Strike", "Bid", "Ask"]
    yield from ([TODAY, q.expiry, f"{q.strike:.2f}{q.kind}", q.bid, q.ask] for q in CHAIN)


def coded_types():
    yield ["Date", "Expiry", "Option type", "Strike", "Bid", "Ask"]
    yield from ([TODAY, q.expiry, 1 if q.kind == "P" else 2, *q[2:]] for q in CHAIN)


LAYOUTS = [thinkorswim, sections, chinese, bids_above_types, two_snapshots, count_beside_date]
LAYOUTS += [three_maturities, bars_in_symbols, strike_suffixes, coded_types]


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
def test_each_layout_gives_back_the_chain(read, layout):
    quotes = read(layout())
    assert as_read(quotes) == CHAIN
    assert (quotes.date, quotes.left_out, quotes.implausible) == (TODAY, {}, ())


def test_titles_and_headings_name_the_contract(read):
    rows = list(thinkorswim("SPX"))
    weekly = [[f"{rows[4][0]} (Weeklys)"], *rows[5:8]]
    adjusted = [[rows[4][0].replace(" 100", " 25/100")], *rows[5:8]]
    quotes = read(rows + weekly + adjusted)
    assert (quotes.underlying, quotes.spot, as_read(quotes)) == ("SPX", SPOT, CHAIN)
    assert set(quotes.left_out) == {"an adjusted contract", "another contract with the same expiry"}


def test_tables_side_by_side_take_their_own_headings(read):
    rows = [["Strike", "Ticker", "Bid", "Ask"] * 2, []]
    for e in EXPIRIES:
        rows[1] += [f"{e:%d-%b-%y} ({days(e)}d); R 4.00; IFwd {market.forward(e):.3f}", "", "", ""]
    for both in zip(CALLS[:7], CALLS[7:], strict=True):
        rows.append(
            [x for q in both for x in (q.strike, f"ABC {q.expiry:%m/%d/%y} C{q.strike}", *q[3:])]
        )
    quotes = read(rows)
    assert as_read(quotes) == CALLS
    assert quotes.forwards == pytest.approx({e: market.forward(e) for e in EXPIRIES}, abs=1e-3)
    assert quotes.discounts == pytest.approx({e: market.discount(e) for e in EXPIRIES})


def test_an_export_date_a_dividend_rate_and_a_total_are_not_misread(read):
    rows = [["Exported", "2031-02-01"], ["Dividend rate: 9%"], ["type", "strike", "bid", "ask"]]
    rows += [*(q[1:] for q in CALLS[:7])]
    quotes = read(rows, name=f"abc_exp_{EXPIRIES[0]}.csv", date=TODAY, spot=SPOT)
    assert (as_read(quotes), quotes.discounts) == (CALLS[:7], {EXPIRIES[0]: 1})
    rows = [["", "Bid", "Ask", "Strike", "Bid", "Ask"]]
    rows += [["", c.bid, c.ask, c.strike, p.bid, p.ask] for c, p in pairs(CHAIN, EXPIRIES[0])]
    assert as_read(read([*rows, ["Total", 30, 31, 350, 20, 21]], expiry=EXPIRIES[0])) == FIRST


def test_what_follows_a_heading_that_is_not_understood_is_not_guessed(read):
    rows = [["type", "strike", "bid", "ask"], [EXPIRIES[0]], *(q[1:] for q in FIRST)]
    later = [q[1:] for q in CHAIN[len(FIRST) :]]
    assert as_read(read([*rows, ["1Q 2032"], *later])) == FIRST
    with pytest.raises(sm.InputError, match="line 17 is a second header"):
        read([*rows, ["type", "bid", "ask", "strike"], *later])


def test_merged_cells_in_a_workbook_of_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.MAC_EPOCH
    sheet = book.active
    sheet.append(["Expiry", "Puts", None, "Strike", "Calls"])
    sheet.append([None, "Bid", "Ask", None, "Bid", "Ask"])
    for expiry in EXPIRIES:
        for c, p in pairs(CHAIN, expiry):
            sheet.append([(expiry - book.epoch.date()).days, p.bid, p.ask, c.strike, c.bid, c.ask])
    for cells in ("A1:A2", "B1:C1", "D1:D2", "E1:F1", "A3:A9", "A10:A16"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "chain.xlsx")
    assert as_read(sm.read_quotes(tmp_path / "chain.xlsx")) == CHAIN
    assert (
        as_read(sm.read_quotes(tmp_path / "chain.xlsx", columns={"call_ask": 6, "call_bid": 5}))
        == CHAIN
    )


def test_other_assets_are_never_merged(read):
    def rows(other_root):
        other = [q._replace(expiry=q.expiry + timedelta(7)) for q in FIRST]
        yield ["symbol", "bid", "ask"]
        yield from ([occ_symbol(q), q.bid, q.ask] for q in CHAIN)
        yield from ([occ_symbol(q, other_root), q.bid, q.ask] for q in other)

    with pytest.raises(sm.InputError, match="several underlyings, ABC, ABCW"):
        read(rows("ABCW"))
    assert as_read(read(rows("ABCW"), underlying="ABC")) == CHAIN
    quotes = read(rows("ABC1"))
    assert as_read(quotes) == CHAIN
    assert "ABC1" in quotes.notes[0]
    assert len(read(rows("ABC1"), root="ABC1")) == len(FIRST)
    flagged = [["exdate", "cp_flag", "strike", "bid", "ask", "ss_flag"], *([*q, 0] for q in CHAIN)]
    assert as_read(read([*flagged, [EXPIRIES[0], "C", 51, 9, 10, 1]])) == CHAIN


def test_coin_is_converted_at_the_index(read):
    rows = [["instrument_name", "bid_price", "ask_price", "underlying_price", "index_price"]]
    for q in CHAIN:
        name = f"ETH-{q.expiry:%d%b%y}-{100 * q.strike}-{q.kind}".upper()
        rows.append([name, q.bid / SPOT, q.ask / SPOT, 100 * market.forward(q.expiry), 100 * SPOT])
    assert [q.ask for q in as_read(read(rows))] == pytest.approx([100 * q.ask for q in CHAIN])


def smile(strike):
    return 0.3 - 0.2 * (strike / SPOT - 1)


def assert_prices_of_smile(quotes, count):
    assert len(quotes) == count
    for quote in as_read(quotes):
        value = market.european(*quote[:3], volatility=smile(quote.strike))
        assert quote.bid - 1e-9 <= value <= quote.ask + 1e-9
        assert quote.ask - quote.bid < 0.5


@pytest.mark.parametrize(
    ("titles", "write"),
    [
        (["Bid", "Ask"], lambda v: [v - 0.01, v + 0.01]),
        (["Bid", "Ask"], lambda v: [f"{100 * v - 1}%", f"{100 * v + 1}%"]),
        (["bid_iv", "ask_iv"], lambda v: [100 * v - 1, 100 * v + 1]),
        (["Implied Vol"], lambda v: [v]),
        (["Mid"], lambda v: [v]),
    ],
)
@pytest.mark.parametrize("typed", [False, True])
def test_volatilities_are_converted(read, titles, write, typed):
    rows = [["Date", "Expiry", "Strike", "Fwd", "PV", *titles] + ["Type"] * typed]
    for q in CHAIN if typed else CALLS:
        carry = [market.forward(q.expiry), market.discount(q.expiry)]
        rows.append([TODAY, q.expiry, q.strike, *carry, *write(smile(q.strike))] + [q.kind] * typed)
    assert_prices_of_smile(read(rows), len(rows) - 1)


def test_volatilities_with_no_forward_are_refused_whatever_the_type(read):
    rows = [["Date", "Expiry", "Strike", "Bid", "Ask"]]
    rows += [[TODAY, q.expiry, q.strike, smile(q.strike), smile(q.strike)] for q in CALLS]
    with pytest.raises(sm.InputError, match="implied volatilities need a forward"):
        read(rows, option_type="call")


def test_prices_in_coin_are_not_taken_for_volatilities(read):
    rows = [["Expiry", "Type", "Strike", "Bid", "Ask", "Forward"]]
    for q in CHAIN:
        forward = 100 * market.forward(q.expiry)
        rows.append([q.expiry, q.kind, 100 * q.strike, q.bid / SPOT, q.ask / SPOT, forward])
    near = [row for row in rows if row[2] in ("Strike", 4700, 5000, 5300)]
    assert "(coin)" in read(near).notes[0]
    with pytest.raises(sm.InputError, match='"volatility" or "coin"'):
        read([row for row in near if row[1] != "P"])


def test_grids(read):
    carry = {"date": TODAY, "spot": SPOT, "rate": market.RATE}
    percents = [100 * smile(strike) for strike in STRIKES]
    for edge in (STRIKES, [f"{2 * k}%" for k in STRIKES], [k / SPOT for k in STRIKES]):
        for corner in ("Expiry", ""):
            rows = [[corner, *edge], *([expiry, *percents] for expiry in EXPIRIES)]
            assert_prices_of_smile(read(rows, **carry), len(CALLS))
    rows = [["Strike/Expiry", *EXPIRIES], *([k, smile(k), smile(k)] for k in STRIKES)]
    assert_prices_of_smile(read(rows, **carry), len(CALLS))
    prices = [["Strike", *EXPIRIES]]
    prices += [[k, *(market.european(e, "C", k) for e in EXPIRIES)] for k in STRIKES]
    with pytest.raises(sm.InputError, match="volatilities or prices"):
        read(prices, **carry)
    assert as_read(read(prices, prices="cash", **carry))[0].bid == prices[1][1]
    with pytest.raises(sm.InputError, match="by delta"):
        read([["Tenor", "25D Put", "ATM", "25D Call"], ["1M", 9, 8, 9]])


def write_each_expiry(folder, pattern):
    paths = [folder / pattern.format(expiry) for expiry in EXPIRIES]
    for expiry, path in zip(EXPIRIES, paths, strict=True):
        rows = [q[1:] for q in CHAIN if q.expiry == expiry]
        path.write_text(as_csv([["Type", "Strike", "Bid", "Ask"], *rows, ["C", 99, 0, 0]]))
    return paths


@pytest.mark.parametrize(
    ("pattern", "date"),
    [
        ("abc-options-exp-{}-weekly-near-the-money-03-04-2031.csv", TODAY),
        ("option-chain-ED-ABC-{:%d-%b-%Y}.csv", None),
        ("abc_20310304_{:%Y%m%d}.csv", TODAY),
    ],
)
def test_several_files_with_expiries_in_their_names(tmp_path, pattern, date):
    paths = write_each_expiry(tmp_path, pattern)
    quotes = sm.read_quotes(paths)
    assert (as_read(quotes), quotes.date) == (CHAIN, date)
    assert quotes.left_out == {f"{path.name}: no bid and no ask": (16,) for path in paths}
    assert "from the file's name" in quotes.notes[0]
    report = json.loads(CliRunner().invoke(main, ["quotes", *map(str, paths), "--json"]).stdout)
    assert report["quotes"] == len(CHAIN)


def test_files_of_other_assets_or_days_are_not_merged(tmp_path):
    ours = write_each_expiry(tmp_path, "abc-options-exp-{}-03-04-2031.csv")
    theirs = write_each_expiry(tmp_path, "xyz-options-exp-{}-03-04-2031.csv")
    older = write_each_expiry(tmp_path, "abc-options-exp-{}-03-03-2031.csv")
    with pytest.raises(sm.InputError, match="several underlyings"):
        sm.read_quotes([ours[0], theirs[1]])
    assert as_read(sm.read_quotes([ours[0], older[1]])) == FIRST
    with pytest.raises(sm.InputError, match="give from 1 to"):
        sm.read_quotes([])
