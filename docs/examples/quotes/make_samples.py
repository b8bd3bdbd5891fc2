"""Write the synthetic option chains of this folder: python make_samples.py [FOLDER]

No price here was ever quoted. All come from one mixture of two lognormal laws, with random spreads
around them, and are laid out as vendors do. The tickers only show how symbols are written.
"""

import csv
import sys
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
from scipy.special import ndtr

TODAY, SPOT, RATE, DIVIDEND = date(2030, 1, 2), 1000.0, 0.04, 0.01
EXPIRIES = [date(2030, 3, 15), date(2030, 6, 21), date(2030, 12, 20)]
STRIKES = [600, 700, 800, 850, 900, 950, 1000, 1050, 1100, 1150, 1200, 1300, 1500]
MIXTURE = [(0.75, 0.15), (0.25, 0.35)]  # weights and volatilities
TICK = 0.05


class Quote(NamedTuple):
    expiry: date
    strike: float
    kind: str
    bid: float
    ask: float

    def occ(self, root):
        return f"{root}{self.expiry:%y%m%d}{self.kind}{round(1000 * self.strike):08}"


def years(expiry):
    return (expiry - TODAY).days / 365


def forward(expiry):
    return SPOT * np.exp((RATE - DIVIDEND) * years(expiry))


def discount(expiry):
    return np.exp(-RATE * years(expiry))


def value(expiry, strike, kind):
    sign, total = (1 if kind == "C" else -1), 0.0
    for weight, vol in MIXTURE:
        s = vol * years(expiry) ** 0.5
        d = np.log(forward(expiry) / strike) / s + s / 2
        total += weight * sign * (forward(expiry) * ndtr(sign * d) - strike * ndtr(sign * (d - s)))
    return discount(expiry) * total


def chain(expiries=EXPIRIES, strikes=STRIKES, seed=0):
    """Each call, then its put. Every spread holds the model's price."""
    rng, quotes = np.random.default_rng(seed), []
    for expiry in expiries:
        for strike in strikes:
            for kind in "CP":
                price = value(expiry, strike, kind)
                below, above = (0.1 + 0.004 * price) * rng.uniform(0.7, 1.3, 2)
                bid = max(TICK * np.floor((price - below) / TICK), 0)
                ask = TICK * np.ceil((price + above) / TICK)
                quotes.append(
                    Quote(expiry, strike, kind, round(float(bid), 2), round(float(ask), 2))
                )
    return quotes


def pairs(quotes):
    return zip(quotes[::2], quotes[1::2], strict=True)


def cboe(quotes):
    yield []
    yield ["SYNTHETIC INDEX (not market data)", f"Last: {SPOT - 3}", "Change: 0"]
    yield [f"Date: {TODAY:%B} {TODAY.day}, {TODAY.year} at 4:15 PM EST", "Bid: 0", "Ask: 0"]
    half = ["Last Sale", "Bid", "Ask", "Volume"]
    yield ["Expiration Date", "Calls", *half, "Strike", "Puts", *half]
    weekly = chain(EXPIRIES[:1], STRIKES[4:9], seed=1)
    for root, found in (("SPXW", weekly), ("SPX", quotes)):
        for call, put in pairs(found):
            left, right = ([q.occ(root), 0, q.bid, q.ask, 0] for q in (call, put))
            yield [f"{call.expiry:%a %b %d %Y}", *left, f"{call.strike:.2f}", *right]


def cboe_old(quotes):
    yield ["SPX (SYNTHETIC: NOT MARKET DATA)", SPOT, "+0.00", ""]
    yield [f"{TODAY:%b %d %Y} @ 14:00 ET", ""]
    yield ["Calls", "Net", "Bid", "Ask", "Puts", "Net", "Bid", "Ask", ""]

    def half(q):
        letter = chr(ord("A") + q.expiry.month - 1 + 12 * (q.kind == "P"))
        symbol = f"SPX{q.expiry:%y%d}{letter}{q.strike}-E"
        return [f"{q.expiry:%y %b} {q.strike:.2f} ({symbol})", 0.0, q.bid, q.ask]

    for call, put in pairs(quotes):
        yield [*half(call), *half(put), ""]


def yahoo(quotes):
    yield ["contractSymbol", "strike", "lastPrice", "bid", "ask", "option_type", "expiration"]
    for q in quotes:
        stale = 12 * (q[:3] == (EXPIRIES[1], 850, "C"))  # an arbitrage, on purpose
        prices = [round(price + stale, 2) for price in (q.ask, q.bid, q.ask)]
        yield [q.occ("SPX"), q.strike, *prices, {"C": "call", "P": "put"}[q.kind], q.expiry]


def yahoo_calls(quotes):
    yield ["", "contractSymbol", "lastTradeDate", "strike", "bid", "ask", "spot"]
    for n, q in enumerate(quotes[::2]):
        yield [n, q.occ("SPX"), "2029-12-28 15:00:00+00:00", q.strike, q.bid, q.ask, SPOT]


def optionmetrics(quotes):
    yield ["date", "exdate", "cp_flag", "strike_price", "best_bid", "best_offer", "exercise_style"]
    for q in quotes:
        yield [f"{TODAY:%Y%m%d}", f"{q.expiry:%Y%m%d}", q.kind, 1000 * q.strike, q.bid, q.ask, "E"]


def deribit(quotes):
    yield ["instrument_name", "bid_price", "ask_price", "underlying_price"]
    for q in quotes:
        name = f"SYN-{q.expiry.day}{q.expiry:%b%y}-{q.strike}-{q.kind}".upper()
        coin = discount(q.expiry) * forward(q.expiry)
        bid, ask = (f"{price / coin:.6f}" if price else "" for price in (q.bid, q.ask))
        yield [name, bid, ask, f"{forward(q.expiry):.2f}"]


def optionsdx(quotes):
    names = "QUOTE_DATE UNDERLYING_LAST EXPIRE_DATE DTE C_BID C_ASK STRIKE P_BID P_ASK"
    yield [f" [{name}]" for name in names.split()]
    for c, p in pairs(quotes):
        cells = [TODAY, SPOT, c.expiry, (c.expiry - TODAY).days, c.bid, c.ask, c.strike]
        yield [f" {cell}" for cell in [*cells, p.bid, p.ask]]


def semicolon(quotes):
    yield ["Strike", "Bid", "Ask", "Expiry"]
    for q in quotes[::2]:
        yield [str(x).replace(".", ",") for x in (q.strike, q.bid, q.ask, (q.expiry - TODAY).days)]


def undiscounted(quotes):
    yield ["expiry", "strike", "quote", "call_fv", "forward"]
    for q in quotes[::2]:
        for side, price in (("bid", q.bid), ("mid", (q.bid + q.ask) / 2), ("ask", q.ask)):
            later = f"{price / discount(q.expiry):.4f}"
            yield [f"{years(q.expiry):.6f}", q.strike, side, later, f"{forward(q.expiry):.4f}"]


def nse(quotes):
    yield ["strikePrice", "expiryDate", "bidQty", "bidprice", "askPrice", "instrumentType"]
    for q in quotes:
        offer = 0 if q.strike == STRIKES[0] and q.kind == "C" else q.ask
        yield [q.strike, f"{q.expiry:%d-%b-%Y}", 50, q.bid, offer, f"{q.kind}E"]


LAYOUTS = [cboe, cboe_old, yahoo, yahoo_calls, optionmetrics, deribit, optionsdx]
LAYOUTS += [semicolon, undiscounted, nse]


def write(layout, quotes, folder):
    path = Path(folder, f"synthetic_{layout.__name__}.{'xlsx' if layout is nse else 'csv'}")
    if layout is nse:
        book = openpyxl.Workbook()
        book.active.title = "SYNTHETIC"
        for row in layout(quotes):
            book.active.append(row)
        book.save(path)
    else:
        encoding, delimiter = ("utf-8-sig", ";") if layout is semicolon else ("utf-8", ",")
        with path.open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(layout(quotes))
    return path


if __name__ == "__main__":
    for each in LAYOUTS:
        print(write(each, chain(), sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent))
