"""Whether the starts of two models are in convex order."""

import math
from typing import Any

import numpy as np

from sparsemc._base.errors import NotInConvexOrder
from sparsemc._laws.convert import Law, Normal, Sampled, as_law, is_scipy_law
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure
from sparsemc._order.models.findings import Finding
from sparsemc._order.moments import moment_witness, moments
from sparsemc._order.repair.quantized import quantize_in_order
from sparsemc._order.verdict import convex_order

_CELLS = 200


def start_law(x0: Any) -> Law:
    return as_law(x0, "x0") if isinstance(x0, Measure) or is_scipy_law(x0) else Measure([x0])


def start_order(first: Any, second: Any) -> Finding:
    if first is second:
        return Finding(True, "they are the same")
    a, b = start_law(first), start_law(second)
    if isinstance(a, Measure) and isinstance(b, Measure):
        result = convex_order(a, b)
        if result.holds:
            return Finding(True, "they are the same" if len(b) == 1 else "they have a coupling")
        return Finding(
            False, f"{result.witness!r} is worth {result.margin:.6g} more under the first"
        )
    if isinstance(a, Sampled) or isinstance(b, Sampled):
        return Finding(None, "one of them is known only by samples")
    if isinstance(a, Density) or isinstance(b, Density):
        return _on_a_line(
            a, b, [law if isinstance(law, Measure) else x0 for law, x0 in ((a, first), (b, second))]
        )
    if found := moment_witness(moments(a), moments(b)):
        return Finding(False, f"{found[0]!r} has the means {found[1]:.6g} and {found[2]:.6g}")
    if isinstance(b, Measure):
        return Finding(False, "the first is unbounded, and the second is not")
    if isinstance(a, Normal) or len(a) == 1:
        return Finding(True, "their means agree, and their covariances are in order")
    return Finding(None, "their first two moments are in order, which is not enough")


def _on_a_line(a: Law, b: Law, given: list[Any]) -> Finding:
    """Means on shared quantile cells keep an order, so they refute one exactly."""
    given = [Measure(x.points.ravel(), x.weights) if isinstance(x, Measure) else x for x in given]
    (low, high), (least, most) = _support(a), _support(b)
    slack = 1e-12 * max((abs(end) for end in (low, high) if math.isfinite(end)), default=0)
    if low < least - slack or high > most + slack:
        return Finding(
            False, f"the first spans [{low:g}, {high:g}], and the second [{least:g}, {most:g}]"
        )
    try:
        quantize_in_order(given, _CELLS)
    except NotInConvexOrder as error:
        return Finding(
            False, f"{error.witness!r} is worth more under the first, once both are quantized"
        )
    if low == high:
        return Finding(True, "the first is the mean of the second")
    return Finding(True, f"they are in order at {_CELLS} quantiles", sampled=True)


def _support(law: Law) -> tuple[float, float]:
    if isinstance(law, Density):
        return law.loc + law.scale * law.low, law.loc + law.scale * law.high
    assert isinstance(law, Measure)
    held = law.points[law.weights > 0]
    return float(np.min(held)), float(np.max(held))
