"""The options of every command that reads quotes. Each is a keyword of `read_quotes`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import click

# Names for the separators that are awkward to type in a shell.
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class _QuoteOption(NamedTuple):
    flag: str
    settings: dict[str, Any]  # the keywords of `click.option`


def _option(flag: str, help_text: str, **settings: Any) -> _QuoteOption:
    return _QuoteOption(flag, {"help": help_text, **settings})


def _choice(flag: str, help_text: str, *choices: str) -> _QuoteOption:
    return _option(flag, help_text, type=click.Choice(choices))


def _repeatable(flag: str, help_text: str, metavar: str, parse: Callable[..., Any]) -> _QuoteOption:
    return _option(flag, f"{help_text} Repeatable.", metavar=metavar, multiple=True, callback=parse)


def _parse_pairs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str] | None:
    """The values of a repeated KEY=VALUE option, or None if it is not given."""
    if not all("=" in item for item in given):
        raise click.BadParameter(f"write it as {option.metavar}")
    return dict(item.split("=", 1) for item in given) or None


def _parse_numbers(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float] | None:
    """The values of a repeated KEY=NUMBER option, or None if it is not given."""
    pairs = _parse_pairs(context, option, given)
    if pairs is None:
        return None
    return {key: click.FLOAT(value, option, context) for key, value in pairs.items()}


def _parse_separator(
    context: click.Context, option: click.Parameter, given: str | None
) -> str | None:
    return None if given is None else _SEPARATOR_NAMES.get(given, given)


_OPTIONS = {
    "columns": _repeatable(
        "--column", "Say what a column holds, as in strike=K.", "ROLE=NAME", _parse_pairs
    ),
    "spot": _option("--spot", "The underlying's price today.", type=float),
    "date": _option("--date", "The day of the quotes, as 2024-01-31.", metavar="DATE"),
    "rate": _option("--rate", "The continuous interest rate, as 0.05.", type=float),
    "dividend": _option("--dividend", "The yield that goes with --spot.", type=float),
    "forwards": _repeatable("--forward", "An expiry's forward.", "EXPIRY=PRICE", _parse_numbers),
    "discounts": _repeatable(
        "--discount", "An expiry's discount factor.", "EXPIRY=FACTOR", _parse_numbers
    ),
    "root": _option("--root", "The contract to take where there are several, as SPXW."),
    "underlying": _option("--underlying", "The underlying to take where there are several."),
    "expiry": _option("--expiry", "The only expiry, for a file that does not say."),
    "option_type": _choice("--option-type", "For a file that does not say.", "call", "put"),
    "prices": _choice(
        "--prices",
        "Today's money, units of the underlying, money at expiry, or implied volatilities.",
        "cash",
        "coin",
        "undiscounted",
        "volatility",
    ),
    "strike_divisor": _option("--strike-divisor", "1000 for strikes times 1000.", type=float),
    "expiry_unit": _choice(
        "--expiry-unit", "For expiries that are numbers.", "date", "days", "years"
    ),
    "date_order": _choice("--date-order", "For dates such as 05/10/2019.", "dmy", "mdy", "ymd"),
    "decimal": _choice("--decimal", "The decimal mark.", ".", ","),
    "separator": _option(
        "--separator", "A comma, a semicolon, a bar, tab or space.", callback=_parse_separator
    ),
    "sheet": _option("--sheet", "The sheet of a workbook, or the table in a zip or JSON file."),
    "exercise": _choice(
        "--exercise", "The style, if it is not told rightly.", "american", "european"
    ),
    "early_exercise": _choice(
        "--early-exercise",
        "Take a bound on its value off bids, or a model's estimate off quotes.",
        "bound",
        "estimate",
    ),
}


def quote_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options. The command gets those that are given as one dictionary, `reading`."""

    @functools.wraps(command)
    def gathered(**arguments: Any) -> None:
        values = {keyword: arguments.pop(keyword) for keyword in _OPTIONS}
        reading = {keyword: value for keyword, value in values.items() if value is not None}
        command(**arguments, reading=reading)

    decorated: Callable[..., None] = gathered
    # Decorators apply from the bottom up, so this lists them in the order above.
    for keyword, option in reversed(_OPTIONS.items()):
        decorated = click.option(option.flag, keyword, **option.settings)(decorated)
    return decorated
