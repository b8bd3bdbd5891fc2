"""The report of ``sparsemc quotes``: what was understood from a file, as JSON data and in words."""

from sparsemc._cli.answers import Answer
from sparsemc._cli.printer import Printer
from sparsemc._market.cautions import PROBABLY_MISREAD
from sparsemc._market.expiries import Expiry
from sparsemc._market.quotes import Quotes, all_slices

_MAX_LINES_LISTED = 6  # for each reason to leave quotes out; the JSON has them all
_DAYS_A_YEAR = 365  # the day count that the reader uses, Actual/365

_EXPIRY_HEADERS = ["Expiry", "Root", "Calls", "Puts", "Strikes", "Forward", "Discount", "From"]


def json_expiry(expiry: Expiry) -> str | float:
    """A number of years as it is, and a date in ISO form."""
    return expiry if isinstance(expiry, float) else expiry.isoformat()


def quotes_data(quotes: Quotes) -> Answer:
    return {
        "underlying": quotes.underlying,
        "date": None if quotes.date is None else quotes.date.isoformat(),
        "spot": quotes.spot,
        "american": quotes.american,
        "quotes": len(quotes),
        "columns": quotes.columns,
        "expiries": _expiries_data(quotes),
        "left_out": [
            {"reason": reason, "count": len(lines), "lines": sorted(set(lines))}
            for reason, lines in quotes.left_out.items()
        ],
        "implausible": list(quotes.implausible),
        "notes": list(quotes.notes),
    }


def _expiries_data(quotes: Quotes) -> list[Answer]:
    forwards = quotes.forwards
    return [
        {
            "expiry": json_expiry(quoted.expiry),
            "years": quoted.years,
            "root": quoted.root,
            "calls": int(quoted.is_call.sum()),
            "puts": int((~quoted.is_call).sum()),
            "strikes": [float(quoted.strike[0]), float(quoted.strike[-1])],
            "forward": forwards[quoted.expiry],
            "forward_source": quoted.forward_source,
            "discount": quoted.discount,
            "discount_source": quoted.discount_source,
            "early_exercise": quoted.early_exercise,
        }
        for quoted in all_slices(quotes)
    ]


def print_quotes(report: Answer) -> None:
    printer = Printer()
    printer.line(_title(report), "bold")
    if report["implausible"]:
        printer.line(f"Warning: {PROBABLY_MISREAD}. The first note says why.", "bold")
    columns = ", ".join(f"{role}={name}" for role, name in report["columns"].items())
    printer.line(f"Columns: {columns}")
    printer.table(_EXPIRY_HEADERS, [_expiry_row(entry) for entry in report["expiries"]])
    if report["left_out"]:
        rows = [_left_out_row(entry) for entry in report["left_out"]]
        printer.table(["Left out", "Quotes", "Lines"], rows)
    else:
        printer.line("Nothing is left out.")
    for note in report["notes"]:
        printer.line(f"Note: {note}")


def _title(report: Answer) -> str:
    title = f"{report['quotes']:,} quotes"
    if report["underlying"]:
        title += f" on {report['underlying']}"
    if report["date"]:
        title += f" of {report['date']}"
    if report["spot"]:
        title += f", spot {report['spot']:.8g}"
    if any(entry["early_exercise"] for entry in report["expiries"]):
        title += ", American"
    return title


def _expiry_row(entry: Answer) -> list[str]:
    expiry = entry["expiry"]
    if not isinstance(expiry, str):
        expiry = f"{expiry:.6g} ({expiry * _DAYS_A_YEAR:.5g}d)"
    lowest_strike, highest_strike = entry["strikes"]
    forward = "" if entry["forward"] is None else f"{entry['forward']:#.6g}".rstrip(".")
    distinct_sources = dict.fromkeys([entry["forward_source"], entry["discount_source"]])
    return [
        expiry,
        entry["root"] or "",
        f"{entry['calls']:,}",
        f"{entry['puts']:,}",
        f"{lowest_strike:.6g} to {highest_strike:.6g}",
        forward,
        f"{entry['discount']:.5f}",
        "; ".join(distinct_sources),
    ]


def _left_out_row(entry: Answer) -> list[str]:
    lines = [str(line) for line in entry["lines"][:_MAX_LINES_LISTED]]
    if len(entry["lines"]) > _MAX_LINES_LISTED:
        lines.append("...")
    return [entry["reason"], f"{entry['count']:,}", ", ".join(lines)]
