"""Model-free bounds from option quotes: the public functions and their results."""

import logging
from dataclasses import dataclass
from functools import partial

from sparsemc._base import checks
from sparsemc._base.arrays import Function, Sparse
from sparsemc._base.executors import ExecutorLike, ordered_map
from sparsemc._base.progress import progress
from sparsemc._base.tables import Columns, Tabular
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._market.arbitrage import Arbitrage
from sparsemc._market.expiries import Expiry
from sparsemc._market.hedging.hedge import QuoteHedge
from sparsemc._market.hedging.problem import QuoteProblem
from sparsemc._market.hedging.recheck import recheck
from sparsemc._market.quotes import ExpiryChoice, Quotes
from sparsemc._transport.looseness import looseness, warn_of_looseness
from sparsemc._transport.result import side_columns

log = logging.getLogger(__name__)

# A bound depends on the range if doubling the top moves it by more than this share, which is a
# choice of what is worth a warning. A bound counts as at least the payoff's size over NEAR_ZERO.
NOTABLE_RANGE_EFFECT = 1e-3
NEAR_ZERO = 100
# A payoff that typical paths never see paid still has this share of its size, for judging a gap.
LEAST_SIZE = 1e-4
LOOSENESS_REMEDY = "fewer expiries, more cells or a narrower range (bottom, top) may tighten it"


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
        Those whose options were used: of three or more, only those that the payoff depends on.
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
        notes = "proved" if self.hedge.proved else "sampled"
        if self.hedge.estimated:
            notes = "estimated"
        if self.depends_on_range:
            notes += ", depends on the range"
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
    payoff: Payoff | Function,
    expiries: ExpiryChoice,
    *,
    top: float | None = None,
    bottom: float = 0.0,
    strict: bool = False,
    cells: int | None = None,
    executor: ExecutorLike | None = None,
) -> QuoteBounds:
    """The least and greatest price of a payoff in any model that fits the bids and asks.

    Parameters
    ----------
    quotes : Quotes
    payoff : Payoff or callable
        Of the prices at the expiries, in the strikes' currency. Its dates are 0, 1, ..., from the
        first expiry, and each payment is discounted from its own. A plain function takes one price
        an expiry, and is paid at the last.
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

    Warns
    -----
    AccuracyWarning
        If a bound's `gap` is over 5% of its size. The bound is valid all the same.

    Examples
    --------
    >>> import pandas as pd
    >>> calls = {"years": 1.0, "forward": 100, "discount": 1, "type": "C", "strike": [90, 100, 110]}
    >>> q = sm.read_quotes(pd.DataFrame(calls | {"bid": [13, 7, 3], "ask": [14, 8, 4]}))
    >>> upper = sm.quote_bounds(q, sm.payoffs.call(105), [1.0]).upper
    >>> round(upper.value, 6), [(o.strike, round(o.quantity, 6)) for o in upper.hedge.options]
    (6.0, [(100.0, 0.5), (110.0, 0.5)])
    """
    sides = ["lower", "upper"]
    problem = QuoteProblem(quotes, payoff, expiries, sides, top, bottom, strict, cells)
    lower, upper = ordered_map(partial(_bound, problem), sides, executor, "bounds")
    _warn_of_range(lower)
    _warn_of_range(upper)
    warn_of_looseness([_looseness(problem, lower, upper)])
    return QuoteBounds(lower, upper, problem.arbitrage)


def quote_bound(
    quotes: Quotes,
    payoff: Payoff | Function,
    expiries: ExpiryChoice,
    side: str = "upper",
    *,
    top: float | None = None,
    bottom: float = 0.0,
    strict: bool = False,
    cells: int | None = None,
) -> QuoteBound:
    """One side of `quote_bounds`. A payoff with a right to stop has only the upper one."""
    checks.choice(side, "side", ("upper", "lower"))
    problem = QuoteProblem(quotes, payoff, expiries, [side], top, bottom, strict, cells)
    bound = _bound(problem, side)
    _warn_of_range(bound)
    warn_of_looseness([_looseness(problem, bound)])
    return bound


def _bound(problem: QuoteProblem, side: str) -> QuoteBound:
    """Solve one side, recheck its hedge, and put the result in terms of prices."""
    sign = 1 if side == "upper" else -1
    with progress(f"the {side} hedge"):
        positions, model, used, range_effect = problem.solve(sign)
    hedge = QuoteHedge(positions, sign, problem.widened, problem.quoted, problem.span)
    recheck(hedge, problem.claim, sign)

    supports = [masses > 0 for masses in model.masses]
    marginals = []
    for k, grid, masses, support in zip(used, model.grids, model.masses, supports, strict=True):
        prices = problem.claim.forward_map.prices(k, grid[support])
        marginals.append(Measure(prices, masses[support] / masses.sum()))
    coupling = None
    if model.coupling is not None:
        coupling = model.coupling[supports[0]][:, supports[1]]

    scale = max(abs(hedge.cost), problem.claim.size / NEAR_ZERO)
    return QuoteBound(
        side=side,
        value=hedge.cost,
        gap=abs(sign * hedge.cost - model.value) + model.residual_bound,
        hedge=hedge,
        expiries=tuple(problem.widened[k].expiry for k in used),
        marginals=tuple(marginals),
        coupling=coupling,
        range_effect=range_effect,
        depends_on_range=bool(range_effect > NOTABLE_RANGE_EFFECT * scale),
    )


def _looseness(problem: QuoteProblem, *bounds: QuoteBound) -> str | None:
    """A bound's size counts as at least the payoff's typical price, since a bound may well be 0."""
    least_size = max(problem.typical_price, problem.claim.size * LEAST_SIZE)
    return looseness(bounds, LOOSENESS_REMEDY, least_size)


def _warn_of_range(bound: QuoteBound) -> None:
    if bound.depends_on_range:
        message = "the %s bound depends on the range: it moves by %.3g if the top is doubled"
        log.warning(message, bound.side, bound.range_effect)
