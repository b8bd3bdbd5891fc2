"""A request for bounds from quotes: its checked input, and the choice of a hedger."""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._market.arbitrage import find_arbitrage, strike_grid
from sparsemc._market.cautions import log_cautions
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis, expiry_quotes
from sparsemc._market.hedging.cells import default_cell_count
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.multi_expiry import MultiExpiryHedger
from sparsemc._market.hedging.strategy import FittedMartingale, SemiStaticHedge
from sparsemc._market.hedging.two_expiry import TwoExpiryHedger
from sparsemc._market.quotes import ExpiryChoice, Quotes
from sparsemc._transport.constraints import as_path_payoff, require_sides

MIN_CELLS = 4


class HedgedSide(NamedTuple):
    """One side of the problem, solved."""

    hedge: SemiStaticHedge
    model: FittedMartingale
    expiries: list[int]  # those whose options were used, and on which the model is given
    range_effect: float  # how much the cost rises if the top of the range is doubled


class QuoteProblem:
    """The arguments of `quote_bounds`, checked, for the `sides` that will be asked for.

    Attributes
    ----------
    quoted, widened : list of Slice
        Each expiry's quotes as they were given, and with any arbitrage removed.
    span : (float, float)
        The range of moneyness over which the hedge must hold.
    claim : Claim
    arbitrage : Arbitrage
    """

    def __init__(
        self,
        quotes: Quotes,
        payoff: object,
        expiries: ExpiryChoice,
        sides: list[str],
        top: float | None,
        bottom: float,
        strict: bool,
        cells: int | None,
    ) -> None:
        if not isinstance(quotes, Quotes):
            raise InputError(f"quotes must come from read_quotes, and is {quotes!r:.80}")
        self.quoted = quotes.slices(expiries)
        contract = as_path_payoff(payoff)
        self._cells = None if cells is None else checks.integer(cells, "cells", MIN_CELLS)
        bottom = checks.number(bottom, "bottom")
        if not 0 <= bottom < 1:
            raise InputError(
                f"bottom is a multiple of the forward, from 0 to below 1: not {bottom:g}"
            )
        grid, _ = strike_grid(self.quoted, top)
        self.span = (bottom, float(grid[-1]))
        self.claim = Claim(contract, self.quoted, *self.span)
        require_sides(self.claim.automaton, sides)

        self.arbitrage = find_arbitrage(self.quoted, top, checks.flag(strict, "strict"))
        log_cautions(quotes.implausible, self.arbitrage)
        self.arbitrage._warn()
        self.widened = self.arbitrage.slices
        self._expiries = _expiries_to_hedge_with(self.claim)

    def solve(self, sign: int) -> HedgedSide:
        """Hedge ``sign * claim`` from above."""
        if len(self._expiries) > 2:
            return self._solve_on_cells(sign)
        return self._solve_by_sweep(sign)

    def _solve_by_sweep(self, sign: int) -> HedgedSide:
        bottom, top = self.span

        def hedger(top: float) -> TwoExpiryHedger:
            expiries = [expiry_quotes(self.widened[k], bottom, top) for k in self._expiries]
            return TwoExpiryHedger(self.claim, sign, self._expiries, ButterflyBasis(expiries))

        result = hedger(top).hedge()
        try:
            wider, _ = hedger(2 * top).solve(result.solution)
            range_effect = max(wider.cost - result.first_cost, 0)
        except InputError:  # the payoff is not finite out there
            range_effect = math.inf

        units = [np.zeros(len(quotes)) for quotes in self.widened]
        for k, held in zip(self._expiries, result.hedge.units, strict=True):
            units[k] = held
        hedge = result.hedge._replace(units=units)
        return HedgedSide(hedge, result.model, self._expiries, range_effect)

    def _solve_on_cells(self, sign: int) -> HedgedSide:
        claim = self.claim.with_least_memory()
        cells = self._cells or default_cell_count(claim)
        hedger = MultiExpiryHedger(claim, sign, self.widened, self.span, cells)
        hedge, model, cost_on_nodes = hedger.hedge()
        try:
            _, wider, _ = hedger.solve(2 * self.span[1])
            range_effect = max(wider.cost - cost_on_nodes, 0)
        except InputError:  # the payoff is not finite out there
            range_effect = math.inf
        if hedger.thinned:  # the program's model may miss the quotes that were left out
            model = hedger.model_with_marginals(self.arbitrage.marginals)
        return HedgedSide(hedge, model, list(range(claim.count)), range_effect)


def _expiries_to_hedge_with(claim: Claim) -> list[int]:
    """The expiries that the claim depends on, made up to two if there are that many.

    The next expiry is added for choice, since its calls bound those of the one before from above.
    """
    if claim.count <= 2:
        return list(range(claim.count))
    relevant = claim.relevant_expiries()
    following = [k + 1 for k in relevant if k + 1 < claim.count]
    chosen = set(relevant)
    for k in (*following, *reversed(range(claim.count))):
        if len(chosen) < 2:
            chosen.add(k)
    return sorted(chosen)
