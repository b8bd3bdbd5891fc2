"""The best bounds so far on the violation between two chains, and the ways to improve them."""

from functools import cached_property, partial

import numpy as np

from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import Path
from sparsemc._contracts.payoff import Payoff
from sparsemc._order.measures.violation import MeasureBounds
from sparsemc._order.paths.affine_bound import affine_bound
from sparsemc._order.paths.envelope import envelope_allowance
from sparsemc._order.paths.exact import affordable_path_laws
from sparsemc._order.paths.lower_bound import bound_from, zero_bound
from sparsemc._order.paths.path_measure import path_law
from sparsemc._order.paths.quantile_bound import quantile_bound
from sparsemc._order.paths.search import EXTREMES, ONE_DATE, ONE_STEP, WitnessSearch
from sparsemc._order.paths.two_dates import two_date_candidates
from sparsemc._order.paths.witnesses import PathFunction
from sparsemc._order.result import ChainResult
from sparsemc._order.violation import LowerBound, UpperBound, Violation, no_excess
from sparsemc._order.witnesses import to_max_affine

TWO_DATES = "two dates, of any form, where the upper bound arises"


class ChainBounds:
    """Bounds that only ever tighten. `best` is the greatest lower bound so far."""

    def __init__(self, a: Chain, b: Chain) -> None:
        self._a = a
        self._b = b
        self.best = zero_bound(a)
        self._searched: set[str] = set()
        self._verdict_witness: Payoff | None = None
        self._uppers: list[UpperBound] = []
        self._is_proved = False

    @cached_property
    def search(self) -> WitnessSearch:
        return WitnessSearch(self._a, self._b)

    @cached_property
    def stepwise(self) -> UpperBound:
        """The upper bound that goes step by step, and so applies to chains of any size."""
        is_scalar = self._a.grids[0][0].size == 1
        return (quantile_bound if is_scalar else affine_bound)(self._a, self._b)

    def upper(self) -> UpperBound:
        """The least upper bound so far. A proof of the order makes the stepwise one needless."""
        if self._is_proved:
            return min(self._uppers, key=lambda bound: bound.value)
        least = min([self.stepwise, *self._uppers], key=lambda bound: bound.value)
        return least._replace(costs=self.stepwise.costs)

    def search_family(self, family: str) -> None:
        """Raise `best` by the strongest payoff of a family."""
        if family in self._searched:
            return
        self._searched.add(family)
        if family == TWO_DATES:
            for candidate in two_date_candidates(self._a, self._b, self.stepwise.costs):
                self._offer(candidate)
            return
        payoff = self.search.strongest(self.search.family(family))
        if payoff is not None:
            self._offer(payoff)

    def solve_on_paths(self) -> bool:
        """Tighten both bounds by the program on whole paths, if the chains are small enough."""
        laws = affordable_path_laws(self._a, self._b)
        if laws is None:
            return False
        dates = list(range(self._a.steps + 1))
        bounds = MeasureBounds(*laws, dates=len(dates))
        self._uppers.append(_on_paths(bounds.upper()))
        function = to_max_affine(bounds.lower().witness, laws[0].dimension)
        self._offer(Path(PathFunction(function, dates, self._a.grids[0].shape[1:]), self._a.times))
        return True

    def violation(self, result: ChainResult) -> Violation[Payoff]:
        """The bounds that go with a finished verdict."""
        a = self._a
        b = self._b
        if result.evidence == "identical":
            self._uppers.append(UpperBound(0.0, no_excess))
        elif result.evidence == "envelope":
            self._uppers.append(UpperBound(envelope_allowance(a, b, True), envelope_allowance))
        elif result.coupling is not None:
            laws = path_law(a), path_law(b)
            bounds = MeasureBounds(*laws, coupling=result.coupling, dates=a.steps + 1)
            self._uppers.append(_on_paths(bounds.upper()))
        self._is_proved = result.evidence in ("identical", "envelope", "coupling")
        self._verdict_witness = result.witness
        return Violation(self._final_lower, self.upper)

    def _final_lower(self) -> LowerBound:
        """A refutation stops at the first witness, so stronger ones are looked for now."""
        if self._verdict_witness is not None:
            self._offer(self._verdict_witness)
            for family in ONE_DATE, ONE_STEP, EXTREMES, TWO_DATES:
                self.search_family(family)
        return self.best

    def _offer(self, payoff: Payoff) -> None:
        bound = bound_from(self._a, self._b, payoff)
        if bound.value > self.best.value:
            self.best = bound


def _on_paths(bound: UpperBound) -> UpperBound:
    """A bound on two laws of paths, as one on their chains."""
    return UpperBound(bound.value, partial(_recompute_on_paths, bound=bound))


def _recompute_on_paths(a: Chain, b: Chain, bound: UpperBound) -> float:
    laws = affordable_path_laws(a, b)
    return np.inf if laws is None else bound.recompute(*laws)
