"""A chain's marginals over time: a fan chart, and some distribution functions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._plot.canvas import (
    BLUE,
    ORANGE,
    AnyFigure,
    LineLaw,
    checked_instance,
    coordinate_law,
    import_matplotlib,
    panels,
    view_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ASSETS = 6
_BAND_MASSES = (0.998, 0.98, 0.9, 0.5)  # of the fan's central ranges, the widest first
_CURVES = 5  # the number of distribution functions

# The parts of the colour maps that are used: from the widest band, and from the earliest curve.
_BAND_SHADES = (0.15, 0.6)
_CURVE_SHADES = (0.85, 0)


def marginals(
    chain: Chain,
    *,
    asset: int | None = None,
    title: str = "Marginals of X",
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """The central ranges of X at each time, and its distribution function at a few.

    There is a row for each asset, or for `asset` alone, which counts from 0.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 100)
    >>> len(sm.plot.marginals(chain, title="From $90 to $110").axes)
    2
    """
    dimension = checked_instance(chain, Chain, "chain").grids[0][0].size
    assets = list(range(dimension)) if asset is None else [checks.integer(asset, "asset", 0)]
    if assets[0] >= dimension or len(assets) > _MAX_ASSETS:
        raise InputError(
            f"set asset, from 0 to {dimension - 1}; at most {_MAX_ASSETS} fit in a picture"
        )
    joint_laws = [chain.marginal(k) for k in range(chain.steps + 1)]
    figure, axes = panels(figure, title, len(assets), 2)
    for (left, right), axis in zip(axes, assets, strict=True):
        laws = [coordinate_law(joint, axis) for joint in joint_laws]
        name = f"X{axis + 1}" if dimension > 1 else "X"
        _draw_fan(left, chain.times, laws, name)
        _draw_distribution_functions(right, chain.times, laws, name)
    return figure


def _draw_fan(ax: Axes, times: Floats, laws: list[LineLaw], name: str) -> None:
    masses = np.array(_BAND_MASSES)
    lows = np.array([law.quantiles((1 - masses) / 2) for law in laws])
    highs = np.array([law.quantiles((1 + masses) / 2) for law in laws])
    shades = import_matplotlib().colormaps["Blues"](np.linspace(*_BAND_SHADES, len(masses)))
    for mass, low, high, shade in zip(masses, lows.T, highs.T, shades, strict=True):
        percent = 100 * mass
        ax.fill_between(times, low, high, color=shade, label=f"{percent:g}%")
    ax.plot(times, [law.quantiles(0.5) for law in laws], color=BLUE, label="median")
    ax.plot(times, [law.weights @ law.points for law in laws], "--", color=ORANGE, label="mean")
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0)
    ax.legend(loc="upper left", frameon=False, ncols=2, fontsize="small")


def _draw_distribution_functions(ax: Axes, times: Floats, laws: list[LineLaw], name: str) -> None:
    steps = np.unique(np.linspace(0, len(times) - 1, _CURVES).round().astype(int))
    low, high = view_range(*(laws[k] for k in steps))
    colours = import_matplotlib().colormaps["viridis"](np.linspace(*_CURVE_SHADES, len(steps)))
    for k, colour in zip(steps, colours, strict=True):
        points, weights = laws[k]
        order = points.argsort()
        # A knot is added at each end, so that the curve spans the view.
        knots = np.concatenate([[min(low, points.min())], points[order], [max(high, points.max())]])
        levels = np.concatenate([[0], weights[order].cumsum(), [1]])
        ax.step(knots, levels, where="post", color=colour, label=f"time {times[k]:.4g}")
    ax.set(xlabel=name, ylabel="distribution function", xlim=(low, high))
    ax.legend(loc="lower right", frameon=False, fontsize="small")
