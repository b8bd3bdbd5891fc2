"""Convex order of two chains, as laws of whole paths.

No one method is both conclusive and affordable, so they are tried in turn, cheapest first. `search`
can only refute, `envelope` can only prove, and `exact` decides chains that are small.
"""

from dataclasses import replace

from sparsemc._chain.chain import Chain
from sparsemc._contracts.payoff import Payoff
from sparsemc._order.paths.envelope import envelope_obstacle, envelope_proof
from sparsemc._order.paths.exact import decide_on_paths, marginal_witness
from sparsemc._order.paths.search import Trials, WitnessSearch
from sparsemc._order.result import OrderResult, are_identical


def chain_order(a: Chain, b: Chain) -> OrderResult:
    """The verdict on two chains with the same times and the same shape of state."""
    if are_identical(a, b):
        return OrderResult(True, evidence="identical", a=a, b=b)
    return _ChainComparison(a, b).run()


class _ChainComparison:
    """Each ``_try`` method notes what came of it in the result, and returns whether it decided."""

    def __init__(self, a: Chain, b: Chain) -> None:
        self._a = a
        self._b = b
        self._search = WitnessSearch(a, b)
        self._result = OrderResult(None, a=a, b=b)

    def run(self) -> OrderResult:
        search = self._search
        decided = (
            # These come before the proof, because their witness is the plainest.
            self._try_calls("one date", search.dates())
            or self._try_envelope_proof()
            or self._try_calls("increments over one step", search.steps())
            or self._try_calls("increments over several steps", search.increments())
            or self._try_calls("averages", search.averages())
            or self._try_calls("extremes", search.extremes())
            or self._try_whole_paths()
            or self._try_marginals()
        )
        return self._result if decided else replace(self._result, margin=search.nearest_miss)

    def _try_calls(self, family: str, trials: Trials) -> bool:
        method = f"functions of {family}"
        separation = self._search.best(trials)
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
        proof = envelope_proof(self._a, self._b)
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
