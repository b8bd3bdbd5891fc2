"""Bounds from quotes: the payoff's formula, the answer as JSON data, and as a report."""

from pathlib import Path
from typing import Any

from sparsemc._base.arrays import Function
from sparsemc._cli.answers import at, plain
from sparsemc._cli.formula import Formula
from sparsemc._cli.page import Page
from sparsemc._cli.quote_report import plain_expiry
from sparsemc._market.hedging.bounds import QuoteBound, QuoteBounds
from sparsemc._market.hedging.hedge import forward_schedule

_SHOWN = 12


def formula_payoff(text: str, count: int) -> Function:
    names = [f"S{k + 1}" for k in range(count)]
    with at("--payoff"):
        formula = Formula(text, dict.fromkeys(names, 1))
    return lambda *path: formula({n: s[..., None] for n, s in zip(names, path, strict=True)})


def summary(payoff: str, found: QuoteBounds) -> dict[str, Any]:
    arbitrage = found.arbitrage
    expiries = [
        {"expiry": plain_expiry(one.expiry), "quotes": len(one), "forward": one.forward}
        | {"discount": one.discount, "range": list(ends)}
        for one, ends in zip(arbitrage.slices, found.upper.hedge.ranges, strict=True)
    ]
    widened = {"total": arbitrage.total, "quotes": [_record(one) for one in arbitrage.widenings]}
    sides = {"lower": _side(found.lower), "upper": _side(found.upper)}
    return {"payoff": payoff, "expiries": expiries, "widened": widened} | sides


def _record(item: Any) -> dict[str, Any]:
    return dict(item._asdict(), expiry=plain_expiry(item.expiry))


def _side(bound: QuoteBound) -> dict[str, Any]:
    hedge = bound.hedge
    return {
        "value": bound.value,
        "gap": bound.gap,
        "proved": hedge.proved,
        "depends_on_range": bound.depends_on_range,
        "range_effect": plain(bound.range_effect),
        "expiries": [plain_expiry(expiry) for expiry in bound.expiries],
        "hedge": {
            "cost": hedge.cost,
            "quoted_cost": plain(hedge.quoted_cost),
            "cash": hedge.cash,
            "options": [_record(option) for option in hedge.options],
            "forwards": forward_schedule(hedge),
        },
    }


def print_bounds(report: dict[str, Any], folder: Path | None) -> None:
    page, lower, upper = Page(), report["lower"], report["upper"]
    page.say(
        f"{report['payoff']} is worth from {lower['value']:.6g} to {upper['value']:.6g}", "bold"
    )
    page.table(
        ["Price", "Expiry", "Quotes", "Forward", "Discount", "Hedged for prices"],
        [
            [f"S{k}", str(one["expiry"]), f"{one['quotes']:,}", f"{one['forward']:.6g}",
             f"{one['discount']:.5f}", "{:.6g} to {:.6g}".format(*one["range"])]
            for k, one in enumerate(report["expiries"], start=1)
        ],
    )  # fmt: skip
    if widened := report["widened"]["quotes"]:
        total = report["widened"]["total"]
        page.say(f"The quotes hold arbitrage: {len(widened):,} are widened, by {total:.6g} in all.")
        rows = [
            [
                one["label"],
                str(one["line"]),
                one["side"],
                f"{one['quoted']:.6g}",
                f"{one['widened']:.6g}",
            ]
            for one in widened[:_SHOWN]
        ]
        page.table(["Quote", "Line", "Side", "Quoted", "Widened"], rows, len(widened))
    else:
        page.say("The quotes hold no arbitrage.")
    _print_side(page, "Lower", lower, -1, len(report["expiries"]))
    _print_side(page, "Upper", upper, 1, len(report["expiries"]))
    where = f"are in {folder}" if folder else "are written by --hedges DIR, or --json"
    page.say(f"All the trades, with the forward position at every price, {where}.")


def _print_side(page: Page, name: str, side: dict[str, Any], sign: int, count: int) -> None:
    hedge, status = side["hedge"], "proved" if side["proved"] else "sampled"
    page.say("")
    page.say(
        f"{name} bound {side['value']:.6g} ({status}; a model comes within {side['gap']:.2g})",
        "bold",
    )
    deal = "Sell the payoff and make these trades, which cost" if sign > 0 else (
        "Buy the payoff and make these trades, which bring in"
    )  # fmt: skip
    page.say(f"{deal} {hedge['quoted_cost']:.6g} at the real quotes.")
    if side["depends_on_range"]:
        effect = (
            "without limit" if side["range_effect"] is None else f"by {side['range_effect']:.3g}"
        )
        page.say(f"It depends on the range: with the top doubled it moves {effect}.")
    if len(side["expiries"]) < count:
        page.say(f"It uses only the options of {' and '.join(map(str, side['expiries']))}.")
    options = sorted(hedge["options"], key=lambda one: -abs(one["quantity"]))
    rows = [
        ["buy" if sign * one["quantity"] > 0 else "sell", f"{abs(one['quantity']):.5g}",
         "call" if one["is_call"] else "put", str(one["expiry"]), f"{one['strike']:g}",
         f"{one['quoted']:.6g}", one["label"]]
        for one in options[:_SHOWN]
    ]  # fmt: skip
    if rows:
        page.table(
            ["Trade", "Units", "Type", "Expiry", "Strike", "Price", "Quote"], rows, len(options)
        )
    cash, today = sign * hedge["cash"], sign * hedge["forwards"][0]["quantity"]
    page.say(
        f"{'Lend' if cash >= 0 else 'Borrow'} {abs(cash):.6g}, and "
        f"{'buy' if today >= 0 else 'sell'} {abs(today):.5g} forward to the first expiry."
    )
