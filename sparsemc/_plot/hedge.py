"""A hedge against its payoff."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton, paid_on_paths
from sparsemc._market.hedging.bounds import QuoteBound
from sparsemc._market.hedging.hedge import hedge_slices
from sparsemc._plot.canvas import BLUE, GREY, ORANGE, RED, panels, quantiles, view
from sparsemc._transport.constraints import as_path_payoff
from sparsemc._transport.result import Bound

_LEVELS = (0.15, 0.5, 0.85)


def hedge(bound: Any, payoff: Any, *, title: str | None = None, figure: Any = None) -> Any:
    """A bound's hedge and its payoff against the last price, for one asset.

    Each panel holds the earlier prices at one quantile of their laws: low, middle and high.

    Examples
    --------
    >>> laws = [sm.Measure([-1, 1]), sm.Measure([-3, -1, 1, 3])]
    >>> figure = sm.plot.hedge(sm.mot_bound(laws, np.hypot), np.hypot)
    """
    laws, last, times = _laws(bound)
    automaton = Automaton(as_path_payoff(payoff), times, ())
    levels = _LEVELS if len(laws) > 1 else _LEVELS[:1]
    title = title or f"The {bound.side} hedge, which costs {bound.value:.6g}"
    figure, (axes,) = panels(figure, title, 1, len(levels), sharey=True)
    low, high = view(laws[-1])
    last = last[(last >= low) & (last <= high)]
    for ax, level in zip(axes, levels, strict=True):
        earlier = [float(quantiles(x, weights, level)) for x, weights in laws[:-1]]
        path = [*(np.full(len(last), price) for price in earlier), last]
        worth, paid = bound.hedge(*path), next(iter(paid_on_paths(automaton, path).values()))
        ax.fill_between(last, paid, worth, color=GREY, alpha=0.2, linewidth=0)
        ax.plot(last, paid, color=BLUE, label="payoff", linewidth=2.2)
        ax.plot(
            last,
            worth,
            color=RED if bound.side == "upper" else ORANGE,
            label="hedge",
            linewidth=1.2,
        )
        ax.set(xlabel="last price", title=", ".join(f"{price:.5g}" for price in earlier[-4:]))
        ax.set_title(f"after {ax.get_title()}" * bool(earlier), fontsize="medium")
    axes[0].set_ylabel("worth at the last date")
    axes[0].legend(frameon=False)
    return figure


def _laws(bound: Any) -> tuple[list[tuple[Floats, Floats]], Floats, Floats]:
    """The model's laws, the last prices to draw at, and the times."""
    if isinstance(bound, QuoteBound):
        count = len(bound.hedge.ranges)
        known = dict(zip(bound.expiries, bound.marginals, strict=True))
        laws = []
        for one in hedge_slices(bound.hedge):
            law = known.get(one.expiry, bound.marginals[0])
            laws.append((law.points * one.forward / law.mean, law.weights))
        low, high = quantiles(*laws[-1], [0.01, 0.99])
        least, most = bound.hedge.ranges[-1]
        room = 0.1 * (high - low) or 0.1 * high
        last = np.linspace(max(low - room, least), min(high + room, most), 600)
        return laws, last, np.arange(float(count))
    if not isinstance(bound, Bound) or bound.model is None:
        raise InputError(f"bound must be one side of a transport or quote bound, not {bound!r:.80}")
    if bound.model.grids[0].ndim > 1:
        raise InputError("only the hedge of one asset can be drawn")
    marginals = [bound.model.marginal(k) for k in range(bound.model.steps + 1)]
    last = checks.finite_array(bound.hedge.points[-1], "points")
    return [(law.points, law.weights) for law in marginals], last, bound.model.times
