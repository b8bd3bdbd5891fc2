"""The public verdict on convex order."""

from dataclasses import replace

from sparsemc._base.arrays import as_columns
from sparsemc._base.errors import InputError, NotInConvexOrder, NumericalError
from sparsemc._laws.measure import Measure
from sparsemc._order.certificates import residuals
from sparsemc._order.line import SortedPair
from sparsemc._order.result import OrderResult

_COUPLING_DEFECT = 1e-10


def convex_order(a: Measure, b: Measure) -> OrderResult:
    """Whether ``a.expect(f) <= b.expect(f)`` for every convex f.

    True comes with a martingale coupling, and False with a convex function that separates. Both
    are rechecked before they are returned. A violation below 1e-12 of the measures' spread, or
    below the rounding of their points, counts as rounding: the coupling's `defect` then shows it.

    Parameters
    ----------
    a, b : Measure
        On the line.

    Examples
    --------
    >>> narrow, wide = sm.Measure([-1, 1]), sm.Measure([-2, 0, 2])
    >>> sm.convex_order(narrow, wide).holds
    True
    >>> sm.convex_order(wide, narrow)
    OrderResult(holds=False, witness max(x - 1.0, 0), margin 0.333333)
    """
    check_line_measures({"a": a, "b": b})
    pair = SortedPair(a, b)
    if (witness := pair.witness()) is not None:
        margin = a.expect(witness) - b.expect(witness)
        if not margin > 0:
            raise NumericalError(f"the witness {witness!r} failed its recheck, by {-margin:.2g}")
        return OrderResult(False, witness=witness, margin=margin)
    coupling = pair.coupling()
    missed = residuals(coupling, a.points.ravel(), a.weights, b.points.ravel(), b.weights)
    defect = missed.defect(pair.spread)
    if not (defect <= _COUPLING_DEFECT and coupling.data.min() >= 0):
        raise NumericalError(f"the coupling failed its recheck, with a defect of {defect:.2g}")
    return OrderResult(True, coupling, defect)


def require_order(a: Measure, b: Measure, dates: tuple[int, int], problem: str) -> None:
    """Raise if some coordinate of a is not below that of b. On a line, that is the whole test."""
    for axis in range(a.dimension):
        lines = [Measure(as_columns(m.points)[:, axis], m.weights) for m in (a, b)]
        if (found := SortedPair(*lines).witness()) is not None:
            witness = replace(found, axis=axis if a.points.ndim == 2 else None)
            raise NotInConvexOrder(
                f"{problem}: the convex function {witness!r} has expectation "
                f"{a.expect(witness):.12g} at date {dates[0]} and only {b.expect(witness):.12g} at "
                f"date {dates[1]}. The means must agree, and the later law must be the wider one",
                witness,
                dates,
            )


def check_line_measures(measures: dict[str, object]) -> None:
    shapes = set()
    for name, measure in measures.items():
        if not isinstance(measure, Measure):
            raise InputError(f"{name} must be a Measure, not {measure!r:.80}")
        if measure.dimension != 1:
            raise InputError(
                f"{name} has dimension {measure.dimension}, and only measures on a line are "
                "supported; take one asset with Measure(m.points[:, i], m.weights)"
            )
        shapes.add(measure.points.shape[1:])
    if len(shapes) > 1:
        raise InputError(f"{' and '.join(measures)} must both have points (N,), or both (N, 1)")
