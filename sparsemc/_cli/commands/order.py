"""``sparsemc order``."""

import json
import re
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import InputError, SparsemcError
from sparsemc._base.text import printable

# The reader's messages name its keyword arguments; here those are options.
_OPTIONS = {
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
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def order(
    first: Path,
    second: Path,
    weights: str | None,
    equal_weights: bool,
    columns: tuple[str, ...],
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
    from sparsemc._cli.verdicts import in_words, verdict
    from sparsemc._files.points import read_measure
    from sparsemc._order.verdict import convex_order

    layout["weights"] = False if equal_weights else weights and _column(weights)
    layout["columns"] = [_column(name) for name in columns] or None
    try:
        a, b = read_measure(first, **layout), read_measure(second, **layout)
        if a.dimension != b.dimension:
            raise InputError(
                f"the points of {first} have dimension {a.dimension}, and those of {second} "
                f"{b.dimension}; choose the coordinates with --column"
            )
        answer = verdict(convex_order(a, b))
    except SparsemcError as error:
        message = re.sub("|".join(_OPTIONS), lambda found: _OPTIONS[found[0]], str(error))
        raise click.ClickException(printable(message)) from None
    except MemoryError:
        raise click.ClickException("out of memory; use fewer points") from None
    names = [str(first), str(second)]
    if as_json:
        sizes = {"laws": names, "points": [len(a), len(b)], "dimension": a.dimension}
        click.echo(json.dumps({"sparsemc": __version__} | sizes | answer, allow_nan=False))
        return
    said, evidence = in_words(answer, *names)
    sizes_read = f"{len(a):,} and {len(b):,} points in dimension {a.dimension}"
    for line in (f"{said} in convex order", f"evidence: {evidence}", f"read: {sizes_read}"):
        click.echo(printable(line))


def _column(text: str) -> str | int:
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else text
