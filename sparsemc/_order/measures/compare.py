"""The verdict on two measures. Its evidence is rechecked here, outside the method that found it."""

from typing import TypeAlias

import numpy as np

from sparsemc._base.errors import NumericalError
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.certificates import coupling_defect, max_defect
from sparsemc._order.measures.line import SortedPair
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.result import OrderResult

MeasurePair: TypeAlias = SortedPair | SpatialPair


def pair_of(a: Measure, b: Measure) -> MeasurePair:
    """Prepare two measures for the method that suits their dimension."""
    return SortedPair(a, b) if a.dimension == 1 else SpatialPair(a, b)


def decide(a: Measure, b: Measure, pair: MeasurePair) -> OrderResult:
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
