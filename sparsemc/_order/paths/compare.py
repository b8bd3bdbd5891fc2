"""Convex order of two chains, as laws of whole paths.

No one method is both conclusive and affordable, so they are tried in turn, cheapest first. `search`
and `two_dates` can only refute, `envelope` can only prove, and `exact` decides chains that are
small. With a tolerance, the two sides of `bounds` are tightened until it is no longer between them.
"""

from dataclasses import replace

from sparsemc._base.errors import NumericalError
from sparsemc._chain.chain import Chain
from sparsemc._contracts.payoff import Payoff
from sparsemc._order.paths.bounds import TWO_DATES, ChainBounds
from sparsemc._order.paths.envelope import envelope_obstacle, envelope_proof
from sparsemc._order.paths.exact import decide_on_paths, marginal_witness
from sparsemc._order.paths.path_measure import expected_excess
from sparsemc._order.paths.search import AVERAGES, EXTREMES, ONE_DATE, ONE_STEP, SEVERAL_STEPS
from sparsemc._order.result import WITHIN_TOL, ChainResult, OrderResult, are_identical


def chain_order(a: Chain, b: Chain, tol: float | None = None) -> ChainResult:
    """The verdict on two chains with the same times and the same shape of state."""
    bounds = ChainBounds(a, b)
    result: ChainResult
    if are_identical(a, b):
        result = OrderResult(True, evidence="identical", a=a, b=b)
    elif tol is None:
        result = _ChainComparison(a, b, bounds).decide()
    else:
        result = _ChainComparison(a, b, bounds).decide_within(tol)
    result = replace(result, tol=tol, violation=bounds.violation(result))
    is_tolerated = result.holds and tol is not None and result.violation.upper <= tol
    return replace(result, evidence=WITHIN_TOL) if is_tolerated else result


class _ChainComparison:
    """Each ``_try`` method notes what came of it in the result, and returns whether it decided."""

    def __init__(self, a: Chain, b: Chain, bounds: ChainBounds) -> None:
        self._a = a
        self._b = b
        self._bounds = bounds
        self._search = bounds.search
        self._result: ChainResult = OrderResult(None, a=a, b=b)

    def decide(self) -> ChainResult:
        decided = (
            # These come before the proof, because their witness is the plainest.
            self._try_calls(ONE_DATE)
            or self._try_envelope_proof()
            or any(map(self._try_calls, (ONE_STEP, SEVERAL_STEPS, AVERAGES, EXTREMES)))
            or self._try_whole_paths()
            or self._try_marginals()
            or self._try_lower_bound(TWO_DATES, self._search.least_excess)
        )
        return self._result if decided else replace(self._result, margin=self._search.nearest_miss)

    def decide_within(self, tol: float) -> ChainResult:
        longer = ONE_STEP, TWO_DATES, SEVERAL_STEPS, EXTREMES, AVERAGES
        decided = (
            self._try_lower_bound(ONE_DATE, tol)
            or self._try_upper_bound(tol)
            or self._try_envelope_proof()
            or any(self._try_lower_bound(family, tol) for family in longer)
            or self._try_bounds_on_paths(tol)
        )
        return self._result if decided else replace(self._result, margin=self._search.nearest_miss)

    def _try_lower_bound(self, family: str, tol: float) -> bool:
        self._bounds.search_family(family)
        return self._is_refuted(f"functions of {family}", tol)

    def _is_refuted(self, method: str, tol: float) -> bool:
        lower = self._bounds.best
        if lower.value <= tol:
            self._note(method, f"the lower bound is {lower.value:.2g}")
            return False
        self._refute(method, lower.witness, expected_excess(self._a, self._b, lower.witness))
        return True

    def _try_upper_bound(self, tol: float, method: str = "coupling step by step") -> bool:
        upper = self._bounds.upper().value
        self._note(method, f"the upper bound is {upper:.2g}")
        if upper <= tol:
            self._result = replace(self._result, holds=True, evidence=WITHIN_TOL)
        return upper <= tol

    def _try_bounds_on_paths(self, tol: float) -> bool:
        method = "the elastic program on whole paths"
        if not self._bounds.solve_on_paths():
            self._note(method, "too large")
            return False
        return self._try_upper_bound(tol, method) or self._is_refuted(method, tol)

    def _try_calls(self, family: str) -> bool:
        method = f"functions of {family}"
        separation = self._search.best(self._search.family(family))
        if separation is None:
            self._note(method, self._search.outcome)
            return False
        self._refute(method, *separation)
        return True

    def _try_envelope_proof(self) -> bool:
        method = "envelope proof"
        obstacle = envelope_obstacle(self._a, self._b)
        if obstacle is not None:
            self._note(method, f"does not apply, since {obstacle}")
            return False
        try:
            proof = envelope_proof(self._a, self._b)
        except NumericalError as error:
            self._note(method, f"was set aside, since {error}")
            return False
        self._result = replace(
            self._result, proof_margin=proof.margin, failed_mass=proof.failed_mass
        )
        if not proof.holds:
            self._note(
                method,
                f"fails by {-proof.margin:.2g} or more, at states that the first chain meets with "
                f"probability {proof.failed_mass:.2g}",
            )
            return False
        self._note(method, "holds")
        self._result = replace(self._result, holds=True, evidence="envelope")
        return True

    def _try_whole_paths(self) -> bool:
        method = "Strassen's linear program on whole paths"
        verdict = decide_on_paths(self._a, self._b)
        if isinstance(verdict, str):
            self._note(method, verdict)
            return False
        self._note(method, "decides")
        self._result = replace(
            self._result,
            holds=verdict.holds,
            evidence=verdict.evidence,
            coupling=verdict.coupling,
            defect=verdict.defect,
            witness=verdict.witness,
            margin=verdict.margin,
        )
        return True

    def _try_marginals(self) -> bool:
        if self._a.grids[0][0].size == 1:  # on a line, the calls on one date were the exact test
            return False
        method = "functions of all the assets at one date"
        separation = marginal_witness(self._a, self._b)
        if separation is None:
            self._note(method, "none was found that separates")
            return False
        self._refute(method, *separation)
        return True

    def _note(self, method: str, outcome: str) -> None:
        tried = (*self._result.tried, f"{method}: {outcome}")
        self._result = replace(self._result, tried=tried)

    def _refute(self, method: str, witness: Payoff, margin: float) -> None:
        self._note(method, "one separates")
        self._result = replace(
            self._result, holds=False, evidence="witness", witness=witness, margin=margin
        )
