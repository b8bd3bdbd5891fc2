"""``sparsemc run``."""

import json
from pathlib import Path

import click

from sparsemc._base.errors import SparsemcError


@click.command()
@click.argument("model", type=click.Path(path_type=Path), metavar="MODEL.toml")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def run(model: Path, as_json: bool) -> None:
    """Build the chains of a model file and answer its questions.

    The exit status is 0 whatever the verdicts, and 1 if the file cannot be used. The first run
    compiles the kernels that it needs, which takes some seconds.
    """
    from sparsemc._cli.modelfile import read_model_file
    from sparsemc._cli.questions import answer_file
    from sparsemc._cli.report import print_report, printable

    try:
        report = answer_file(read_model_file(model))
    except SparsemcError as error:
        raise click.ClickException(printable(f"{model}: {error}")) from None
    except MemoryError:
        raise click.ClickException(printable(f"{model}: out of memory; use fewer points")) from None
    if as_json:
        click.echo(json.dumps(report, allow_nan=False))
    else:
        print_report(report)
