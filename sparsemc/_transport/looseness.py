"""Telling the user that a bound, from marginals or from quotes, may be far from the best one."""

import warnings
from collections.abc import Iterable
from typing import Protocol

from sparsemc._base.errors import AccuracyWarning

LOOSE_SHARE = 0.05  # a bound is loose if its gap is over this share of its size


class GappedBound(Protocol):
    """A valid bound, with the most by which the best bound can differ from it."""

    @property
    def side(self) -> str: ...

    @property
    def value(self) -> float: ...

    @property
    def gap(self) -> float: ...


def looseness(bounds: Iterable[GappedBound], remedy: str, least_size: float) -> str | None:
    """A sentence that names the loose bounds and ends with the remedy, or None if none is loose.

    A bound's size is its absolute value, or `least_size` if that is more. Without such a floor, a
    bound of 0 would be loose through rounding alone.
    """
    clauses = [
        f"the {bound.side} bound, {bound.value:.6g}, is valid but may be loose by {bound.gap:.3g}"
        for bound in bounds
        if not bound.gap <= LOOSE_SHARE * max(abs(bound.value), least_size)
    ]
    if not clauses:
        return None
    return f"{', and '.join(clauses)}, which is over {LOOSE_SHARE:.0%} of its size; {remedy}"


def warn_of_looseness(messages: Iterable[str | None]) -> None:
    """Issue these results of `looseness`, at the caller of the public function that calls this.

    Call it where the results are gathered, since a warning in an executor's worker may be lost.
    """
    for message in messages:
        if message is not None:
            warnings.warn(message, AccuracyWarning, stacklevel=3)
