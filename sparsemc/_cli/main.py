"""The entry point of the commands."""

import io
import logging
import sys

import click

from sparsemc import __version__
from sparsemc._cli.commands.init import init
from sparsemc._cli.commands.order import order
from sparsemc._cli.commands.quotes import quotes
from sparsemc._cli.commands.run import run


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sparsemc", message="%(prog)s %(version)s")
def main() -> None:
    """Martingale models as sparse Markov chains: prices, convex order and model-free bounds."""
    logging.basicConfig(format="Note: %(message)s")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


main.add_command(run)
main.add_command(quotes)
main.add_command(order)
main.add_command(init)
