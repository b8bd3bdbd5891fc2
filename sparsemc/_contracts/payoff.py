"""The protocol that every payoff follows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, show
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError
from sparsemc._contracts.traits import Traits

Memory: TypeAlias = tuple[Any, ...]


class Payoff(ABC):
    """A payoff as a small automaton. Subclass it to write your own.

    The memory is a tuple of numbers, which starts as `initial`. At each date, in this order:

    1. `cash_flow` is paid.
    2. The contract stops wherever `ends` is true.
    3. `update` replaces the memory.
    4. The holder may stop, and be paid `exercise`.

    After the last date `value` is paid. Each payment is discounted from its own date.

    All methods are vectorised. The price ``s`` has shape ``(...)`` for a scalar model and
    ``(..., d)`` for a vector one, and each entry of the memory broadcasts against ``(...)``.
    ``i`` numbers the dates from 0, and ``n`` counts them.

    Attributes
    ----------
    dates : sequence of float, or None
        Increasing. None means every time.
    initial : tuple of float
    smooth : int or None
        The entry of the memory, if any, that may be interpolated when it takes too many values:
        a running sum, say. All the others are tracked exactly.

    Examples
    --------
    >>> class Rises(sm.payoffs.Payoff):
    ...     initial = (0.0, 0.0)
    ...
    ...     def update(self, i, n, memory, s):
    ...         last, count = memory
    ...         return s, count + (i > 0) * (s > last)
    ...
    ...     def value(self, n, memory, s):
    ...         return memory[1]
    >>> walk = sm.build_chain(sm.ARCH(lambda k, x: 1, 0, 6), noise=sm.Rademacher())
    >>> walk.expect(Rises())
    3.0
    """

    dates: Sequence[float] | Floats | None = None
    initial: Memory = ()
    smooth: int | None = None

    def cash_flow(self, i: int, n: int, memory: Memory, s: Floats) -> ArrayLike | None:
        """What is paid at date i, from the memory on arrival. By default, nothing."""
        return 0.0

    def ends(self, i: int, n: int, memory: Memory, s: Floats) -> ArrayLike | None:
        """True where nothing is paid after the cash flow of date i, not even `value`.

        The memory is as on arrival. By default the contract never ends early.
        """
        return False

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        """The memory once the price at date i is known. By default it does not change."""
        return memory

    def exercise(self, i: int, n: int, memory: Memory, s: Floats) -> ArrayLike | None:
        """What stopping at date i pays then, from the updated memory; None if it is not allowed."""
        return None

    @abstractmethod
    def value(self, n: int, memory: Memory, s: Floats) -> ArrayLike:
        """What is paid at the last date, from the updated memory, if the holder has not stopped."""

    def _traits(self) -> Traits:
        """What the engines may assume. Each class declares its own: see `traits_of`."""
        return Traits()

    def _for_shape(self, shape: tuple[int, ...]) -> "Payoff":
        return self

    def _schedule(self, times: Floats) -> list[int]:
        if self.dates is None:
            return list(range(len(times)))
        dates = checked_dates(self.dates)
        if dates == tuple(times.tolist()):
            return list(range(len(times)))
        places = [date_index(date, times) for date in dates]
        if len(set(places)) < len(places):
            raise InputError(f"two of the dates {show(self.dates):.200} are the same time")
        return places


def traits_of(payoff: Payoff) -> Traits:
    """What is known of a payoff.

    A subclass may change what its parent pays. So unless it declares traits of its own, it keeps
    only those that no result's validity rests on. So does a payoff on which a method was replaced.
    """
    traits = payoff._traits()
    declared = "_traits" in vars(type(payoff))
    replaced = vars(payoff).keys() & {"cash_flow", "ends", "update", "exercise", "value"}
    return traits if declared and not replaced else traits.inherited()


def for_shape(payoff: Payoff, shape: tuple[int, ...]) -> Payoff:
    """The payoff, ready for states of this shape."""
    return payoff._for_shape(shape)


def schedule(payoff: Payoff, times: Floats) -> list[int]:
    """The place of each of the payoff's dates among these times."""
    return payoff._schedule(times)


def overrides(payoff: Payoff, method: str) -> bool:
    """Whether the payoff has its own version of a method of the protocol."""
    own = getattr(payoff, method)
    return callable(own) and getattr(own, "__func__", None) is not getattr(Payoff, method)


def checked_dates(dates: object) -> tuple[float, ...]:
    array = checks.finite_array(dates, "dates")
    if array.ndim != 1 or not len(array) or (array[1:] <= array[:-1]).any():
        raise InputError(f"dates must be a list of increasing times, not {dates!r:.80}")
    return tuple(array.tolist())
