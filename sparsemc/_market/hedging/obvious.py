"""The hedges of an Asian option that convexity gives. No bound may be worse than they are.

Let ``A = c + sum(w[k] x[k])`` with weights of one sign, where x is the moneyness. Then

    max(A, 0) <= sum(max(w[k] (x[k] - K[k]), 0))    if  c + sum(w[k] K[k]) = 0,

which is a portfolio of calls or of puts. It is cheapest where all their prices have the same slope
in the strike (Hobson, Laurence and Wang, "Static-arbitrage upper bounds for the prices of basket
options", 2005). From below, ``max(A, 0) >= A``, which forwards replicate.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._contracts.expression import NO_DATE, Operation
from sparsemc._market.hedging.butterfly_basis import ButterflyBasis
from sparsemc._market.hedging.cells import ROUNDING
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.lattice_quotes import ask_curve, calls_that_cover
from sparsemc._market.hedging.strategy import FixedHoldings, SemiStaticHedge


def static_hedges(claim: Claim, sign: int, basis: ButterflyBasis) -> list[SemiStaticHedge]:
    """Those of ``sign * claim`` from above, if the claim is a call or a put on an average."""
    if claim.compiled is None or len(claim.compiled.total.terms) != 1:
        return []
    ((term, factor),) = claim.compiled.total.terms.items()
    if term.name != "maximum" or term.operands[1].date != NO_DATE:
        return []
    forms = [_affine_form(operand, claim) for operand in term.operands]
    if forms[0] is None or forms[1] is None:
        return []
    # The signed claim is ``fixed + factor * max(A, 0)``, and `form` holds c and then the weights.
    factor *= sign
    fixed = sign * claim.compiled.total.constant + factor * forms[1][0]
    form = forms[0] - forms[1]
    no_calls = [np.zeros(len(expiry.bids)) for expiry in basis.expiries]
    if factor < 0:
        linear = factor * form
        linear[0] += fixed
        return [_hedge(claim, basis, no_calls, linear)]
    if not ((form[1:] > 0).all() or (form[1:] < 0).all()):
        return []

    # A put on the average is a call on it, plus forwards.
    linear = factor * form * (form[1] < 0)
    linear[0] += fixed
    form = factor * form * np.sign(form[1])
    weights = form[1:]
    strikes = _cheapest_strikes(basis, weights, -form[0])
    linear[0] += max(form[0] + weights @ strikes, 0.0)
    calls = [
        calls_that_cover(expiry, strikes[[k]], weights[[k]])
        for k, expiry in enumerate(basis.expiries)
    ]
    return [_hedge(claim, basis, calls, linear, np.column_stack([strikes, weights]))]


def _affine_form(term: Operation, claim: Claim) -> Floats | None:
    """The constant and the weight on each expiry's moneyness, if the term is affine."""
    assert claim.compiled is not None
    form = np.zeros(claim.count + 1)
    if term.name == "price":
        k = claim.times.tolist().index(term.date)
        form[1 + k] = claim.forward_map.growth[k]
        return form
    if term.name != "affine":
        return None
    form[0] = term.numbers[0]
    for weight, operand in zip(term.numbers[1:], term.operands, strict=True):
        inner = _affine_form(operand, claim)
        if inner is None:
            return None
        form += weight * inner
    return form


def _cheapest_strikes(basis: ButterflyBasis, weights: Floats, total: float) -> Floats:
    """Strikes whose weighted sum is `total`, or as near as the range allows.

    They start at the bottom, and the one whose call then falls fastest is raised first.
    """
    curves = [ask_curve(expiry) for expiry in basis.expiries]
    expiry_of = np.concatenate([np.full(len(x) - 1, k) for k, (x, _) in enumerate(curves)])
    widths = np.concatenate([np.diff(x) for x, _ in curves])
    order = (np.concatenate([np.diff(asks) for _, asks in curves]) / widths).argsort()
    bottom = basis.expiries[0].knots[0]
    gains = (weights[expiry_of] * widths)[order]
    taken = (total - bottom * weights.sum() - (gains.cumsum() - gains)).clip(0, gains)
    return np.asarray(bottom + np.bincount(expiry_of[order], taken) / weights)


def _hedge(
    claim: Claim,
    basis: ButterflyBasis,
    calls: list[Floats],
    linear: Floats,
    owed_calls: Floats | None = None,
) -> SemiStaticHedge:
    """A hedge of an affine form plus, for each expiry, a call of some strike and weight.

    The options that stand for `calls` may be puts, or may be missing where the range is a better
    bound. So at each expiry, cash and forwards cover what they leave, along its chord.
    """
    units = basis.units_of_calls(np.concatenate(calls), 0.0)
    linear = linear.copy()
    for k, (strike, weight) in enumerate([] if owed_calls is None else owed_calls):
        x = np.union1d(basis.expiries[k].knots, [strike])
        left = weight * (x - strike).clip(min=0) - basis.static_payoff(k, units[k], x)
        slope = (left[-1] - left[0]) / (x[-1] - x[0])
        linear[0] += (left - slope * x).max()
        linear[1 + k] += slope
    holdings = linear[:0:-1].cumsum()[::-1]
    cash = linear.sum() + ROUNDING * claim.span[1] * max(np.abs(linear).sum(), claim.size)
    strategy = FixedHoldings(holdings[1:], claim.span)
    return SemiStaticHedge(units, float(cash), float(holdings[0]), strategy, proved=True)
