"""The exercise region: the states at which a right to stop early is used."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats, as_columns
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._chain.expectation.backward import ValueFunctions
from sparsemc._contracts.payoff import Payoff
from sparsemc._plot.canvas import (
    GREY,
    RED,
    AnyFigure,
    LineLaw,
    checked_instance,
    mark_style,
    set_caption,
    single_panel,
    view_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def exercise(
    chain: Chain,
    payoff: Payoff,
    *,
    date: float | None = None,
    title: str = "Exercise region",
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """The states at which ``chain.price(payoff)`` stops early, as prices S.

    With one asset and no memory, all dates are shown. With two assets, or one asset and one number
    of memory, it shows one `date`: by default the middle one.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(36, 0.2, rate=0.06).euler(1, 12), 100)
    >>> figure = sm.plot.exercise(chain, sm.payoffs.Bermudan(sm.payoffs.put(40)))
    """
    values = checked_instance(chain, Chain, "chain").value_functions(payoff)
    # At the last date there is no going on, so there is nothing to choose.
    regions = {i: stops for i, stops in enumerate(values.exercise[:-1]) if stops is not None}
    if not regions:
        raise InputError("the payoff has no right to stop early; use a Bermudan of several dates")
    assets = values.prices[0][0].size
    memory_size = max(memory.shape[1] for memory in values.memories)
    if assets + memory_size > 2:
        raise InputError(
            f"the region has {assets} prices and {memory_size} numbers of memory, and a picture "
            "holds two in all; read it from chain.value_functions(payoff)"
        )
    room_for_time = assets + memory_size == 1

    shown = list(regions)
    if date is not None:
        shown = [shown[date_index(checks.number(date, "date"), values.dates[shown])]]
    elif not room_for_time:
        shown = [shown[len(shown) // 2]]

    figure, ax = single_panel(figure, title)
    limits = [_price_range(chain, values, shown, asset) for asset in range(assets)]
    if room_for_time:
        x, y = _dates_and_prices(values, shown)
        ax.set(xlabel="date", ylabel="S", ylim=limits[0])
    elif assets == 2:
        x, y = values.prices[shown[0]].T
        ax.set(xlabel="S1", ylabel="S2", xlim=limits[0], ylim=limits[1])
    else:
        x, y = _prices_and_memories(values, shown[0])
        ax.set(xlabel="S", ylabel="memory on arrival", xlim=limits[0])
    if not room_for_time:
        set_caption(ax, f"at date {values.dates[shown[0]]:.6g}")
    _draw_states(ax, x, y, np.concatenate([regions[i].ravel() for i in shown]))
    return figure


def _price_range(
    chain: Chain, values: ValueFunctions, shown: list[int], asset: int
) -> tuple[float, float]:
    """The range in which one asset's price is likely to be, at the dates shown."""
    laws = []
    for i in shown:
        step = date_index(values.dates[i], chain.times)
        prices = as_columns(values.prices[i])[:, asset]
        laws.append(LineLaw(prices, chain.marginal(step).weights))
    return view_range(*laws)


def _dates_and_prices(values: ValueFunctions, shown: list[int]) -> tuple[Floats, Floats]:
    """The date and the price of every state at the dates shown, for one asset."""
    prices = [values.prices[i].ravel() for i in shown]
    dates = np.repeat(values.dates[shown], [len(grid) for grid in prices])
    return dates, np.concatenate(prices)


def _prices_and_memories(values: ValueFunctions, i: int) -> tuple[Floats, Floats]:
    """Every pair of a price and a memory at date i, in the order of its exercise region."""
    prices = values.prices[i].ravel()
    # The memory holds one number, or none yet. The sum draws the second case at 0.
    memories = values.memories[i].sum(axis=1)
    return np.repeat(prices, len(memories)), np.tile(memories, len(prices))


def _draw_states(ax: Axes, x: Floats, y: Floats, stops: Bools) -> None:
    style = mark_style(len(x))
    ax.scatter(x[stops], y[stops], color=RED, label="exercise", **style)
    ax.scatter(x[~stops], y[~stops], color=GREY, alpha=0.5, label="go on", **style)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=2)
