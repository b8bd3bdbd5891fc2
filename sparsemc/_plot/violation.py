"""At which dates and states the bound on a violation of convex order arises."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._order.result import ChainResult, OrderResult
from sparsemc._order.violation import upper_bound_of
from sparsemc._plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PLAIN_TEXT,
    AnyFigure,
    checked_instance,
    coordinate_law,
    panels,
    scatter_by_mass,
    set_caption,
)
from sparsemc._plot.pairs import checked_labels, draw_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = (0.01, 0.99)  # the levels of the grey range, which shows where the chain's mass is
_BAND_STYLE: dict[str, Any] = {"color": GREY, "alpha": 0.2, "linewidth": 0}
_LEAST_SHARE = 1e-6  # states that cost less than this share of the dearest are not drawn


def violation(
    result: ChainResult,
    *,
    asset: int = 0,
    labels: tuple[str, str] = ("a", "b"),
    title: str = "Where the order may fail",
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """What each step, and each state of the two chains, adds to the violation's upper bound.

    A state of the first chain adds if its row spreads too much, and one of the second if its row
    spreads too little. States are placed by the price of `asset`, which counts from 0. If the
    order was proved outright, there is nothing to show but the chains' ranges.

    Examples
    --------
    >>> a, b = (sm.build_chain(sm.CEV(100, vol, 0.5).euler(1, 6), 100) for vol in (2, 2.1))
    >>> sm.plot.violation(sm.convex_order(a, b, tol=1)).axes[0].get_title()
    'the violation is from ... to ...'
    """
    if not isinstance(checked_instance(result, OrderResult, "result").a, Chain):
        raise InputError("result must compare two chains; for two measures, use plot.potentials")
    names = checked_labels(labels)
    dimension = result.a.grids[0][0].size
    if checks.integer(asset, "asset", 0) >= dimension:
        raise InputError(f"asset must be from 0 to {dimension - 1}, not {asset}")
    costs = upper_bound_of(result.violation).costs
    first = [cost.first for cost in costs]
    second = [cost.second for cost in costs]

    figure, axes = panels(figure, title, 3, 1, sharex=True)
    top, middle, bottom = axes[:, 0]
    _draw_steps(top, result.a.times, first, second, names)
    bounds = result.violation
    set_caption(top, f"the violation is from {bounds.lower:.2g} to {bounds.upper:.2g}")
    _draw_states(figure, middle, result.a, first, asset, names[0])
    _draw_states(figure, bottom, result.b, second, asset, names[1])
    bottom.set_xlabel("time at the start of the step")
    return figure


def _draw_steps(
    ax: Axes, times: Floats, first: list[Floats], second: list[Floats], names: list[str]
) -> None:
    starts = times[: len(first)]
    curves = ax.plot(starts, [cost.sum() for cost in first], ".-", color=BLUE)
    curves += ax.plot(starts, [cost.sum() for cost in second], ".--", color=ORANGE)
    draw_legend(ax, curves, names, loc="upper left")
    ax.set_ylabel("added by the step")
    ax.set_ylim(bottom=0)


def _draw_states(
    figure: AnyFigure, ax: Axes, chain: Chain, costs: list[Floats], asset: int, name: str
) -> None:
    laws = [coordinate_law(chain.marginal(k), asset) for k in range(chain.steps + 1)]
    low, high = np.transpose([law.quantiles(_BAND) for law in laws])
    ax.fill_between(chain.times, low, high, **_BAND_STYLE)
    ax.set_ylabel(f"state of {name}", **PLAIN_TEXT)
    if not any(cost.any() for cost in costs):
        return
    amounts = np.concatenate(costs)
    times = np.repeat(chain.times[:-1], [len(cost) for cost in costs])
    states = np.concatenate([as_columns(grid)[:, asset] for grid in chain.grids[:-1]])
    drawn = amounts > _LEAST_SHARE * amounts.max()
    marks = scatter_by_mass(ax, times[drawn], states[drawn], amounts[drawn])
    figure.colorbar(marks, ax=ax, label="added by the state")
