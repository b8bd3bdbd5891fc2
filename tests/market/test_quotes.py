"""Reading option chains. The samples come from a known model, which the reader must recover."""

import io
import json
import runpy
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sparsemc as sm
from sparsemc._cli.main import main
from sparsemc._files.dates import to_date
from sparsemc._market.reading.symbols import to_symbol

FOLDER = Path(__file__).parents[2] / "docs" / "examples" / "quotes"
MODEL = runpy.run_path(str(FOLDER / "make_samples.py"))
CHAIN, EXPIRIES = MODEL["chain"](), MODEL["EXPIRIES"]
CARRY = {"date": "2030-01-02", "rate": 0.04}
NEEDS = {
    "deribit": CARRY,
    "yahoo_calls": CARRY | {"dividend": 0.01},
    "semicolon": {"spot": 1000, "rate": 0.04, "dividend": 0.01},
    "undiscounted": {"rate": 0.04},
}


def sample(name):
    return next(FOLDER.glob(f"synthetic_{name}.*"))


def frame(quotes=CHAIN):
    return pd.DataFrame(quotes).rename(columns={"kind": "type"})


def content(quotes):
    return [
        (s.expiry, s.strike.tolist(), s.is_call.tolist(), s.bid.tolist(), s.ask.tolist())
        for s in quotes.slices()
    ]


CLEAN = content(sm.read_quotes(frame()))


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "chain.csv").write_bytes(text.encode(encoding))
        return sm.read_quotes(tmp_path / "chain.csv", **options)

    return from_text


@pytest.mark.parametrize("layout", MODEL["LAYOUTS"], ids=lambda layout: layout.__name__)
def test_each_layout_gives_back_the_model(layout, tmp_path):
    path = sample(layout.__name__)
    if path.suffix == ".csv":
        assert MODEL["write"](layout, CHAIN, tmp_path).read_bytes() == path.read_bytes()
    assert len(sm.read_quotes(path).expiries) == 3
    quotes = sm.read_quotes(path, **NEEDS.get(layout.__name__, {}))
    assert quotes.american == (layout.__name__ == "optionsdx")
    for expiry, found in zip(EXPIRIES, quotes.slices(), strict=True):
        assert found.expiry in (expiry, pytest.approx(MODEL["years"](expiry), abs=1e-6))
        assert found.forward == pytest.approx(MODEL["forward"](expiry), rel=1e-4)
        assert found.discount == pytest.approx(MODEL["discount"](expiry), abs=5e-4)
        assert set(found.strike) == set(MODEL["STRIKES"])
        kinds = np.where(found.is_call, "C", "P")
        prices = np.vectorize(MODEL["value"])(expiry, found.strike, kinds)
        outside = (prices < found.bid) | (prices > found.ask)
        assert outside.sum() == (layout.__name__ == "yahoo" and expiry == EXPIRIES[1])


@pytest.mark.parametrize(
    "spelling", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d 16:00"]
)
@pytest.mark.parametrize(
    ("sep", "decimal", "encoding"), [(";", ",", "cp1252"), ("\t", ".", "utf-16")]
)
def test_a_file_as_people_save_it(read, spelling, sep, decimal, encoding):
    table = frame().assign(expiry=[q.expiry.strftime(spelling) for q in CHAIN]).iloc[::-1, ::-1]
    text = table.rename(columns=str.upper).to_csv(
        sep=sep, decimal=decimal, lineterminator="\r\n\r\n"
    )
    assert content(read(f"Données, exportées\r\n{text}", encoding)) == CLEAN


@pytest.mark.parametrize(
    "cell",
    ["2024-01-05", "Fri Jan 05 2024", "5JAN24", "5th January 2024", "20240105", 20240105.0, 45296.0,
     "240105", "1704441600", 1704441600000.0, "2024-01-05T23:00:00-05:00", "5. Januar 2024"],
)  # fmt: skip
def test_spellings_of_a_date(cell):
    assert to_date(cell) == date(2024, 1, 5)


@pytest.mark.parametrize(
    ("text", "root", "strike"),
    [
        ("SPXW240405P04512500", "SPXW", 4512.5),
        ("O:AAPL1240405P00150000", "AAPL1", 150),
        ("spy   240405p00500000", "SPY", 500),
        (".SPY240405P500.5", "SPY", 500.5),
        ("24 Apr 1075.00 (SPXW2405P1075-E)", "SPXW", 1075),
        ("XRP_USDC-5APR24-0d625-P", "XRP_USDC", 0.625),
        ("BTC-USD-240405-50000-P", "BTC-USD", 50000),
        ("OPTIDXNIFTY05-04-2024PE21000.00", "NIFTY", 21000),
        ("SPX US 04/05/24 P4700 Index", "SPX", 4700),
    ],
)
def test_symbols(text, root, strike):
    assert to_symbol(text)[:4] == (root, date(2024, 4, 5), False, strike)


@pytest.mark.parametrize(
    "header",
    [
        "Maturity,K,Call Bid,Call Ask,Put Bid,Put Ask",
        "expirationDate,strikePrice,bid_c,ask_c,bid_p,ask_p",
        "EXPIRY,Strike ($),CE.bidprice,CE.askPrice,PE.bidprice,PE.askPrice",
        ",,Calls,,Puts,\nExp Date,Strike,Bid,Offer,Bid,Offer",
    ],
)
def test_calls_and_puts_side_by_side(read, header):
    rows = [(c.expiry, c.strike, c.bid, c.ask, p.bid, p.ask) for c, p in MODEL["pairs"](CHAIN)]
    for order in (1, -1):
        lines = [*(line.split(",") for line in header.split("\n")), *rows]
        text = "\n".join(",".join(map(str, line[::order])) for line in lines)
        assert content(read(text)) == CLEAN


def test_frames_read_as_their_files():
    for name, skipped in (("cboe", 3), ("optionmetrics", 0), ("deribit", 0)):
        table = pd.read_csv(sample(name), skiprows=skipped)
        assert content(sm.read_quotes(table)) == content(sm.read_quotes(sample(name)))
    table = frame().assign(expiry=lambda f: pd.to_datetime(f.expiry)).convert_dtypes()
    assert content(sm.read_quotes(table.set_index(["expiry", "strike"]))) == CLEAN


def test_day_or_month_first(read):
    text = "expiry,type,strike,bid,ask,note\n05/10/2019,C,100,1,2,x\n06/11/2019,C,100,2,3,x\n"
    with pytest.raises(sm.InputError, match=r"line 2.*2019-10-05 or 2019-05-10.*date_order"):
        read(text)
    assert read(text, date_order="dmy").expiries == [date(2019, 10, 5), date(2019, 11, 6)]
    settled = read(text.replace("x\n", "SPX190510C00100000\n", 1))
    assert settled.expiries == [date(2019, 5, 10), date(2019, 6, 11)]
    with pytest.raises(sm.InputError, match="different orders"):
        read(text.replace("05/10", "25/10").replace("06/11", "06/21"))


def test_every_quote_is_used_or_accounted_for(read):
    rows = {
        "2030-03-15,C,1600,0,0.05": None,
        "2030-03-15,C,500,490,": None,
        "2030-03-15,C,1700,0,0": "no bid and no ask",
        "2030-03-15,C,1800,2,1": "crossed: the bid is above the ask",
        "2030-03-15,C,1900,#REF!,1": "a price that is not a number",
        "2030-03-15,C,1950,-1,1": "a negative price",
        "2030-03-15,C,1,900,0,1": "more cells than the header",
        "2030-03-15,C,2000,0": "fewer cells than the header",
        "2030-03-15,X,2100,0,1": "neither a call nor a put",
        "2030-02-30,C,2100,0,1": "an expiry that cannot be read",
        "2029-12-21,C,1000,0,1": "already expired",
        "2030-03-15,C,1600,0.0,0.05": "a repeat",
        "expiry,type,strike,bid,ask": "a repeated header",
    }
    text = frame()[["expiry", "type", "strike", "bid", "ask"]].to_csv(index=False)
    quotes = read(text + "\n".join(rows), date="2 Jan 2030")
    lines = enumerate(rows.values(), start=len(CHAIN) + 2)
    assert quotes.left_out == {reason: (line,) for line, reason in lines if reason}
    assert len(quotes) == len(CHAIN) + 2
    first = quotes.slice("2030-03-15")
    assert (first.bid[0], first.ask[0], first.bid[-1], first.ask[-1]) == (490, np.inf, 0, 0.05)


def test_contracts_days_and_underlyings_are_not_mixed():
    standard, weekly = (sm.read_quotes(sample("cboe"), root=root) for root in (None, "spxw"))
    assert content(standard) == CLEAN
    assert "SPXW" in standard.notes[0]
    assert [(s.root, len(s)) for s in weekly.slices()] == [("SPXW", 10), ("SPX", 26), ("SPX", 26)]
    other = frame(MODEL["chain"](seed=1))
    for name, ours, theirs in [
        ("am_settlement", 1, 0),
        ("ticker", "SPX", "SPXW"),
        ("quote_date", "2030-01-02", "2029-12-31"),
        ("quote_datetime", "2030-01-02 3:45 PM", "2030-01-02 10:00 AM"),
    ]:
        both = pd.concat([other.assign(**{name: theirs}), frame().assign(**{name: ours})])
        assert content(quotes := sm.read_quotes(both)) == CLEAN
        assert sum(map(len, quotes.left_out.values())) == len(CHAIN)
    both = pd.concat([other.assign(ticker="A"), frame().assign(ticker="B")])
    with pytest.raises(sm.InputError, match="several underlyings, A, B"):
        sm.read_quotes(both)
    assert content(sm.read_quotes(both, underlying="b")) == CLEAN
    assert "one contract with different prices" in sm.read_quotes(both.iloc[:, :5]).left_out


def test_units_are_told_from_the_prices():
    assert content(sm.read_quotes(frame().assign(strike=lambda f: 1000 * f.strike))) == CLEAN
    metrics = pd.read_csv(sample("optionmetrics"))
    assert content(sm.read_quotes(metrics.assign(strike_price=frame().strike))) == CLEAN
    assert sm.read_quotes(metrics[metrics.cp_flag == "C"]).slice(EXPIRIES[0]).strike[0] == 600
    assert sm.read_quotes(metrics.assign(exercise_style="A")).american
    coin = pd.read_csv(sample("deribit"))
    for table in (coin.iloc[:, :3], frame().assign(bid=coin.bid_price, ask=coin.ask_price)):
        for expiry, forward in sm.read_quotes(table).forwards.items():
            assert forward == pytest.approx(MODEL["forward"](expiry), rel=1e-4)
    in_dollars = coin.assign(bid_price=frame().bid, ask_price=frame().ask)
    assert content(sm.read_quotes(in_dollars)) == CLEAN
    with pytest.raises(sm.InputError, match="not in one unit"):
        sm.read_quotes(frame().assign(strike=lambda f: 100 * f.strike))


@pytest.mark.parametrize("seed", range(5))
def test_parity_ignores_stale_quotes(seed):
    rng, expiry = np.random.default_rng(seed), EXPIRIES[2]
    table = frame(MODEL["chain"]([expiry], range(500, 1500, 10), seed))
    stale = (rng.random(len(table)) < 0.15) * rng.uniform(5, 300, len(table))
    found = sm.read_quotes(table.assign(bid=table.bid + stale, ask=table.ask + stale)).slice(expiry)
    assert found.forward == pytest.approx(MODEL["forward"](expiry), abs=0.05)
    assert found.discount == pytest.approx(MODEL["discount"](expiry), abs=3e-4)


def test_forwards_where_parity_is_silent():
    table = frame()
    middle = sm.read_quotes(table[(table.expiry != EXPIRIES[1]) | (table.type == "C")]).slices()[1]
    assert (middle.forward_source, middle.discount_source) == ("other expiries",) * 2
    assert middle.forward == pytest.approx(MODEL["forward"](EXPIRIES[1]), rel=1e-4)
    assert middle.discount == pytest.approx(MODEL["discount"](EXPIRIES[1]), abs=5e-4)
    wing = table[(table.type == "C") & (table.strike >= 1000)]
    assert set(sm.read_quotes(wing).forwards.values()) == {None}
    with pytest.raises(sm.InputError, match=r"nothing gives the forward at 2030-03-15.*spot="):
        sm.read_quotes(wing).slice(EXPIRIES[0])
    given = sm.read_quotes(table, forwards={"2030-03-15": 1001}, discounts={EXPIRIES[0]: 0.9})
    assert (given.forwards[EXPIRIES[0]], given.discounts[EXPIRIES[0]]) == (1001, 0.9)


def test_named_columns_and_a_lone_expiry():
    table = frame().set_axis(["fin", "prix", "sens", "achat", "vente"], axis=1)
    with pytest.raises(sm.InputError, match="columns="):
        sm.read_quotes(table)
    columns = {"expiry": "FIN", "strike": 2, "bid": "achat", "ask": "vente"}
    assert content(sm.read_quotes(table, columns=columns)) == CLEAN
    assert content(sm.read_quotes(frame().iloc[:26, 1:], expiry="2030-03-15")) == CLEAN[:1]


def test_finding_an_expiry():
    dated, counted = sm.read_quotes(frame()), sm.read_quotes(sample("semicolon"))
    for given in ("2030-06-21", pd.Timestamp("2030-06-21"), np.datetime64("2030-06-21")):
        assert dated.slice(given).expiry == EXPIRIES[1]
    assert counted.slice("72d") is counted.slice("0.19726") is counted.slice(72 / 365)
    with pytest.raises(sm.InputError, match="nearest are 2030-03-15 and 2030-06-21"):
        dated.slice("2030-06-20")
    with pytest.raises(sm.InputError, match="write 72d"):
        counted.slice(72)
    with pytest.raises(sm.InputError, match="earliest first"):
        dated.slices(EXPIRIES[::-1])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.drop(columns="ask"), {}, "no column holds the ask"),
        (lambda f: f.drop(columns="expiry"), {}, "no column holds the expiry"),
        (lambda f: f.drop(columns="type"), {}, "nothing tells calls from puts"),
        (lambda f: f.assign(expiry=6), {}, "may be days or years"),
        (lambda f: f.assign(bid=0, ask=0), {}, "no quote can be used"),
        (lambda f: f.assign(bid_eod=1, ask_eod=2), {}, "not clear which"),
        (lambda f: f.assign(strike=f.strike / 1000), {}, "not in one unit"),
        (lambda f: f.iloc[:0], {}, "a header and no quotes"),
        (lambda f: f, {"rate": 0.04}, "give date="),
        (lambda f: f, {"rate": 4}, "0.05 for 5%"),
        (lambda f: f, {"root": "SPXW"}, "no root 'SPXW'"),
        (lambda f: f, {"columns": {"bid": "b"}}, "no columns are named 'b'"),
        (lambda f: f, {"columns": {"bit": "bid"}}, "a column's role"),
        (lambda f: io.StringIO(), {}, "a path or a data frame"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(sm.InputError, match=message):
        sm.read_quotes(change(frame()), **options)


def test_the_command():
    def run(*arguments):
        return CliRunner().invoke(main, ["quotes", *map(str, arguments)], catch_exceptions=False)

    report = json.loads(run(sample("cboe"), "--json", "--forward", "2030-06-21=1014").stdout)
    assert [(e["expiry"], e["calls"]) for e in report["expiries"]] == [
        (str(e), 13) for e in EXPIRIES
    ]
    assert report["expiries"][1]["forward"] == 1014
    assert report["left_out"][0]["lines"] == [5, 6, 7, 8, 9]
    assert "American" in run(sample("optionsdx")).stdout
    assert "(72d)" in run(sample("semicolon"), "--decimal", ",", "--column", "bid=2").stdout
    failed = run(FOLDER / "missing.csv")
    assert (failed.exit_code, failed.stdout) == (1, "")
    assert "cannot be read" in failed.stderr
