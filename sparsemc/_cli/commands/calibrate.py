"""``sparsemc calibrate``."""

from pathlib import Path
from typing import Any

import click

from sparsemc._base.errors import InputError, SparsemcError
from sparsemc._base.text import printable
from sparsemc._cli.commands.bounds import ExpiriesCommand
from sparsemc._cli.options import json_option, print_json
from sparsemc._cli.quote_options import quote_options


@click.command(cls=ExpiriesCommand)
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="QUOTES..."
)
@click.option(
    "--expiries", multiple=True, metavar="DATE...", help="The earliest first. All by default."
)
@click.option("--top", type=float, help="The chain's highest price, in forwards, as for bounds.")
@click.option("--bottom", type=float, default=0.0, help="Its lowest price; 0 by default.")
@click.option("--strict", is_flag=True, help="Refuse quotes that hold arbitrage, and show it.")
@click.option(
    "--save",
    "--output",
    "-o",
    "saved",
    type=click.Path(path_type=Path),
    metavar="MODEL.npz",
    help="Write the model, for a model file or sparsemc.load_model.",
)
@click.option(
    "--plots",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Draw the smiles, the densities and the local volatility in this folder.",
)
@json_option
@quote_options
def calibrate(
    files: tuple[Path, ...],
    expiries: tuple[str, ...],
    saved: Path | None,
    plots: Path | None,
    as_json: bool,
    reading: dict[str, Any],
    **settings: Any,
) -> None:
    """Fit a local volatility to option quotes, and show how well it fits.

    The exit status is 1 if the quotes cannot be used.
    """
    from sparsemc import plot
    from sparsemc._cli.calibration_report import (
        calibrate_quietly,
        calibration_data,
        print_calibration,
    )
    from sparsemc._cli.picture_folder import PictureFolder
    from sparsemc._market.reading.read import read_quotes

    try:
        quotes = read_quotes(files, **reading)
        if saved is not None and saved.exists() and any(map(saved.samefile, files)):
            raise InputError(f"--save would replace the quotes in {saved}; choose another name")
        quotes.slices(expiries or None)  # This refuses unknown expiries before any folder is made.
        pictures = None if plots is None else PictureFolder(plots)
        model, warning = calibrate_quietly(quotes, expiries or None, **settings)
        if saved is not None:
            model.save(saved)
            click.echo(printable(f"The model is in {saved}"), err=True)
        if pictures is not None:
            pictures.add("smiles", plot.smiles, model)
            pictures.add("densities", plot.densities, model)
            pictures.add("local-volatility", plot.local_volatility, model)
            click.echo(printable(f"Pictures in {plots}: {pictures.summary()}"), err=True)
    except SparsemcError as error:
        raise click.ClickException(printable(error)) from None
    except MemoryError:
        raise click.ClickException("out of memory; use fewer expiries") from None
    report = calibration_data(model, warning)
    if as_json:
        print_json(report)
    else:
        print_calibration(report)
