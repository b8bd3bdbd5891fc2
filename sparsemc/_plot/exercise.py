"""Where a right to stop is used."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats, as_columns
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._contracts.payoff import Payoff
from sparsemc._plot.canvas import GREY, RED, instance, mark_size, panels, view


def exercise(
    chain: Chain,
    payoff: Payoff,
    *,
    date: float | None = None,
    title: str = "Exercise region",
    figure: Any = None,
) -> Any:
    """The states at which ``chain.price(payoff)`` stops early, as prices S.

    With one asset and no memory, all dates are shown. With two assets, or one asset and one number
    of memory, it shows one `date`: by default the middle one.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(36, 0.2, rate=0.06).euler(1, 12), 100)
    >>> figure = sm.plot.exercise(chain, sm.payoffs.Bermudan(sm.payoffs.put(40)))
    """
    found = instance(chain, Chain, "chain").value_functions(payoff)
    # At the last date there is no going on, so there is nothing to choose.
    regions = {i: stops for i, stops in enumerate(found.exercise[:-1]) if stops is not None}
    if not regions:
        raise InputError("the payoff has no right to stop early; use a Bermudan of several dates")
    d, m = found.prices[0][0].size, max(memory.shape[1] for memory in found.memories)
    if d + m > 2:
        raise InputError(
            f"the region has {d} prices and {m} numbers of memory, and a picture holds two in all; "
            "read it from chain.value_functions(payoff)"
        )
    dates = list(regions)
    if date is not None:
        dates = [dates[date_index(checks.number(date, "date"), found.dates[dates])]]
    elif d + m == 2:
        dates = [dates[len(dates) // 2]]
    prices = [as_columns(found.prices[i]) for i in dates]
    masses = [chain.marginal(date_index(found.dates[i], chain.times)).weights for i in dates]
    views = [view(*((s[:, j], w) for s, w in zip(prices, masses, strict=True))) for j in range(d)]
    stops = np.concatenate([regions[i].ravel() for i in dates])
    figure, ((ax,),) = panels(figure, title)
    if d + m == 1:
        x, y = np.repeat(found.dates[dates], [len(s) for s in prices]), np.vstack(prices)[:, 0]
        ax.set(xlabel="date", ylabel="S", ylim=views[0])
    elif d == 2:
        x, y = prices[0].T
        ax.set(xlabel="S1", ylabel="S2", xlim=views[0], ylim=views[1])
    else:
        memory = found.memories[dates[0]].sum(axis=1)  # of one number, or of none yet
        x, y = np.repeat(prices[0], len(memory)), np.tile(memory, len(prices[0]))
        ax.set(xlabel="S", ylabel="memory on arrival", xlim=views[0])
    if d + m == 2:
        ax.set_title(f"at date {found.dates[dates[0]]:.6g}", fontsize="medium")
    _states(ax, x, y, stops)
    return figure


def _states(ax: Any, x: Floats, y: Floats, stops: Bools) -> None:
    style = {"s": mark_size(len(x)), "linewidths": 0, "rasterized": len(x) > 5000}
    ax.scatter(x[stops], y[stops], color=RED, label="exercise", **style)
    ax.scatter(x[~stops], y[~stops], color=GREY, alpha=0.5, label="go on", **style)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=2)
