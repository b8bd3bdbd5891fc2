"""The commands. Each imports its machinery when it runs, so that help is instant."""

import io
import json
import logging
import sys
from pathlib import Path

import click

from sparsemc import __version__
from sparsemc._base.errors import SparsemcError


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sparsemc", message="%(prog)s %(version)s")
def main() -> None:
    """Martingale models as sparse Markov chains: prices, convex order and model-free bounds."""
    logging.basicConfig(format="Note: %(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@main.command()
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
