"""A hedge that uses only the payoff's own dates, as a hedge on all the dates of a problem.

Leaving out a marginal leaves more models, so the smaller problem's bound holds for the larger one.
Its hedge buys no options at the skipped dates, and does not trade there.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._transport.dates import Date, grid_nodes
from sparsemc._transport.hedge import Hedge, PerAsset


@dataclass(frozen=True, eq=False, repr=False)
class _SkippingHedge(Hedge):
    """Its state and its holdings stay as they are over a skipped date."""

    _inner: Hedge
    _kept: list[int]

    def __call__(self, *path: ArrayLike, exercise: ArrayLike | None = None) -> Floats:
        if len(path) != len(self._legs):
            raise InputError(
                f"the hedge takes {len(self._legs)} prices, one a date, not {len(path)}"
            )
        shapes = [grid_nodes(leg.date, path[k], k).shape for k, leg in enumerate(self._legs)]
        worth = self._inner(*(path[k] for k in self._kept), exercise=exercise)
        try:
            return np.broadcast_to(worth, np.broadcast_shapes(np.shape(worth), *shapes)).copy()
        except ValueError:
            raise InputError("the prices of the dates must have shapes that broadcast") from None


def on_all_dates(
    inner: Hedge, kept: list[int], dates: list[Date], times: Floats, constraints: int
) -> Hedge:
    """`inner` is a hedge on the dates with the indices `kept`. It holds no constraints."""
    points = []
    static = []
    legs = []
    trading = []
    for k, date in enumerate(dates):
        latest = int(np.searchsorted(kept, k, side="right")) - 1
        if k in kept:
            points.append(inner.points[latest])
            static.append(inner.static[latest])
        else:
            points.append(_per_asset([factor.points for factor in date.factors]))
            static.append(_per_asset([np.zeros((len(f.points), 1)) for f in date.factors]))
        legs.append(
            inner._legs[max(latest, 0)]._replace(date=date, static=np.zeros(len(date.grid)))
        )

        if kept[0] <= k < kept[-1]:
            trading.append((inner.states[latest], inner.memories[latest], inner.holdings[latest]))
        else:
            prices = _per_asset([date.grid])
            trading.append((prices, np.empty((len(prices), 0)), frozen(np.zeros(prices.shape))))

    states, memories, holdings = zip(*trading[:-1], strict=True)
    return _SkippingHedge(
        points=tuple(points),
        static=tuple(static),
        holdings=holdings,
        cost=inner.cost,
        states=states,
        memories=memories,
        positions=frozen(np.zeros(constraints)),
        _legs=tuple(legs),
        _times=times,
        _inner=inner,
        _kept=kept,
    )


def _per_asset(parts: list[Floats]) -> PerAsset:
    arrays = tuple(frozen(part[:, 0] if part.shape[1] == 1 else part) for part in parts)
    return arrays[0] if len(arrays) == 1 else arrays
