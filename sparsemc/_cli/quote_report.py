"""What was understood from a file of quotes: as JSON data, and as a report."""

from typing import Any

from sparsemc._cli.page import Page
from sparsemc._market.expiries import Expiry
from sparsemc._market.quotes import Quotes, all_slices

_LINES_SHOWN = 6


def plain_expiry(expiry: Expiry) -> str | float:
    return expiry if isinstance(expiry, float) else expiry.isoformat()


def summary(quotes: Quotes) -> dict[str, Any]:
    forwards = quotes.forwards
    return {
        "underlying": quotes.underlying,
        "date": quotes.date and quotes.date.isoformat(),
        "spot": quotes.spot,
        "american": quotes.american,
        "quotes": len(quotes),
        "columns": quotes.columns,
        "expiries": [
            {
                "expiry": plain_expiry(one.expiry),
                "years": one.years,
                "root": one.root,
                "calls": int(one.is_call.sum()),
                "puts": int((~one.is_call).sum()),
                "strikes": [float(one.strike[0]), float(one.strike[-1])],
                "forward": forwards[one.expiry],
                "forward_source": one.forward_source,
                "discount": one.discount,
                "discount_source": one.discount_source,
            }
            for one in all_slices(quotes)
        ],
        "left_out": [
            {"reason": reason, "count": len(lines), "lines": sorted(set(lines))}
            for reason, lines in quotes.left_out.items()
        ],
        "notes": list(quotes.notes),
    }


def print_quotes(report: dict[str, Any]) -> None:
    page = Page()
    title = f"{report['quotes']:,} quotes"
    for key, form in (("underlying", " on {}"), ("date", " of {}"), ("spot", ", spot {:.8g}")):
        title += form.format(report[key]) if report[key] else ""
    page.say(title, "bold")
    page.say("Columns: " + ", ".join(f"{role}={name}" for role, name in report["columns"].items()))
    headers = ["Expiry", "Root", "Calls", "Puts", "Strikes", "Forward", "Discount", "From"]
    page.table(headers, [_expiry(one) for one in report["expiries"]])
    if report["left_out"]:
        rows = [
            [one["reason"], f"{one['count']:,}", _lines(one["lines"])] for one in report["left_out"]
        ]
        page.table(["Left out", "Quotes", "Lines"], rows)
    else:
        page.say("Nothing is left out.")
    for note in report["notes"]:
        page.say(f"Note: {note}")


def _expiry(one: dict[str, Any]) -> list[str]:
    expiry = one["expiry"]
    return [
        expiry if isinstance(expiry, str) else f"{expiry:.6g} ({expiry * 365:.5g}d)",
        one["root"] or "",
        f"{one['calls']:,}",
        f"{one['puts']:,}",
        "{:.6g} to {:.6g}".format(*one["strikes"]),
        "" if one["forward"] is None else f"{one['forward']:#.6g}".rstrip("."),
        f"{one['discount']:.5f}",
        "; ".join(dict.fromkeys([one["forward_source"], one["discount_source"]])),
    ]


def _lines(lines: list[int]) -> str:
    return ", ".join(map(str, lines[:_LINES_SHOWN])) + ", ..." * (len(lines) > _LINES_SHOWN)
