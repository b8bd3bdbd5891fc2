"""``sparsemc bounds``."""

import warnings
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import AccuracyWarning, SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.options import json_option, print_json, scheduler_option
from sparsemc._cli.quote_options import quote_options

_LOOSE = (
    "a bound is valid but may be loose, since its gap is over 5% of its size; "
    "fewer expiries, more --cells or a narrower range (--bottom, --top) may tighten it"
)


class ExpiriesCommand(click.Command):
    """A command that accepts ``--expiries A B C``.

    Click has no option with any number of values, so the flag is repeated before each. The list
    ends at the next option, or at the name of a file.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        expanded: list[str] = []
        in_list = False
        for word in args:
            is_expiry = in_list and not word.startswith("-") and not Path(word).is_file()
            if not is_expiry:
                in_list = word.partition("=")[0] == "--expiries"
            elif expanded[-1] != "--expiries":
                expanded.append("--expiries")
            expanded.append(word)
        return super().parse_args(ctx, expanded)


@click.command(cls=ExpiriesCommand)
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="QUOTES..."
)
@click.option(
    "--expiries",
    multiple=True,
    required=True,
    metavar="DATE...",
    help="One or more, the earliest first, as sparsemc quotes lists them.",
)
@click.option("--payoff", required=True, metavar="FORMULA", help="In S1, S2, ...: one an expiry.")
@click.option(
    "--cash-flow",
    metavar="FORMULA",
    help="Paid at each expiry. In its price S, and its number n from 1.",
)
@click.option(
    "--ends",
    metavar="FORMULA",
    help="A test in S and n. Where it holds, nothing is paid after that expiry's cash flow.",
)
@click.option("--top", type=float, help="The highest price, in forwards. At least 3 by default.")
@click.option(
    "--bottom", type=float, default=0.0, help="The lowest price, in forwards; 0 by default."
)
@click.option("--strict", is_flag=True, help="Refuse quotes that hold arbitrage, and show it.")
@click.option("--cells", type=int, help="For three or more expiries: the cells of the range.")
@click.option(
    "--model",
    "with_model",
    is_flag=True,
    help="Also give the price in a local volatility model that fits the same quotes.",
)
@click.option(
    "--hedges",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write the trades, as lower.csv and upper.csv in this folder.",
)
@click.option(
    "--plots",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Draw the hedges in this folder.",
)
@json_option
@scheduler_option
@quote_options
def bounds(
    files: tuple[Path, ...],
    expiries: tuple[str, ...],
    payoff: str,
    cash_flow: str | None,
    ends: str | None,
    with_model: bool,
    hedges: Path | None,
    plots: Path | None,
    as_json: bool,
    reading: dict[str, Any],
    **settings: Any,
) -> None:
    """The least and greatest price of a payoff in any model that fits a file of option quotes.

    The payoff is paid at the last expiry, and a cash flow at each. Each bound comes with the trades
    that enforce it. The exit status is 1 if the file or the formula cannot be used.
    """
    from sparsemc import plot
    from sparsemc._base.atomic import make_folder
    from sparsemc._cli.bounds_report import bounds_data, print_bounds
    from sparsemc._cli.picture_folder import PictureFolder
    from sparsemc._cli.quote_payoff import quote_payoff
    from sparsemc._market.cautions import cautions
    from sparsemc._market.hedging.bounds import quote_bounds
    from sparsemc._market.reading.read import read_quotes

    try:
        contract = quote_payoff(len(expiries), payoff, cash_flow, ends)
        quotes = read_quotes(files, **reading)
        quotes.slices(expiries)  # This refuses unknown expiries before any folder is made.
        pictures = None if plots is None else PictureFolder(plots)
        if hedges is not None:
            make_folder(hedges)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            result = quote_bounds(quotes, contract, expiries, **settings)
        model_price = None
        if with_model:
            from sparsemc._cli.calibration_report import model_price_data

            price_range = (settings["top"], settings["bottom"])
            model_price = model_price_data(quotes, contract, expiries, *price_range)
        for bound in (result.lower, result.upper):
            if hedges is not None:
                bound.hedge.to_csv(hedges / f"{bound.side}.csv")
            if pictures is not None:
                pictures.add(f"{bound.side}-hedge", plot.hedge, bound, contract)
    except SparsemcError as error:
        raise click.ClickException(printable(error)) from None
    except MemoryError:
        raise click.ClickException("out of memory; use fewer expiries or cells") from None
    report = bounds_data(result, payoff, cash_flow, ends, all_forwards=as_json)
    report["warnings"] = cautions(quotes.implausible, result.arbitrage)
    if any(each.category is AccuracyWarning for each in caught):
        report["warnings"].insert(0, _LOOSE)
    if model_price is not None:
        report["model"] = model_price
    if as_json:
        print_json(report)
    else:
        print_bounds(report, hedges)
