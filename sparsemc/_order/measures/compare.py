"""The verdict on two measures. Its evidence is rechecked here, outside the method that found it."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sparsemc._base.errors import NumericalError
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.certificates import coupling_defect, max_defect
from sparsemc._order.measures.line import SortedPair, spreads
from sparsemc._order.measures.precision import is_within_rounding, lifted
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.measures.violation import MeasureBounds
from sparsemc._order.result import WITHIN_ROUNDING, WITHIN_TOL, MeasureResult, OrderResult
from sparsemc._order.violation import upper_bound_of

MeasurePair: TypeAlias = SortedPair | SpatialPair


def pair_of(a: Measure, b: Measure) -> MeasurePair:
    """Prepare two measures for the method that suits their dimension."""
    return SortedPair(a, b) if a.dimension == 1 else SpatialPair(a, b)


def measure_order(a: Measure, b: Measure, tol: float | None) -> MeasureResult:
    """The verdict with its violation, allowing for `tol` and for the dtypes of the two."""
    result: MeasureResult
    try:
        result = decide(a, b, pair_of(a, b))
    except NumericalError:  # too near the boundary, which an allowance may make harmless
        if tol is None and not is_within_rounding(a, b):
            raise
        result = OrderResult(None, a=a, b=b)
    violation = MeasureBounds(a, b, result.witness, result.coupling).violation()
    result = replace(result, violation=violation, tol=tol)
    if result.holds:
        is_tolerated = tol is not None and violation.upper <= tol
        return replace(result, evidence=WITHIN_TOL) if is_tolerated else result

    undecided = replace(result, holds=None, witness=None, margin=None, evidence=None)
    if tol is not None and violation.upper <= tol:
        return replace(undecided, holds=True, evidence=WITHIN_TOL)
    if is_within_rounding(a, b):
        return _with_near_coupling(replace(undecided, holds=True, evidence=WITHIN_ROUNDING))
    if tol is None:
        return result
    if violation.lower <= tol:
        return undecided
    witness = violation.witness
    margin = a.expect(witness) - b.expect(witness)
    return replace(result, holds=False, evidence="witness", witness=witness, margin=margin)


def _with_near_coupling(result: MeasureResult) -> MeasureResult:
    """Add a coupling whose defect is about the rounding of the data, if one is at hand."""
    a = result.a
    b = result.b
    coupling = upper_bound_of(result.violation).coupling
    if a.dimension == 1 and (above := lifted(a, b)) is not None:
        coupling = SortedPair(a, above).coupling()
    if coupling is None:
        return result
    return replace(result, coupling=coupling, defect=coupling_defect(coupling, a, b, spreads(a, b)))


def decide(a: Measure, b: Measure, pair: MeasurePair) -> MeasureResult:
    """Whether a is below b, given ``pair_of(a, b)``. Raise if the evidence fails its recheck."""
    witness = pair.witness()
    if witness is not None:
        margin = a.expect(witness) - b.expect(witness)
        if not margin > 0:
            raise NumericalError(f"the witness {witness!r} failed its recheck, by {-margin:.2g}")
        return OrderResult(False, witness=witness, margin=margin, evidence="witness", a=a, b=b)

    coupling = pair.coupling()
    scales = np.array([pair.spread]) if isinstance(pair, SortedPair) else pair.scales
    defect = coupling_defect(coupling, a, b, scales)
    if not defect <= max_defect(a, b):
        raise NumericalError(
            f"no function separates the measures, yet the best coupling has a defect of "
            f"{defect:.2g}: they are too near the boundary of the order to be decided"
        )
    return OrderResult(True, coupling, defect, evidence="coupling", a=a, b=b)
