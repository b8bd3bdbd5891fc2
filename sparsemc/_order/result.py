"""The verdict on convex order, with its evidence."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Generic, NoReturn, TypeAlias, TypeVar

import numpy as np

from sparsemc._base.arrays import Sparse
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.certificates import coupling_defect, max_defect
from sparsemc._order.measures.line import spreads
from sparsemc._order.measures.precision import rounding_allowance
from sparsemc._order.paths.envelope import envelope_holds
from sparsemc._order.paths.path_measure import expected_excess, path_law
from sparsemc._order.violation import Violation, Witness, bounds_stand, unknown_violation
from sparsemc._order.witnesses import MeasureWitness

Law = TypeVar("Law", bound=Measure | Chain)

# The two kinds of evidence that rest on the upper bound of the violation.
WITHIN_TOL = "within tol"
WITHIN_ROUNDING = "within rounding"

_NOT_GIVEN: Any = None  # for `a` and `b` of a result that was put together by hand


@dataclass(frozen=True, eq=False, repr=False)
class OrderResult(Generic[Law, Witness]):
    """Whether a is below b in convex order, with the evidence.

    Attributes
    ----------
    holds : bool or None
        None means undecided. For measures that needs a `tol` between the bounds of `violation`.
    evidence : str or None
        What the verdict rests on: "coupling", "envelope" (the envelope proof), "identical" (equal
        chains) or "witness". Or else the violation is "within tol", or "within rounding" of the
        narrow dtype, such as float32, in which a measure came.
    violation : Violation
        Proved bounds on how far the order fails.
    tol : float or None
        The violation that was to be tolerated.
    coupling : scipy.sparse.csr_array or None
        A joint law of the two, indexed like their points, that is a martingale. For chains it is
        indexed like `paths`, and given a path of a, the mean of b's whole path is that path.
    defect : float or None
        The coupling's worst error: in a marginal, or in a row's drift relative to the spread.
    witness : callable, payoff or None
        If it fails: a convex function with ``a.expect(witness) > b.expect(witness)``.
    margin : float or None
        The difference of those two expectations. If undecided, it is negative: for each quantity
        that was tried, take the call on which b exceeds a most; this is the least such excess.
    tried : tuple of str
        For chains: each method in turn, and what came of it.
    proof_margin, failed_mass : float or None
        If the envelope proof was tried: the least slack that was found in its condition, and the
        probability that a meets a state where that fails. Stopped at those states, a is below b.
    a, b : Measure or Chain
        What was compared.
    """

    holds: bool | None
    coupling: Sparse | None = None
    defect: float | None = None
    witness: Witness | None = None
    margin: float | None = None
    _: KW_ONLY
    evidence: str | None = None
    tried: tuple[str, ...] = ()
    proof_margin: float | None = None
    failed_mass: float | None = None
    a: Law = _NOT_GIVEN
    b: Law = _NOT_GIVEN
    violation: Violation[Witness] = field(default_factory=unknown_violation)
    tol: float | None = None

    @property
    def paths(self) -> tuple[Measure, Measure] | None:
        """For a coupling of chains: the two laws of paths. A point is a path, flattened."""
        if self.coupling is None or not (isinstance(self.a, Chain) and isinstance(self.b, Chain)):
            return None
        return path_law(self.a), path_law(self.b)

    def check(self) -> bool:
        """Whether the evidence stands, worked out afresh from a and b. False if undecided.

        A coupling must be non-negative, with a defect of at most 1e-10 (1e-9 for millions of
        atoms). A witness, which is convex by its form, must be worth more under a.
        The envelope proof is run again. The bounds of `violation` are recomputed from their
        witness and their certificate.

        Examples
        --------
        >>> sm.convex_order(sm.Measure([0]), sm.Measure([-1, 1])).check()
        True
        """
        if self.holds is None:
            return False
        if not bounds_stand(self.violation, self.a, self.b):
            return False
        return self._proof_stands() if self.holds else self._witness_separates()

    def _witness_separates(self) -> bool:
        witness: Any = self.witness  # a payoff for chains, and a function for measures
        if witness is None:
            return False
        if isinstance(self.a, Chain) and isinstance(self.b, Chain):
            return expected_excess(self.a, self.b, witness) > 0
        return self.a.expect(witness) > self.b.expect(witness)

    def _proof_stands(self) -> bool:
        if self.evidence == WITHIN_TOL:
            return self.tol is not None and self.violation.upper <= self.tol
        a, b = self.paths or (self.a, self.b)
        if isinstance(a, Chain) and isinstance(b, Chain):
            return are_identical(a, b) or envelope_holds(a, b)
        if not (isinstance(a, Measure) and isinstance(b, Measure)):
            return False
        if self.evidence == WITHIN_ROUNDING:
            return self.violation.upper <= rounding_allowance(a, b)
        return self._coupling_stands(a, b)

    def _coupling_stands(self, a: Measure, b: Measure) -> bool:
        if self.coupling is None:
            return False
        return coupling_defect(self.coupling, a, b, spreads(a, b)) <= max_defect(a, b)

    def __bool__(self) -> NoReturn:
        raise TypeError("an OrderResult is not a bool; test its .holds")

    def __repr__(self) -> str:
        if self.holds is None:
            interval = f"violation from {self.violation.lower:.2g} to {self.violation.upper:.2g}"
            return "\n  ".join([f"OrderResult(holds=None, undecided, {interval})", *self.tried])
        if self.evidence in (WITHIN_TOL, WITHIN_ROUNDING):
            evidence = f"{self.evidence}, violation at most {self.violation.upper:.2g}"
        elif self.coupling is not None:
            evidence = f"coupling of {self.coupling.nnz:,} non-zeros, defect {self.defect:.1e}"
        elif self.holds:
            evidence = "envelope proof" if self.evidence == "envelope" else "identical chains"
        else:
            evidence = f"witness {self.witness!r}, margin {self.margin:.6g}"
        return f"OrderResult(holds={self.holds}, {evidence})"


MeasureResult: TypeAlias = OrderResult[Measure, MeasureWitness]
ChainResult: TypeAlias = OrderResult[Chain, Payoff]


def are_identical(a: Chain, b: Chain) -> bool:
    """Whether two chains with the same times have the same start, grids and transitions."""
    if not np.array_equal(masses_of(a)[0], masses_of(b)[0]):
        return False
    if not all(np.array_equal(*grids) for grids in zip(a.grids, b.grids, strict=True)):
        return False
    matrices = zip(a.transitions, b.transitions, strict=True)
    return all((first != second).nnz == 0 for first, second in matrices)
