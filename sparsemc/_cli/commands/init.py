"""``sparsemc init``."""

import shlex
from pathlib import Path

import click

STARTER = """\
# Run this file with: sparsemc run FILE
# Add --json for every detail, or --plots DIR for pictures.
title = "A first model"

# dS = (rate - dividend) S dt + sigma(t, S) dW. The other types are "black-scholes", "cev",
# "arch" and "kernel".
[model]
type = "diffusion"
spot = 100
rate = 0.03
dividend = 0.01
sigma = "(0.20 - 0.05 * tanh((S - 100) / 40)) * S"
horizon = 1  # in years, like the rates
steps = 12   # the dates below must be among the times k * horizon / steps

[chain]
size = 150  # the most points a step: more are slower, and closer to the model

[[question]]
name = "Call, strike 100"
ask = "price"
payoff = "max(S - 100, 0)"

[[question]]
name = "Put with monthly exercise"
ask = "price"
style = "bermudan"
payoff = "max(100 - S, 0)"

[[question]]
name = "Is six months below one year, in convex order?"
ask = "order"
dates = [0.5, 1]

# The range of prices over every martingale that has these two marginals.
[[question]]
name = "Forward-start call, in any model"
ask = "bounds"
dates = [0.5, 1]
payoff = "max(S2 - S1, 0)"
"""


@click.command()
@click.argument("file", type=click.Path(path_type=Path), default="model.toml")
def init(file: Path) -> None:
    """Write a starter model file, by default model.toml. An existing file is never replaced."""
    name = click.format_filename(file)
    try:
        _write_new_file(file, STARTER)
    except FileExistsError:
        raise click.ClickException(f"{name} exists already; give another name") from None
    except OSError as error:
        raise click.ClickException(f"{name} cannot be written: {error.strerror}") from None
    click.echo(f"Wrote {name}. Next: sparsemc run {shlex.quote(name)}")


def _write_new_file(path: Path, text: str) -> None:
    """Create a file that must not exist yet. If the writing fails, leave no part of it."""
    stream = path.open("x", encoding="utf-8")
    try:
        with stream:
            stream.write(text)
    except BaseException:
        path.unlink()
        raise
