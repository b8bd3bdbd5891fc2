"""``sparsemc bounds``."""

import json
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.options import scheduler_option
from sparsemc._cli.reading import reading_options


class _Command(click.Command):
    """``--expiries A B C``: click has no option with any number of values, so it is repeated."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt: list[str] = []
        listing = False
        for word in args:
            if listing and not word.startswith("-") and not Path(word).is_file():
                spelt += ["--expiries", word] if spelt[-1] != "--expiries" else [word]
                continue
            listing = word.partition("=")[0] == "--expiries"
            spelt.append(word)
        return super().parse_args(ctx, spelt)


@click.command(cls=_Command)
@click.argument("file", type=click.Path(path_type=Path), metavar="QUOTES")
@click.option(
    "--expiries",
    multiple=True,
    required=True,
    metavar="DATE...",
    help="One or more, the earliest first, as sparsemc quotes lists them.",
)
@click.option("--payoff", required=True, metavar="FORMULA", help="In S1, S2, ...: one an expiry.")
@click.option("--top", type=float, help="The highest price, in forwards. At least 3 by default.")
@click.option(
    "--bottom", type=float, default=0.0, help="The lowest price, in forwards; 0 by default."
)
@click.option("--strict", is_flag=True, help="Refuse quotes that hold arbitrage, and show it.")
@click.option("--cells", type=int, help="For three or more expiries: the cells of the range.")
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
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
@scheduler_option
@reading_options
def bounds(
    file: Path,
    expiries: tuple[str, ...],
    payoff: str,
    hedges: Path | None,
    plots: Path | None,
    as_json: bool,
    reading: dict[str, Any],
    **terms: Any,
) -> None:
    """The least and greatest price of a payoff in any model that fits a file of option quotes.

    The payoff is paid at the last expiry. Each bound comes with the trades that enforce it. The
    exit status is 1 if the file or the formula cannot be used.
    """
    from sparsemc import plot
    from sparsemc._base.atomic import make_folder
    from sparsemc._cli.bounds_report import formula_payoff, print_bounds, summary
    from sparsemc._cli.pictures import Album
    from sparsemc._market.hedging.bounds import quote_bounds
    from sparsemc._market.reading.read import read_quotes

    try:
        f = formula_payoff(payoff, len(expiries))
        quotes = read_quotes(file, **reading)
        quotes.slices(expiries)
        album = None if plots is None else Album(plots)
        if hedges is not None:
            make_folder(hedges)
        found = quote_bounds(quotes, f, expiries, **terms)
        for bound in found.lower, found.upper:
            if hedges is not None:
                bound.hedge.to_csv(hedges / f"{bound.side}.csv")
            if album is not None:
                album.add(f"{bound.side}-hedge", plot.hedge, bound, f)
    except SparsemcError as error:
        raise click.ClickException(printable(error)) from None
    except MemoryError:
        raise click.ClickException("out of memory; use fewer expiries or cells") from None
    if as_json:
        click.echo(json.dumps(summary(payoff, found), allow_nan=False))
    else:
        print_bounds(summary(payoff, found), hedges)
