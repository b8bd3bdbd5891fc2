"""What a contract declares about itself, so that no engine needs to know its class.

Traits let an engine prove more, or work less. The default claims nothing, and every engine must be
right without them.
"""

import math
from collections.abc import Callable, Hashable
from enum import Enum
from typing import NamedTuple

from sparsemc._base.arrays import Floats, Function
from sparsemc._contracts.vanilla import Vanilla


class Statistic(Enum):
    """What the memory holds, and so what `Traits.function` is paid on."""

    UNKNOWN = "anything"
    NONE = "nothing; f(S_T) is paid"
    TOUCHED = "1 once a barrier is touched, else 0; f(S_T) is paid or not, by `pays_if_touched`"
    SUM = "the sum of the watched numbers; f(S_T, mean) is paid, or a call or put on the mean"
    MAXIMUM = "their maximum; f(S_T, maximum) is paid, or a call or put on the maximum"
    MINIMUM = "their minimum; f(S_T, minimum) is paid, or a call or put on the minimum"
    PATH = "all the earlier prices; f(S_t0, S_t1, ...) is paid"


class ContinuousTerms(NamedTuple):
    """The terms of a contract that is watched, or may be exercised, at every instant.

    A missing barrier is infinite. `paid` maps the last prices and a summary to the payment.
    """

    expiry: float
    lower: float = -math.inf
    upper: float = math.inf
    rebate: float = 0.0
    paid: Callable[[Floats, Floats], Floats] | None = None


class Traits(NamedTuple):
    """Facts about a contract.

    Attributes
    ----------
    statistic : Statistic
    function : callable or None
        The function f that is paid at the end, with the arguments that `statistic` names.
    watched : callable or None
        The map from prices to the number that the memory follows.
    watches_price : bool
        Whether the contract sees the prices themselves, and not a user's function of them.
    fixings : tuple of float
        Past values of the watched number, which count in the statistic.
    barriers : tuple of float
        The prices at which the memory jumps.
    pays_if_touched : bool
        For `Statistic.TOUCHED`: knock-in if true, and otherwise knock-out.
    exercise_is_value : bool
        Whether stopping at any date pays what `value` would.
    convex : bool
        Whether each payment is convex in the path of the prices, and moves by at most the largest
        move of a price.
    monotone_update : bool
        Whether each entry of the updated memory, over a box of memories and prices with no barrier
        inside it, lies between its values at the box's lowest and highest corners.
    monotone_payment : bool
        Whether the payments are monotone in the entry `mergeable`.
    mergeable : int or None
        An entry of the memory, other than `Payoff.smooth`, whose values may be merged in ranges.
    remembers_paths : bool
        Whether the memory is the whole path, so that its size is known in advance.
    strip : hashable or None
        Contracts with equal values here are calls, or puts, that differ only in the strike.
    continuous : ContinuousTerms or None
        If it has no dates, but runs in continuous time. Only `price` then takes it.
    """

    statistic: Statistic = Statistic.UNKNOWN
    function: Function | None = None
    watched: Callable[[Floats], Floats] | None = None
    watches_price: bool = False
    fixings: tuple[float, ...] = ()
    barriers: tuple[float, ...] = ()
    pays_if_touched: bool = False
    exercise_is_value: bool = False
    convex: bool = False
    monotone_update: bool = False
    monotone_payment: bool = False
    mergeable: int | None = None
    remembers_paths: bool = False
    strip: Hashable | None = None
    continuous: ContinuousTerms | None = None

    @property
    def vanilla(self) -> Vanilla | None:
        """`function`, if it is a call or a put."""
        return self.function if isinstance(self.function, Vanilla) else None

    @property
    def few_memories(self) -> bool:
        """Whether the memory takes at most two values."""
        return self.statistic in (Statistic.NONE, Statistic.TOUCHED)

    @property
    def is_extreme(self) -> bool:
        return self.statistic in (Statistic.MAXIMUM, Statistic.MINIMUM)

    @property
    def summarises(self) -> bool:
        """Whether the memory is one running sum or extreme."""
        return self.statistic is Statistic.SUM or self.is_extreme

    def inherited(self) -> "Traits":
        """The hints on the memory's size, which a subclass keeps."""
        return Traits(mergeable=self.mergeable, remembers_paths=self.remembers_paths)
