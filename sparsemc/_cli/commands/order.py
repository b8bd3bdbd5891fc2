"""``sparsemc order``."""

import re
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import InputError, SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.options import json_option, print_json

# The messages of `read_measure` name its keywords, which the command's user knows as options.
# Where one keyword begins with another, the longer must come first.
_OPTION_OF_KEYWORD = {
    "weights=False": "--equal-weights",
    "weights=": "--weights",
    "columns=": "--column",
    "normalize=True": "--normalize",
    "header=True": "--header",
    "header=False": "--no-header",
    "decimal=": "--decimal ",
    "separator=": "--separator ",
    "sheet=": "--sheet",
}


@click.command()
@click.argument("first", type=click.Path(path_type=Path), metavar="A.csv")
@click.argument("second", type=click.Path(path_type=Path), metavar="B.csv")
@click.option("--weights", metavar="COLUMN", help="The weights, by name or by position from 1.")
@click.option("--equal-weights", is_flag=True, help="No column holds weights.")
@click.option(
    "--column", "columns", multiple=True, metavar="COLUMN", help="A coordinate; repeat it."
)
@click.option("--normalize", is_flag=True, help="Divide the weights by their sum.")
@click.option("--header/--no-header", default=None, help="Whether the first row names the columns.")
@click.option("--decimal", metavar="MARK", help="The decimal mark, if it cannot be told.")
@click.option("--separator", metavar="MARK", help="The separator, if it cannot be told.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--tol", type=float, metavar="AMOUNT", help="The violation to tolerate.")
@json_option
def order(
    first: Path,
    second: Path,
    weights: str | None,
    equal_weights: bool,
    columns: tuple[str, ...],
    tol: float | None,
    as_json: bool,
    **layout: Any,
) -> None:
    """Decide whether the weighted points of A.csv are below those of B.csv in convex order.

    Each file has a row for each point, a column for each coordinate, and perhaps a column of
    weights. Coordinates are matched by position, and the options apply to both files. The exit
    status is 0 whatever the verdict, and 1 if a file cannot be used.
    """
    if weights is not None and equal_weights:
        raise click.UsageError("give --weights or --equal-weights, not both")
    from sparsemc import __version__
    from sparsemc._cli.verdicts import describe_verdict, describe_violation, verdict_data
    from sparsemc._files.points import read_measure
    from sparsemc._order.verdict import convex_order

    layout["weights"] = _column(weights) if weights else weights
    if equal_weights:
        layout["weights"] = False
    layout["columns"] = [_column(name) for name in columns] or None
    try:
        a = read_measure(first, **layout)
        b = read_measure(second, **layout)
        if a.dimension != b.dimension:
            raise InputError(
                f"the points of {first} have dimension {a.dimension}, and those of {second} "
                f"{b.dimension}; choose the coordinates with --column"
            )
        verdict = verdict_data(convex_order(a, b, tol))
    except SparsemcError as error:
        raise click.ClickException(printable(_in_terms_of_options(str(error)))) from None
    except MemoryError:
        raise click.ClickException("out of memory; use fewer points") from None

    names = [str(first), str(second)]
    if as_json:
        inputs = {"laws": names, "points": [len(a), len(b)], "dimension": a.dimension}
        print_json({"sparsemc": __version__, **inputs, **verdict})
    else:
        wording = describe_verdict(verdict, *names)
        click.echo(printable(f"{wording.answer} in convex order"))
        click.echo(printable(f"evidence: {wording.evidence}"))
        if verdict["holds"] is False:
            click.echo(f"violation: {describe_violation(verdict)}")
        click.echo(f"read: {len(a):,} and {len(b):,} points in dimension {a.dimension}")


def _column(text: str) -> str | int:
    """A column's position if the text is a whole number, and otherwise its name."""
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else text


def _in_terms_of_options(message: str) -> str:
    keywords = "|".join(_OPTION_OF_KEYWORD)
    return re.sub(keywords, lambda match: _OPTION_OF_KEYWORD[match[0]], message)
