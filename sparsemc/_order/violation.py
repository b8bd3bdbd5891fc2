"""How far two laws are from convex order.

The violation is ``V = sup E f(a) - E f(b)``, over the convex f that are 1-Lipschitz. A point is a
path, and the distance of two paths is the greatest Euclidean distance of their states at one date.
A measure has one date. V is 0 exactly when a is below b.

One such f bounds V from below. Any coupling of A ~ a and B ~ b bounds it from above, by the mean
distance from A to ``E[B | A]``, because Jensen's inequality gives ``E f(E[B | A]) <= E f(B)``.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from sparsemc._base.arrays import Floats, Sparse

Witness = TypeVar("Witness")

_AGREEMENT = 1e-9  # a bound that is recomputed may differ by this share, as sums are reordered


class StepCost(NamedTuple):
    """What each state of the two chains adds to the upper bound in one step, its mass included."""

    first: Floats
    second: Floats


class LowerBound(NamedTuple):
    """A convex, 1-Lipschitz `witness`, and its excess, which `recompute` gets from two laws."""

    value: float
    witness: Any
    recompute: Callable[[Any, Any], float]


class UpperBound(NamedTuple):
    """A bound, which `recompute` gets from two laws and the certificate that it holds.

    `costs` is known if the bound went step by step, and `coupling` if it came from one.
    """

    value: float
    recompute: Callable[[Any, Any], float]
    costs: tuple[StepCost, ...] = ()
    coupling: Sparse | None = None


class Violation(Generic[Witness]):
    """Proved bounds on the most that a convex, 1-Lipschitz f can be worth more under a than b.

    For chains, ``|f(x) - f(y)|`` is at most the greatest distance between the two paths at one
    date. A bound that the verdict did not need is worked out when it is first read.

    Examples
    --------
    >>> violation = sm.convex_order(sm.Measure([-2, 2]), sm.Measure([-1, 1])).violation
    >>> violation, violation.witness
    (Violation(lower=1, upper=1), abs(x - 1.0))
    """

    def __init__(self, lower: Callable[[], LowerBound], upper: Callable[[], UpperBound]) -> None:
        self._find_lower = lower
        self._find_upper = upper

    @cached_property
    def _lower(self) -> LowerBound:
        return self._find_lower()

    @cached_property
    def _upper(self) -> UpperBound:
        return self._find_upper()

    @property
    def lower(self) -> float:
        """`witness` is worth at least this much more under a."""
        return self._lower.value

    @property
    def upper(self) -> float:
        """No convex, 1-Lipschitz function is worth more under a by more than this."""
        return self._upper.value

    @property
    def witness(self) -> Witness:
        """The convex, 1-Lipschitz function behind `lower`. For chains it is a payoff."""
        witness: Witness = self._lower.witness
        return witness

    def __repr__(self) -> str:
        return f"Violation(lower={self.lower:.3g}, upper={self.upper:.3g})"


def bounds_stand(violation: Violation[Any], a: object, b: object) -> bool:
    """Whether the witness and the certificate give the bounds again, with no search.

    A bound that has not been read does not exist yet, so there is nothing of it to recompute.
    """
    known = vars(violation)
    if "_lower" in known and violation._lower.recompute(a, b) < violation.lower * (1 - _AGREEMENT):
        return False
    if "_upper" not in known:
        return True
    return violation._upper.recompute(a, b) <= violation.upper * (1 + _AGREEMENT)


def upper_bound_of(violation: Violation[Any]) -> UpperBound:
    return violation._upper


def no_excess(a: object, b: object) -> float:
    """The excess of a constant; and the violation, if a and b are the same."""
    return 0.0


def unknown_violation() -> Violation[Any]:
    """The bounds of a result that was put together by hand."""
    return Violation(
        lambda: LowerBound(0.0, None, no_excess),
        lambda: UpperBound(math.inf, lambda a, b: math.inf),
    )
