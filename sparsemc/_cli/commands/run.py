"""``sparsemc run``."""

import json
from pathlib import Path

import click

from sparsemc._base.errors import SparsemcError
from sparsemc._base.progress import progress
from sparsemc._base.text import printable
from sparsemc._cli.options import scheduler_option


@click.command()
@click.argument("model", type=click.Path(path_type=Path), metavar="MODEL.toml")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
@click.option(
    "--plots",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Also write pictures of the chains and the answers, as PNG files in this folder.",
)
@scheduler_option
def run(model: Path, as_json: bool, plots: Path | None) -> None:
    """Build the chains of a model file and answer its questions.

    The exit status is 0 whatever the verdicts, and 1 if the file cannot be used. The first run
    compiles the kernels that it needs, which takes some seconds.
    """
    from sparsemc._cli.modelfile import read_model_file
    from sparsemc._cli.pictures import Album, draw_file
    from sparsemc._cli.questions import answer_file, file_models, plan_file
    from sparsemc._cli.report import print_report

    try:
        file = read_model_file(model)
        album = None if plots is None else Album(plots)
        with progress(model.name):
            models = file_models(file)
            plans = plan_file(file, models)
            report = answer_file(file, models, plans)
        if as_json:
            click.echo(json.dumps(report, allow_nan=False))
        else:
            print_report(report)
        if album is not None:
            with progress("drawing"):
                draw_file(album, plans, models, report["chains"])
            click.echo(printable(f"Pictures in {plots}: {album.summary()}"), err=True)
    except SparsemcError as error:
        raise click.ClickException(printable(f"{model}: {error}")) from None
    except MemoryError:
        raise click.ClickException(printable(f"{model}: out of memory; use fewer points")) from None
