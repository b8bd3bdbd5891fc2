"""The entry point of the commands."""

import io
import sys

import click

from sparsemc import __version__
from sparsemc._cli.commands.bounds import bounds
from sparsemc._cli.commands.calibrate import calibrate
from sparsemc._cli.commands.init import init
from sparsemc._cli.commands.order import order
from sparsemc._cli.commands.quotes import quotes
from sparsemc._cli.commands.run import run
from sparsemc._cli.options import notes


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sparsemc", message="%(prog)s %(version)s")
def main() -> None:
    """Martingale models as sparse Markov chains: prices, convex order and model-free bounds."""
    click.get_current_context().with_resource(notes())
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from a file may have characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")


for command in (init, run, order, quotes, bounds, calibrate):
    main.add_command(command)
