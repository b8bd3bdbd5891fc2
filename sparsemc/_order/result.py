"""The verdict on convex order, with its evidence."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np

from sparsemc._base.arrays import Sparse
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.certificates import coupling_defect, max_defect
from sparsemc._order.measures.line import spreads
from sparsemc._order.paths.envelope import envelope_obstacle, envelope_proof
from sparsemc._order.paths.path_measure import expected_excess, path_law


@dataclass(frozen=True, eq=False, repr=False)
class OrderResult:
    """Whether a is below b in convex order, with the evidence.

    Attributes
    ----------
    holds : bool or None
        None, for chains only, means undecided.
    evidence : {"coupling", "envelope", "identical", "witness"} or None
        What the verdict rests on: a coupling, the envelope proof, equal chains, or a witness.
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
    # The types of `witness`, `a` and `b` depend on whether Measures or Chains were compared.
    witness: Any = None
    margin: float | None = None
    _: KW_ONLY
    evidence: str | None = None
    tried: tuple[str, ...] = ()
    proof_margin: float | None = None
    failed_mass: float | None = None
    a: Any = None
    b: Any = None

    @property
    def paths(self) -> tuple[Measure, Measure] | None:
        """For a coupling of chains: the two laws of paths. A point is a path, flattened."""
        if self.coupling is None or not isinstance(self.a, Chain):
            return None
        return path_law(self.a), path_law(self.b)

    def check(self) -> bool:
        """Whether the evidence stands, worked out afresh from a and b. False if undecided.

        A coupling must be non-negative, with a defect of at most 1e-10 (1e-9 for millions of
        atoms). A witness, which is convex by its form, must be worth more under a.
        The envelope proof is run again.

        Examples
        --------
        >>> sm.convex_order(sm.Measure([0]), sm.Measure([-1, 1])).check()
        True
        """
        if self.holds is None:
            return False
        return self._proof_stands() if self.holds else self._witness_separates()

    def _witness_separates(self) -> bool:
        if self.witness is None:
            return False
        if isinstance(self.a, Chain):
            return expected_excess(self.a, self.b, self.witness) > 0
        return bool(self.a.expect(self.witness) > self.b.expect(self.witness))

    def _proof_stands(self) -> bool:
        if self.coupling is not None:
            a, b = self.paths or (self.a, self.b)
            return coupling_defect(self.coupling, a, b, spreads(a, b)) <= max_defect(a, b)
        if not isinstance(self.a, Chain):
            return False
        if are_identical(self.a, self.b):
            return True
        return envelope_obstacle(self.a, self.b) is None and envelope_proof(self.a, self.b).holds

    def __bool__(self) -> NoReturn:
        raise TypeError("an OrderResult is not a bool; test its .holds")

    def __repr__(self) -> str:
        if self.holds is None:
            return "\n  ".join(["OrderResult(holds=None, undecided)", *self.tried])
        if self.coupling is not None:
            evidence = f"coupling of {self.coupling.nnz:,} non-zeros, defect {self.defect:.1e}"
        elif self.holds:
            evidence = "envelope proof" if self.evidence == "envelope" else "identical chains"
        else:
            evidence = f"witness {self.witness!r}, margin {self.margin:.6g}"
        return f"OrderResult(holds={self.holds}, {evidence})"


def are_identical(a: Chain, b: Chain) -> bool:
    """Whether two chains with the same times have the same start, grids and transitions."""
    if not np.array_equal(masses_of(a)[0], masses_of(b)[0]):
        return False
    if not all(np.array_equal(*grids) for grids in zip(a.grids, b.grids, strict=True)):
        return False
    matrices = zip(a.transitions, b.transitions, strict=True)
    return all((first != second).nnz == 0 for first, second in matrices)
