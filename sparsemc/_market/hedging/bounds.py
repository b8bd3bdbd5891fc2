"""Model-free bounds from option quotes."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Sparse
from sparsemc._base.errors import InputError, NumericalError
from sparsemc._base.executors import ordered_map
from sparsemc._base.progress import progress
from sparsemc._base.tables import Columns, Tabular
from sparsemc._laws.measure import Measure
from sparsemc._market.arbitrage import Arbitrage, find_arbitrage, strike_grid
from sparsemc._market.expiries import Expiry
from sparsemc._market.hedging.butterfly_basis import Ladder, rung
from sparsemc._market.hedging.cells import cell_count, cover_cells
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.hedge import QuoteHedge
from sparsemc._market.hedging.multi_expiry import Several
from sparsemc._market.hedging.strategy import Model, Plan
from sparsemc._market.hedging.two_expiry import Pair
from sparsemc._market.quotes import Quotes
from sparsemc._transport.constraints import as_path_payoff, require_sides
from sparsemc._transport.result import side_columns

log = logging.getLogger(__name__)

_COARSE = 0.1  # of its cost, that a hedge may lose to its cells before another is tried
_NOTABLE = 1e-3  # a change in a bound, as a share of it
_PATHS = 20_000
_SHORT = 1e-9  # of the forward


@dataclass(frozen=True, eq=False, repr=False)
class QuoteBound:
    """One end of the range of a payoff's price today. ``float(bound)`` is its value.

    Attributes
    ----------
    side : {"lower", "upper"}
    value : float
        The cost of the hedge.
    gap : float
        A model that fits the quotes of `expiries` prices the payoff within this of `value`.
    hedge : QuoteHedge
    expiries : tuple
        Those whose options were used: all, unless the payoff depends on two of three or more.
    marginals : tuple of Measure
        That model's laws of the price at those expiries.
    coupling : scipy.sparse.csr_array or None
        If they are two, its joint law, indexed like their points.
    range_effect : float
        How much further out the bound moves if the top of the range is doubled.
    depends_on_range : bool
        Whether that is more than a thousandth of it.
    """

    side: str
    value: float
    gap: float
    hedge: QuoteHedge
    expiries: tuple[Expiry, ...]
    marginals: tuple[Measure, ...]
    coupling: Sparse
    range_effect: float
    depends_on_range: bool

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        status = "proved" if self.hedge.proved else "sampled"
        notes = status + ", depends on the range" * self.depends_on_range
        return f"QuoteBound({self.side} {self.value:.8g}, gap {self.gap:.1e}, {notes})"


@dataclass(frozen=True, eq=False)
class QuoteBounds(Tabular):
    """Both ends of the range, and the `Arbitrage` that was first removed from the quotes."""

    lower: QuoteBound
    upper: QuoteBound
    arbitrage: Arbitrage

    def _columns(self) -> Columns:
        return side_columns(self.lower, self.upper)


def quote_bounds(
    quotes: Quotes,
    payoff: Any,
    expiries: Any,
    *,
    top: float | None = None,
    bottom: float = 0.0,
    strict: bool = False,
    cells: int | None = None,
    executor: Any = None,
) -> QuoteBounds:
    """The least and greatest price of a payoff in any model that fits the bids and asks.

    Parameters
    ----------
    quotes : Quotes
    payoff : Payoff or callable
        Of the prices at the expiries, in the strikes' currency, and paid at the last one. Its
        dates are 0, 1, ..., from the first expiry. A plain function takes one price an expiry.
    expiries : list
        As in ``quotes.expiries``, or ISO dates.
    top, bottom : float, optional
        The range of prices, in multiples of the forward. By default it is from 0 to 3, or to
        half as much again as the highest strike.
    strict : bool
        Raise `ArbitrageError` if the quotes hold arbitrage, in place of widening them.
    cells : int, optional
        For a payoff of three or more expiries, the cells that the range is cut into.
    executor : concurrent.futures.Executor, optional
        Each side is one task for it.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = {"years": 1.0, "forward": 100, "discount": 1, "type": "C", "strike": [90, 100, 110]}
    >>> q = sm.read_quotes(pd.DataFrame(calls | {"bid": [13, 7, 3], "ask": [14, 8, 4]}))
    >>> upper = sm.quote_bounds(q, sm.payoffs.call(105), [1.0]).upper
    >>> round(upper.value, 6), [(o.strike, round(o.quantity, 6)) for o in upper.hedge.options]
    (6.0, [(100.0, 0.5), (110.0, 0.5)])
    """
    problem = _Problem(quotes, payoff, expiries, ["lower", "upper"], top, bottom, strict, cells)
    sides = ordered_map(problem.bound, ["lower", "upper"], executor, "bounds")
    return QuoteBounds(_noted(sides[0]), _noted(sides[1]), problem.arbitrage)


def quote_bound(
    quotes: Quotes,
    payoff: Any,
    expiries: Any,
    side: str = "upper",
    *,
    top: float | None = None,
    bottom: float = 0.0,
    strict: bool = False,
    cells: int | None = None,
) -> QuoteBound:
    """One side of `quote_bounds`. A payoff with a right to stop has only the upper one."""
    checks.choice(side, "side", ("upper", "lower"))
    return _noted(
        _Problem(quotes, payoff, expiries, [side], top, bottom, strict, cells).bound(side)
    )


def _noted(bound: QuoteBound) -> QuoteBound:
    if bound.depends_on_range:
        message = "the %s bound depends on the range: it moves by %.3g if the top is doubled"
        log.warning(message, bound.side, bound.range_effect)
    return bound


class _Problem:
    def __init__(
        self,
        quotes: Quotes,
        payoff: Any,
        expiries: Any,
        sides: list[str],
        top: float | None,
        bottom: float,
        strict: bool,
        cells: int | None,
    ) -> None:
        if not isinstance(quotes, Quotes):
            raise InputError(f"quotes must come from read_quotes, and is {quotes!r:.80}")
        self._real, payoff = quotes.slices(expiries), as_path_payoff(payoff)
        self._cells = None if cells is None else checks.integer(cells, "cells", 4)
        if not 0 <= (bottom := checks.number(bottom, "bottom")) < 1:
            raise InputError(
                f"bottom is a multiple of the forward, from 0 to below 1: not {bottom:g}"
            )
        self._ends = bottom, float(strike_grid(self._real, top)[0][-1])
        self._claim = claim = Claim(payoff, self._real, *self._ends)
        require_sides(claim.automaton, sides)
        self.arbitrage = find_arbitrage(self._real, top, checks.flag(strict, "strict"))
        self.arbitrage._warn()
        self._slices, self._dates = self.arbitrage.slices, claim.dates() if claim.count > 2 else []
        for neighbour in (*(k + 1 for k in self._dates), *range(claim.count - 1, -1, -1)):
            if len(self._dates) < 2 and neighbour < claim.count:
                self._dates = sorted({*self._dates, neighbour})

    def bound(self, side: str) -> QuoteBound:
        sign, many = 1 if side == "upper" else -1, len(self._dates) > 2
        with progress(f"the {side} hedge"):
            plan, model, effect = self._on_cells(sign) if many else self._on_pair(sign)
        hedge = QuoteHedge(plan, sign, self._slices, self._real, self._ends)
        self._recheck(hedge, sign)
        used = self._slices if many else [self._slices[k] for k in self._dates]
        kept = [masses > 0 for masses in model.masses]
        marginals = [
            Measure(one.forward * grid[at], masses[at] / masses.sum())
            for one, grid, masses, at in zip(used, model.grids, model.masses, kept, strict=True)
        ]
        depends = effect > _NOTABLE * max(abs(hedge.cost), self._claim.size / 100)
        return QuoteBound(
            side=side,
            value=hedge.cost,
            gap=abs(sign * hedge.cost - model.earned[0]) + model.earned[1],
            hedge=hedge,
            expiries=tuple(one.expiry for one in used),
            marginals=tuple(marginals),
            coupling=model.couplings[0][kept[0]][:, kept[1]] if len(used) == 2 else None,
            range_effect=effect,
            depends_on_range=bool(depends),
        )

    def _on_pair(self, sign: int) -> tuple[Plan, Model, float]:
        def pair(top: float) -> Pair:
            rungs = [rung(self._slices[k], self._ends[0], top) for k in self._dates]
            return Pair(self._claim, sign, self._dates, Ladder(rungs))

        own = pair(self._ends[1])
        plan, model = own.hedge()
        try:
            wide = pair(2 * self._ends[1])
            wide.model(own.solved)
            effect = max(wide.solved.cost - own.first_cost, 0) if wide.solved else 0
        except InputError:  # the payoff is not finite out there
            effect = math.inf
        units = dict(zip(self._dates, plan.units, strict=True))
        every = [units.get(k, np.zeros(len(one))) for k, one in enumerate(self._slices)]
        return plan._replace(units=every), model, effect

    def _on_cells(self, sign: int) -> tuple[Plan, Model, float]:
        claim = self._claim.reduced()
        several = Several(claim, sign, self._slices, self._ends, self._cells or cell_count(claim))
        ladder, solved, model = several.solve(top := self._ends[1])
        plan = cover_cells(claim, sign, ladder, ladder.trades(solved.positions), several.edges)
        if (cost := self._cost(plan, sign)) - solved.cost > _COARSE * abs(cost):
            # Cells this coarse can make the options dearer than none.
            none = [np.zeros_like(units) for units in plan.units]
            bare = cover_cells(claim, sign, ladder, none, several.edges)
            plan = bare if self._cost(bare, sign) < cost else plan
        try:
            effect = max(several.solve(2 * top)[1].cost - solved.cost, 0)
        except InputError:
            effect = math.inf
        if several.thinned:  # that model may miss the quotes that were left out
            model = several.model_on(self.arbitrage.marginals)
        return plan, model, effect

    def _cost(self, plan: Plan, sign: int) -> float:
        return sign * QuoteHedge(plan, sign, self._slices, self._real, self._ends).cost

    def _recheck(self, hedge: QuoteHedge, sign: int) -> None:
        """The hedge as it will be traded, on paths that the solver has not seen."""
        claim, rng = self._claim, np.random.default_rng(1)
        sizes = 10 ** rng.uniform(-3, 0, _PATHS) * (rng.random((claim.count, _PATHS)) < 0.9)
        prices = claim.forwards[0] * np.exp((sizes * rng.normal(size=sizes.shape)).cumsum(axis=0))
        prices = [price.clip(*ends) for price, ends in zip(prices, hedge.ranges, strict=True)]
        path = [price / forward for price, forward in zip(prices, claim.forwards, strict=True)]
        prices = [x * forward for x, forward in zip(path, claim.forwards, strict=True)]
        for branch, stop in enumerate(claim.stops):
            worth = hedge(*prices, exercise=stop if branch else -1)
            short = sign * (claim(branch, path) / claim.discount - worth)
            if not short.max() <= _SHORT * max(claim.forwards[-1], claim.size):
                at = ", ".join(f"{price[short.argmax()]:.9g}" for price in prices)
                raise NumericalError(
                    f"the hedge failed its recheck: it misses the payoff by {short.max():.3g} at "
                    f"{at}. A payoff with features this narrow needs to be written with sums, "
                    "maxima and minima"
                )
