"""The report of ``sparsemc bounds``, as JSON data and in words.

The JSON holds each hedge as a portfolio that ends above the payoff (upper) or below it (lower).
The words give the trades to make: the upper hedge is bought, and the lower one is sold.
"""

from itertools import islice
from pathlib import Path
from typing import Any

from sparsemc._cli.answers import Answer, json_numbers
from sparsemc._cli.printer import Printer
from sparsemc._cli.quote_report import json_expiry
from sparsemc._market.hedging.bounds import QuoteBound, QuoteBounds
from sparsemc._market.hedging.hedge import forward_schedule

_MAX_ROWS = 12  # of a table of quotes or trades; the JSON and the CSV files have them all

_EXPIRY_HEADERS = ["Price", "Expiry", "Quotes", "Forward", "Discount", "Hedged for prices"]
_WIDENING_HEADERS = ["Quote", "Line", "Side", "Quoted", "Widened"]
_TRADE_HEADERS = ["Trade", "Units", "Type", "Expiry", "Strike", "Price", "Quote"]


def bounds_data(
    bounds: QuoteBounds,
    payoff: str,
    cash_flow: str | None,
    ends: str | None,
    all_forwards: bool,
) -> Answer:
    """The report. It names `cash_flow` and `ends` only if they are given.

    The later forward trades can be very many, and are listed only with `all_forwards`.
    """
    formulas = {"payoff": payoff, "cash_flow": cash_flow, "ends": ends}
    arbitrage = bounds.arbitrage
    expiries = [
        {
            "expiry": json_expiry(quoted.expiry),
            "quotes": len(quoted),
            "forward": quoted.forward,
            "discount": quoted.discount,
            "range": list(price_range),
        }
        for quoted, price_range in zip(arbitrage.slices, bounds.upper.hedge.ranges, strict=True)
    ]
    widenings = [_record_data(widening) for widening in arbitrage.widenings]
    return {
        **{key: text for key, text in formulas.items() if text is not None},
        "expiries": expiries,
        "widened": {"total": arbitrage.total, "quotes": widenings},
        "lower": _bound_data(bounds.lower, all_forwards),
        "upper": _bound_data(bounds.upper, all_forwards),
    }


def _record_data(record: Any) -> Answer:
    """The fields of a named tuple that has an `expiry`."""
    return {**record._asdict(), "expiry": json_expiry(record.expiry)}


def _bound_data(bound: QuoteBound, all_forwards: bool) -> Answer:
    hedge = bound.hedge
    return {
        "value": bound.value,
        "gap": bound.gap,
        "proved": hedge.proved,
        "estimated": hedge.estimated,
        "depends_on_range": bound.depends_on_range,
        "range_effect": json_numbers(bound.range_effect),
        "expiries": [json_expiry(expiry) for expiry in bound.expiries],
        "hedge": {
            "cost": hedge.cost,
            "quoted_cost": json_numbers(hedge.quoted_cost),
            "cash": hedge.cash,
            "options": [_record_data(option) for option in hedge.options],
            "forwards": list(islice(forward_schedule(hedge), None if all_forwards else 1)),
        },
    }


def print_bounds(report: Answer, hedge_folder: Path | None) -> None:
    printer = Printer()
    for warning in report["warnings"]:
        printer.line(f"Warning: {warning}.", "bold")
    lower = report["lower"]["value"]
    upper = report["upper"]["value"]
    printer.line(f"{report['payoff']} is worth from {lower:.6g} to {upper:.6g}", "bold")
    if "model" in report:
        _print_model_price(printer, report["model"])
    if "cash_flow" in report:
        printer.line(f"That includes the cash flow {report['cash_flow']} at each expiry.")
    if "ends" in report:
        printer.line(f"The contract ends at the first expiry at which {report['ends']}.")
    rows = [_expiry_row(number, entry) for number, entry in enumerate(report["expiries"], start=1)]
    printer.table(_EXPIRY_HEADERS, rows)
    _print_widenings(printer, report["widened"])
    for side in ("lower", "upper"):
        printer.line("")
        _print_bound(printer, side, report[side], len(report["expiries"]))
        _print_trades(printer, side, report[side]["hedge"])
    where = f"are in {hedge_folder}" if hedge_folder else "are written by --hedges DIR, or --json"
    printer.line(f"All the trades, with the forward position at every price, {where}.")


def _print_model_price(printer: Printer, price: Answer) -> None:
    text = f"A local volatility model that fits the same quotes gives {price['value']:.6g}"
    if price["paths"]:
        text += f" (standard error {price['standard_error']:.2g}, from {price['paths']:,} paths)"
    printer.line(text, "bold")


def _expiry_row(number: int, entry: Answer) -> list[str]:
    low, high = entry["range"]
    return [
        f"S{number}",
        str(entry["expiry"]),
        f"{entry['quotes']:,}",
        f"{entry['forward']:.6g}",
        f"{entry['discount']:.5f}",
        f"{low:.6g} to {high:.6g}",
    ]


def _print_widenings(printer: Printer, widened: Answer) -> None:
    quotes = widened["quotes"]
    if not quotes:
        printer.line("The quotes hold no arbitrage.")
        return
    total = widened["total"]
    printer.line(f"The quotes hold arbitrage: {len(quotes):,} are widened, by {total:.6g} in all.")
    rows = [_widening_row(quote) for quote in quotes[:_MAX_ROWS]]
    printer.table(_WIDENING_HEADERS, rows, total=len(quotes))


def _widening_row(quote: Answer) -> list[str]:
    return [
        quote["label"],
        str(quote["line"]),
        quote["side"],
        f"{quote['quoted']:.6g}",
        f"{quote['widened']:.6g}",
    ]


def _print_bound(printer: Printer, side: str, bound: Answer, expiries: int) -> None:
    status = "proved" if bound["proved"] else "sampled"
    if bound["estimated"]:
        status = "estimated"
    evidence = f"{status}; a model comes within {bound['gap']:.2g}"
    printer.line(f"{side.capitalize()} bound {bound['value']:.6g} ({evidence})", "bold")
    if side == "upper":
        deal = "Sell the payoff and make these trades, which cost"
    else:
        deal = "Buy the payoff and make these trades, which bring in"
    printer.line(f"{deal} {bound['hedge']['quoted_cost']:.6g} at the real quotes.")
    if bound["depends_on_range"]:
        effect = bound["range_effect"]
        movement = "without limit" if effect is None else f"by {effect:.3g}"
        printer.line(f"It depends on the range: with the top doubled it moves {movement}.")
    if len(bound["expiries"]) < expiries:
        used = " and ".join(map(str, bound["expiries"]))
        printer.line(f"It uses only the options of {used}.")


def _print_trades(printer: Printer, side: str, hedge: Answer) -> None:
    sign = 1 if side == "upper" else -1
    options = sorted(hedge["options"], key=lambda option: -abs(option["quantity"]))
    if options:
        rows = [_trade_row(option, sign) for option in options[:_MAX_ROWS]]
        printer.table(_TRADE_HEADERS, rows, total=len(options))
    cash = sign * hedge["cash"]
    forward = sign * hedge["forwards"][0]["quantity"]
    printer.line(
        f"{'Lend' if cash >= 0 else 'Borrow'} {abs(cash):.6g}, and "
        f"{'buy' if forward >= 0 else 'sell'} {abs(forward):.5g} forward to the first expiry."
    )


def _trade_row(option: Answer, sign: int) -> list[str]:
    return [
        "buy" if sign * option["quantity"] > 0 else "sell",
        f"{abs(option['quantity']):.5g}",
        "call" if option["is_call"] else "put",
        str(option["expiry"]),
        f"{option['strike']:g}",
        f"{option['quoted']:.6g}",
        option["label"],
    ]
