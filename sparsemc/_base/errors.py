"""The package's exceptions, and its warning."""

from collections.abc import Callable
from typing import Any


class AccuracyWarning(UserWarning):
    """A result is returned, but it is known to be poor. The message has a figure and a remedy."""


class SparsemcError(Exception):
    """Base of every error that sparsemc raises on purpose."""


class InputError(SparsemcError, ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class NumericalError(SparsemcError, ArithmeticError):
    """A result failed its own recheck, so it is withheld."""


class ToleranceNotMet(SparsemcError, ArithmeticError):
    """The accuracy asked for is out of reach.

    Attributes
    ----------
    best
        The best result that was reached. It is valid, with its own stated accuracy.
    """

    def __init__(self, message: str, best: Any) -> None:
        super().__init__(message)
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.best)


class NotInConvexOrder(InputError):
    """Laws that must increase in convex order do not.

    Attributes
    ----------
    witness : callable
        A convex function whose expectation falls from the earlier law to the later one.
    dates : tuple of int
        The positions of those two laws.
    """

    def __init__(
        self, message: str, witness: Callable[..., Any], dates: tuple[int, int] = (0, 1)
    ) -> None:
        super().__init__(message)
        self.witness = witness
        self.dates = dates

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.witness, self.dates)
