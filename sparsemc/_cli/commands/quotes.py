"""``sparsemc quotes``."""

import logging
from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.options import json_option, print_json
from sparsemc._cli.quote_options import quote_options


@click.command()
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="QUOTES..."
)
@json_option
@quote_options
def quotes(files: tuple[Path, ...], as_json: bool, reading: dict[str, Any]) -> None:
    """Show what is understood from files of option quotes: CSV, xlsx, JSON or Parquet.

    That is the columns, the expiries with their forwards and discounts, and the quotes that are
    left out, by reason. Several files make one chain. The exit status is 1 if one cannot be used.
    """
    from sparsemc._cli.quote_report import print_quotes, quotes_data
    from sparsemc._market.reading.read import read_quotes

    # The report holds all that the reader would log.
    reader_log = logging.getLogger(read_quotes.__module__)
    reader_log.disabled = True
    try:
        report = quotes_data(read_quotes(files, **reading))
    except SparsemcError as error:
        raise click.ClickException(printable(str(error))) from None
    finally:
        reader_log.disabled = False
    if as_json:
        print_json(report)
    else:
        print_quotes(report)
