"""The contracts that come with the package, each as an automaton."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function
from sparsemc._base.errors import InputError
from sparsemc._contracts.payoff import Memory, Payoff, checked_dates
from sparsemc._contracts.traits import Statistic, Traits
from sparsemc._contracts.vanilla import Vanilla

# A node that is on a barrier up to this relative rounding touches it.
TOUCH_TOLERANCE = 1e-14


class _Contract(Payoff):
    """A payoff around a user's function `f`, which gets flat arrays of one length."""

    _shape: tuple[int, ...] = ()

    def __init__(self, f: Function, dates: ArrayLike | None) -> None:
        self.f = checks.function(f, "f")
        self.dates = None if dates is None else checked_dates(dates)

    def _for_shape(self, shape: tuple[int, ...]) -> Payoff:
        bound = copy.copy(self)
        bound._shape = shape
        return bound

    def _apply(self, prices: list[Floats], *numbers: Any) -> Floats:
        if len(prices) == 1 and not numbers:
            shape = prices[0].shape[: prices[0].ndim - len(self._shape)]
            return checks.apply(self.f, prices, shape, "the payoff")
        leading = [price.shape[: price.ndim - len(self._shape)] for price in prices]
        shape = np.broadcast_shapes(*leading, *map(np.shape, numbers))
        arguments = [np.broadcast_to(price, shape + self._shape) for price in prices]
        arguments += [np.broadcast_to(number, shape) for number in numbers]
        return checks.apply(self.f, arguments, shape, "the payoff")

    def _declared(self, statistic: Statistic, *terms: object) -> Traits:
        """The traits that all these contracts share. `terms` are any settings but f and dates."""
        strip = None
        if isinstance(self.f, Vanilla) and statistic is not Statistic.PATH:
            strip = (type(self), self.f.sign, self.dates, *terms)
        return Traits(statistic, self.f, watches_price=True, monotone_update=True, strip=strip)

    def __repr__(self) -> str:
        when = "every time" if self.dates is None else f"{len(self.dates)} to {self.dates[-1]:g}"
        return f"{type(self).__name__}({getattr(self.f, '__name__', self.f)}, dates: {when})"


class European(_Contract):
    """``f(S_T)``, at `expiry` or else at the last time."""

    def __init__(self, f: Function, expiry: float | None = None) -> None:
        super().__init__(f, None if expiry is None else [checks.number(expiry, "expiry")])
        checks.arguments(f, 1, "the last price")

    def _schedule(self, times: Floats) -> list[int]:
        return super()._schedule(times)[-1:]

    def _traits(self) -> Traits:
        return self._declared(Statistic.NONE)._replace(convex=isinstance(self.f, Vanilla))

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        return self._apply([s])


class Bermudan(_Contract):
    """``f(S_t)`` at the best of the dates, paid then. The holder must stop by the last one."""

    def __init__(self, f: Function, dates: ArrayLike | None = None) -> None:
        super().__init__(f, dates)
        checks.arguments(f, 1, "the price")

    def _traits(self) -> Traits:
        traits = self._declared(Statistic.NONE)
        return traits._replace(exercise_is_value=True, convex=isinstance(self.f, Vanilla))

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        return self._apply([s])

    def exercise(self, i: int, n: int, memory: Memory, s: Floats) -> Floats:
        return self._apply([s])


class _Watching(_Contract):
    """A contract that watches one number: the price, or `on` of the prices."""

    def __init__(self, f: Function, dates: ArrayLike | None, on: Function | None) -> None:
        super().__init__(f, dates)
        self.on = None if on is None else checks.function(on, "on")

    def _for_shape(self, shape: tuple[int, ...]) -> Payoff:
        if self.on is None and math.prod(shape) > 1:
            raise InputError(
                f"with several assets, {type(self).__name__} needs on=, which maps the prices to "
                "the number to watch: lambda s: s.mean(axis=-1), for instance"
            )
        return super()._for_shape(shape)

    def _declared(self, statistic: Statistic, *terms: object) -> Traits:
        direct = self.on is None
        traits = super()._declared(statistic, id(self.on), *terms)
        return traits._replace(watched=self._watched, watches_price=direct, monotone_update=direct)

    def _watched(self, s: Floats) -> Floats:
        if self.on is None:
            return s[..., 0] if self._shape else s
        return checks.evaluate(self.on, [s], s.shape[: s.ndim - len(self._shape)], "on")


class Barrier(_Watching):
    """``f(S_T)``, if no barrier is touched at the dates (`knock` "out"), or if one is ("in")."""

    initial = (0.0,)

    def __init__(
        self,
        f: Function,
        *,
        lower: float | None = None,
        upper: float | None = None,
        dates: ArrayLike | None = None,
        knock: str = "out",
        on: Function | None = None,
    ) -> None:
        super().__init__(f, dates, on)
        checks.arguments(f, 1, "the last price")
        self.lower = None if lower is None else checks.number(lower, "lower")
        self.upper = None if upper is None else checks.number(upper, "upper")
        self.knock = checks.choice(knock, "knock", ("out", "in"))
        if lower is None and upper is None:
            raise InputError("a Barrier needs lower, upper or both")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError(f"lower must be below upper, and they are {lower:g} and {upper:g}")

    def _traits(self) -> Traits:
        traits = self._declared(Statistic.TOUCHED, self.lower, self.upper, self.knock)
        levels = tuple(level for level in (self.lower, self.upper) if level is not None)
        return traits._replace(
            barriers=levels if traits.watches_price else (),
            pays_if_touched=self.knock == "in",
        )

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        level = self._watched(s)
        touched = memory[0] > 0
        for sign, barrier in ((-1, self.lower), (1, self.upper)):
            if barrier is not None:
                touched = touched | (sign * (level - barrier) >= -TOUCH_TOLERANCE * abs(barrier))
        return (touched,)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        return np.where((memory[0] > 0) == (self.knock == "in"), self._apply([s]), 0.0)


class _Summarising(_Watching):
    """``f(S_T, a summary of the watched numbers)``. A call or a put applies to the summary."""

    def __init__(
        self, f: Function, dates: ArrayLike | None, on: Function | None, fixings: ArrayLike
    ) -> None:
        super().__init__(f, dates, on)
        past = checks.finite_array(fixings, "fixings")
        if past.ndim > 1:
            raise InputError("fixings must be a list of the past values of the watched number")
        self.fixings = tuple(past.ravel().tolist())
        if not isinstance(f, Vanilla):
            checks.arguments(f, 2, "the last price and the mean or extreme")

    def _declared(self, statistic: Statistic, *terms: object) -> Traits:
        traits = super()._declared(statistic, self.fixings, *terms)
        return traits._replace(fixings=self.fixings, monotone_payment=isinstance(self.f, Vanilla))

    def _pay(self, s: Floats, summary: Floats) -> Floats:
        return self.f(summary) if isinstance(self.f, Vanilla) else self._apply([s], summary)


class Asian(_Summarising):
    """``f(S_T, mean)``, where the mean is over the past `fixings` and the `dates`.

    The dates are needed on a model or a chain, since contracts differ on whether today counts.
    The running sum is interpolated once it takes more values than the resolution.
    """

    smooth = 0

    def __init__(
        self,
        f: Function,
        dates: ArrayLike | None = None,
        *,
        on: Function | None = None,
        fixings: ArrayLike = (),
    ) -> None:
        super().__init__(f, dates, on, fixings)
        self.initial = (math.fsum(self.fixings),)

    def _traits(self) -> Traits:
        traits = self._declared(Statistic.SUM)
        return traits._replace(convex=traits.vanilla is not None and traits.watches_price)

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        return (memory[0] + self._watched(s),)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        return self._pay(s, memory[0] / (n + len(self.fixings)))


class Lookback(_Summarising):
    """``f(S_T, extreme)``: the "max" or "min" over the past `fixings` and the `dates`."""

    initial = (0.0,)

    def __init__(
        self,
        f: Function,
        dates: ArrayLike | None = None,
        *,
        of: str = "max",
        on: Function | None = None,
        fixings: ArrayLike = (),
    ) -> None:
        super().__init__(f, dates, on, fixings)
        self.of = checks.choice(of, "of", ("max", "min"))
        if self.fixings:
            self.initial = ((max if of == "max" else min)(self.fixings),)

    def _traits(self) -> Traits:
        statistic = Statistic.MAXIMUM if self.of == "max" else Statistic.MINIMUM
        traits = self._declared(statistic, self.of)
        # A call on the maximum is convex, and so is a put on the minimum. The other two are not.
        outward = traits.vanilla is not None and (self.of == "max") == (traits.vanilla.sign > 0)
        return traits._replace(convex=outward and traits.watches_price, mergeable=0)

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        if i == 0 and not self.fixings:
            return (self._watched(s),)
        return ((np.maximum if self.of == "max" else np.minimum)(memory[0], self._watched(s)),)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        return self._pay(s, memory[0])


class Path(_Contract):
    """``f(S_t0, S_t1, ...)``: any function, of few dates. Every path is enumerated."""

    def __init__(self, f: Function, dates: ArrayLike | None = None) -> None:
        super().__init__(f, dates)

    def _schedule(self, times: Floats) -> list[int]:
        places = super()._schedule(times)
        checks.arguments(self.f, len(places), "one price a date")
        return places

    def _traits(self) -> Traits:
        return self._declared(Statistic.PATH)._replace(remembers_paths=True)

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        if i == n - 1:
            return memory
        return (*memory, *(np.moveaxis(s, -1, 0) if self._shape else [s]))

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        earlier = list(memory)
        if self._shape:
            dates = (memory[k : k + self._shape[0]] for k in range(0, len(memory), self._shape[0]))
            earlier = [np.stack(np.broadcast_arrays(*assets), axis=-1) for assets in dates]
        return self._apply([*earlier, s])


class ForwardStart(Path):
    """``f(S_start, S_expiry)``."""

    def __init__(self, f: Function, start: float, expiry: float) -> None:
        super().__init__(f, [checks.number(start, "start"), checks.number(expiry, "expiry")])

    def _traits(self) -> Traits:
        return super()._traits()


def on_a_model(payoff: object) -> Payoff:
    """A payoff for a model or a chain, where a plain function is a European one."""
    if isinstance(payoff, Asian) and payoff.dates is None:
        raise InputError("an Asian payoff needs its dates here; include 0 if today's price counts")
    return payoff if isinstance(payoff, Payoff) else European(checks.function(payoff, "payoff"))
