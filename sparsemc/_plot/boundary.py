"""The exercise boundary of an American contract."""

from __future__ import annotations

import numpy as np

from sparsemc._base.errors import InputError
from sparsemc._plot.canvas import RED, AnyFigure, checked_instance, set_caption, single_panel
from sparsemc._pricing.result import Price

_MARGIN = 0.25  # of the boundary's range, above and below it
_LEAST_MARGIN = 0.05  # of its largest price
# Just before a dividend the boundary may run far off, so the view leaves out its extremes.
_SHOWN_QUANTILES = (0.02, 0.98)


def boundary(
    price: Price, *, title: str = "Exercise boundary", figure: AnyFigure | None = None
) -> AnyFigure:
    """The prices at which an `American` contract on one asset is exercised, over time.

    Examples
    --------
    >>> put = sm.payoffs.American(sm.payoffs.put(100), expiry=1)
    >>> figure = sm.plot.boundary(sm.price(sm.BlackScholes(100, 0.2, rate=0.05), put))
    """
    region = checked_instance(price, Price, "price").boundary
    if region is None:
        raise InputError(
            "only the price of an American contract on one asset, from one spot, has a boundary; "
            "for a Bermudan on a chain, use plot.exercise"
        )
    figure, ax = single_panel(figure, title)
    ax.set(xlabel="time", ylabel="price", xlim=(0, region.times[-1]))
    ends = np.concatenate([region.lower, region.upper])
    finite = np.isfinite(ends)
    if not finite.any():
        never = np.isnan(ends).all()
        set_caption(ax, "early exercise is never best" if never else "exercise is always best")
        return figure

    low, high = np.quantile(ends[finite], _SHOWN_QUANTILES)
    margin = max(_MARGIN * (high - low), _LEAST_MARGIN * max(abs(low), abs(high)))
    view = (low - margin, high + margin)
    ax.vlines(region.times, region.lower.clip(*view), region.upper.clip(*view), RED, alpha=0.25)
    ax.plot(np.tile(region.times, 2)[finite], ends[finite], ".", color=RED, markersize=3)
    ax.set_ylim(view)
    set_caption(ax, "exercise is best along the vertical lines, one for each time step")
    return figure
