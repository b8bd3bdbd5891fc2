"""What every picture shares: the figure, plain text, colours and the range in view."""

import textwrap
from typing import Any, TypeVar

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._base.extras import optional
from sparsemc._base.text import printable

T = TypeVar("T")

BLUE, ORANGE, RED, GREY = "#0b62a4", "#e08214", "#b2182b", "#8c8c8c"
PLAIN = {"parse_math": False, "usetex": False}  # for any text that a user wrote
MOST_MARKS = 400_000
_TAIL = 1e-4
_DECADES = 6


def library(module: str = "") -> Any:
    return optional(f"matplotlib.{module}".rstrip("."), "plotting", "sparsemc[plot]")


def panels(
    figure: Any, title: Any, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Any, Any]:
    """The figure, and a ``(rows, columns)`` array of axes on it."""
    if figure is None:
        figure = library("pyplot").figure(figsize=size(rows, columns), layout="constrained")
    elif not isinstance(figure, library("figure").FigureBase):
        raise InputError(f"figure must be a matplotlib Figure or SubFigure, not {figure!r:.80}")
    lines = [textwrap.fill(printable(line), 30 + 40 * columns) for line in str(title).split("\n")]
    figure.suptitle("\n".join(lines), **PLAIN)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def size(rows: int, columns: int) -> tuple[float, float]:
    return 3.5 + 3.75 * columns, 2.0 + 2.6 * rows


def instance(value: Any, kind: type[T], name: str) -> T:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r:.80}")
    return value


def quantiles(x: Floats, weights: Floats, levels: Any) -> Floats:
    return np.asarray(np.quantile(x, levels, weights=weights, method="inverted_cdf"))


def view(*laws: tuple[Floats, Floats]) -> tuple[float, float]:
    """A range that holds all but the far tails of some laws, given as points and weights."""
    ends = np.array([quantiles(x, weights, [_TAIL, 1 - _TAIL]) for x, weights in laws])
    low, high = float(ends.min()), float(ends.max())
    margin = max(0.06 * (high - low), 1e-9 * abs(high)) if high > low else 0.05 * abs(high) or 1
    return low - margin, high + margin


def by_mass(ax: Any, x: Floats, y: Floats, masses: Floats) -> Any:
    """Points coloured by their mass, the heaviest on top. Returns them, for a colour bar."""
    order = masses.argsort()[-MOST_MARKS:]
    floor = masses.max() * 10.0**-_DECADES
    least = min(max(masses.min(), floor), masses.max() / 10)
    return ax.scatter(
        x[order],
        y[order],
        c=np.maximum(masses[order], floor),
        s=mark_size(len(order)),
        cmap="viridis_r",
        norm=library("colors").LogNorm(least, masses.max()),
        linewidths=0,
        zorder=3,
        rasterized=len(order) > 5000,
    )


def mark_size(count: int) -> float:
    return float(np.clip(600 / np.sqrt(count), 2, 70))
