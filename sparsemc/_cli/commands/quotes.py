"""``sparsemc quotes``."""

import json
import logging
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.reading import reading_options


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="QUOTES")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
@reading_options
def quotes(file: Path, as_json: bool, reading: dict[str, Any]) -> None:
    """Show what is understood from a file of option quotes, CSV or xlsx.

    That is its columns, its expiries with their forwards and discounts, and the quotes that are
    left out, by reason. The exit status is 1 if the file cannot be used.
    """
    from sparsemc._cli.quote_report import print_quotes, summary
    from sparsemc._market.reading.read import read_quotes

    log = logging.getLogger(read_quotes.__module__)
    log.disabled = True  # the report has all that it would say
    try:
        report = summary(read_quotes(file, **reading))
    except SparsemcError as error:
        raise click.ClickException(printable(str(error))) from None
    finally:
        log.disabled = False
    if as_json:
        click.echo(json.dumps(report, allow_nan=False))
    else:
        print_quotes(report)
