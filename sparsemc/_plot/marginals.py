"""A chain's marginals over time."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._plot.canvas import BLUE, ORANGE, instance, library, panels, quantiles, view

_BANDS = (0.998, 0.98, 0.9, 0.5)
_CURVES = 5
_MOST_ASSETS = 6


def marginals(
    chain: Chain, *, asset: int | None = None, title: str = "Marginals of X", figure: Any = None
) -> Any:
    """The central ranges of X at each time, and its distribution function at a few.

    There is a row for each asset, or for `asset` alone, which counts from 0.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 100)
    >>> len(sm.plot.marginals(chain, title="From $90 to $110").axes)
    2
    """
    d = instance(chain, Chain, "chain").grids[0][0].size
    assets = list(range(d)) if asset is None else [checks.integer(asset, "asset", 0)]
    if assets[0] >= d or len(assets) > _MOST_ASSETS:
        raise InputError(f"set asset, from 0 to {d - 1}; at most {_MOST_ASSETS} fit in a picture")
    laws = [chain.marginal(k) for k in range(chain.steps + 1)]
    figure, axes = panels(figure, title, len(assets), 2)
    for (left, right), i in zip(axes, assets, strict=True):
        lines = [(as_columns(law.points)[:, i], law.weights) for law in laws]
        name = f"X{i + 1}" if d > 1 else "X"
        _fan(left, chain.times, lines, name)
        _distributions(right, chain.times, lines, name)
    return figure


def _fan(ax: Any, times: Floats, laws: list[tuple[Floats, Floats]], name: str) -> None:
    levels = (1 + np.outer([-1, 1], _BANDS)) / 2
    ends = np.array([quantiles(x, weights, levels) for x, weights in laws])
    shades = library().colormaps["Blues"](np.linspace(0.15, 0.6, len(_BANDS)))
    for j, (band, shade) in enumerate(zip(_BANDS, shades, strict=True)):
        ax.fill_between(times, ends[:, 0, j], ends[:, 1, j], color=shade, label=f"{100 * band:g}%")
    ax.plot(times, [quantiles(*law, 0.5) for law in laws], color=BLUE, label="median")
    ax.plot(times, [weights @ x for x, weights in laws], "--", color=ORANGE, label="mean")
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0)
    ax.legend(loc="upper left", frameon=False, ncols=2, fontsize="small")


def _distributions(ax: Any, times: Floats, laws: list[tuple[Floats, Floats]], name: str) -> None:
    shown = np.unique(np.linspace(0, len(times) - 1, _CURVES).round().astype(int))
    low, high = view(*(laws[k] for k in shown))
    colours = library().colormaps["viridis"](np.linspace(0.85, 0, len(shown)))
    for k, colour in zip(shown, colours, strict=True):
        x, weights = laws[k]
        order = x.argsort()
        knots = np.concatenate([[min(low, x.min())], x[order], [max(high, x.max())]])
        levels = np.concatenate([[0], weights[order].cumsum(), [1]])
        ax.step(knots, levels, where="post", color=colour, label=f"time {times[k]:.4g}")
    ax.set(xlabel=name, ylabel="distribution function", xlim=(low, high))
    ax.legend(loc="lower right", frameon=False, fontsize="small")
