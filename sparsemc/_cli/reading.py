"""The options of every command that reads quotes."""

import functools
from collections.abc import Callable
from typing import Any

import click


def _pairs(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if not all("=" in item for item in given):
        raise click.BadParameter(f"write it as {option.metavar}")
    return dict(item.split("=", 1) for item in given) or None


def _by_expiry(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    pairs = _pairs(context, option, given)
    return pairs and {key: click.FLOAT(value, option, context) for key, value in pairs.items()}


def _separator(_: click.Context, __: click.Parameter, given: str | None) -> str | None:
    return given and {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)


def _many(name: str, metavar: str, callback: Any, text: str) -> tuple[str, dict[str, Any]]:
    return name, {"metavar": metavar, "multiple": True, "callback": callback, "help": text}


_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "columns": _many(
        "--column", "ROLE=NAME", _pairs, "Say what a column holds, as in strike=K. Repeatable."
    ),
    "spot": ("--spot", {"type": float, "help": "The underlying's price today."}),
    "date": ("--date", {"metavar": "DATE", "help": "The day of the quotes, as 2024-01-31."}),
    "rate": ("--rate", {"type": float, "help": "The continuous interest rate, as 0.05."}),
    "dividend": ("--dividend", {"type": float, "help": "The yield that goes with --spot."}),
    "forwards": _many("--forward", "EXPIRY=PRICE", _by_expiry, "An expiry's forward. Repeatable."),
    "discounts": _many(
        "--discount", "EXPIRY=FACTOR", _by_expiry, "An expiry's discount factor. Repeatable."
    ),
    "root": ("--root", {"help": "The contract to take where there are several, as SPXW."}),
    "underlying": ("--underlying", {"help": "The underlying to take where there are several."}),
    "expiry": ("--expiry", {"help": "The only expiry, for a file that does not say."}),
    "option_type": (
        "--option-type",
        {"type": click.Choice(["call", "put"]), "help": "For a file that does not say."},
    ),
    "prices": (
        "--prices",
        {
            "type": click.Choice(["cash", "coin", "undiscounted"]),
            "help": "Today's money, units of the underlying, or money at expiry.",
        },
    ),
    "strike_divisor": ("--strike-divisor", {"type": float, "help": "1000 for strikes times 1000."}),
    "expiry_unit": (
        "--expiry-unit",
        {"type": click.Choice(["date", "days", "years"]), "help": "For expiries that are numbers."},
    ),
    "date_order": (
        "--date-order",
        {"type": click.Choice(["dmy", "mdy", "ymd"]), "help": "For dates such as 05/10/2019."},
    ),
    "decimal": ("--decimal", {"type": click.Choice([".", ","]), "help": "The decimal mark."}),
    "separator": (
        "--separator",
        {"callback": _separator, "help": "A comma, a semicolon, a bar, tab or space."},
    ),
    "sheet": ("--sheet", {"help": "The sheet of a workbook."}),
}


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options. The command gets them as `reading`, the keywords of `read_quotes`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        reading = {name: arguments.pop(name) for name in _OPTIONS}
        command(**arguments, reading={k: v for k, v in reading.items() if v is not None})

    decorated: Callable[..., None] = gathered
    for name, (flag, settings) in reversed(_OPTIONS.items()):
        decorated = click.option(flag, name, **settings)(decorated)
    return decorated
