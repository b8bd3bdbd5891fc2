"""Payoffs as `price` works on them: one of any kind, or a strip of strikes together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.builtin import Asian, Barrier, Bermudan, European, Lookback
from sparsemc._contracts.payoff import Memory, Payoff, checked_dates, for_shape, schedule, traits_of
from sparsemc._contracts.vanilla import Vanilla


class Terms(ABC):
    """An automaton that starts from one memory for each of `size` contracts.

    Prices have the shape ``(rows, points, d)``, and the memory broadcasts against the first two.
    """

    initial: Memory
    size = 1
    known = False  # whether it is known to have no narrow feature that sampling could miss
    rebates: Any = 0.0  # a sure payment at the last date, on top of `value`

    def __init__(self, payoff: Payoff, shape: tuple[int, ...], times: Floats | None) -> None:
        if times is None:
            dates = np.array(checked_dates(payoff.dates))
        else:
            dates = times[schedule(payoff, times)]
        self.first = int(abs(dates[0]) <= 1e-14 * dates[-1] or dates[0] == 0)
        if dates[0] < 0 and not self.first:
            raise InputError(
                f"the date {dates[0]:g} is in the past; give past prices as fixings, or drop it"
            )
        self.n, self.times = len(dates), dates[self.first :]  # the times are those after today
        self._payoff, self._shape, self._dates = for_shape(payoff, shape), shape, dates
        kind, direct = type(payoff), getattr(payoff, "on", None) is None
        # Between its dates an Asian's value is smooth, unless `on` spoils that.
        self.sums = kind is Asian and (direct or shape > (1,))
        self.summarises = kind in (Asian, Lookback) and direct  # the only asset's own price
        levels = (vars(payoff)[side] for side in ("lower", "upper") if kind is Barrier and direct)
        self.barriers = [level for level in levels if level is not None]
        self.light = type(payoff) in (European, Bermudan, Barrier)  # nothing to interpolate
        self.paths = traits_of(payoff).remembers_paths
        self.still = type(payoff).update is Payoff.update  # the memory never changes

    def _seen(self, s: Floats) -> Floats:
        return s if self._shape else s[..., 0]

    @abstractmethod
    def update(self, i: int, memory: Memory, s: Floats) -> Memory: ...

    @abstractmethod
    def value(self, memory: Memory, s: Floats) -> Floats: ...

    @abstractmethod
    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None: ...


class Single(Terms):
    """Any payoff, with all that it returns checked."""

    def __init__(self, payoff: Payoff, shape: tuple[int, ...], times: Floats | None = None) -> None:
        super().__init__(payoff, shape, times)
        self._automaton = Automaton(payoff, self._dates, shape)
        self.initial = tuple(np.array([entry]) for entry in self._automaton.initial)

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        if self.still:
            return memory
        return self._automaton.update(i, memory, self._seen(s))

    def value(self, memory: Memory, s: Floats) -> Floats:
        return self._automaton.value(memory, self._seen(s))

    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None:
        if not self._automaton.stops or (type(self._payoff) is Bermudan and i == self.n - 1):
            return None
        return self._automaton.exercise(i, memory, self._seen(s))


class Strip(Terms):
    """Calls, or puts, that differ only in the strike, which becomes part of the memory.

    An Asian's strike is a shift of its sum, and a call on the maximum is the maximum, started at
    the strike, less the strike. So these need no more memory than one contract does.
    """

    def __init__(self, payoffs: list[Any], shape: tuple[int, ...], times: Floats | None) -> None:
        super().__init__(payoff := payoffs[0], shape, times)
        strikes = np.array([each.f.strike for each in payoffs])
        self.size, self.sign, self._kind = len(strikes), payoff.f.sign, type(payoff)
        self.known = getattr(payoff, "on", None) is None
        self._outward = self._kind is Lookback and (payoff.of == "max") == (self.sign > 0)
        if self._kind is Asian:
            self.count = self.n + len(payoff.fixings)
            self.initial = (payoff.initial[0] - self.count * strikes,)
        elif self._outward:
            self._extreme = np.maximum if self.sign > 0 else np.minimum
            past = payoff.initial[0] if payoff.fixings else strikes
            self.initial, self.rebates = (self._extreme(strikes, past),), -self.sign * strikes
        else:
            self.initial = (strikes, *(np.full(self.size, entry) for entry in payoff.initial))
            # Paying only between the strike and an extreme so far, it may be narrow.
            self.known &= self._kind is not Lookback

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        payoff: Any = self._payoff
        if self.still:
            return memory
        if self._kind is Asian:
            return (memory[0] + payoff._watched(self._seen(s)),)
        if self._outward:
            return (self._extreme(memory[0], payoff._watched(self._seen(s))),)
        rest = payoff.update(i, self.n, memory[1:], self._seen(s))
        return (memory[0], *(np.asarray(entry, dtype=float) for entry in rest))

    def _gain(self, x: Floats, strike: Any) -> Floats:
        gain: Floats = x - strike if self.sign > 0 else strike - x
        return np.maximum(gain, 0.0, out=gain)

    def value(self, memory: Memory, s: Floats) -> Floats:
        payoff: Any = self._payoff
        if self._kind is Asian:
            return self._gain(memory[0] / self.count, 0.0)
        if self._outward:
            return np.asarray(self.sign * memory[0])
        paid = self._gain(memory[1] if self._kind is Lookback else s[..., 0], memory[0])
        if self._kind is Barrier:
            return np.where((memory[1] > 0) == (payoff.knock == "in"), paid, 0.0)
        return paid

    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None:
        stops = self._kind is Bermudan and i < self.n - 1
        return self._gain(s[..., 0], memory[0]) if stops else None


def grouped(
    payoffs: list[Payoff], shape: tuple[int, ...], times: Floats | None = None
) -> list[tuple[list[int], Terms]]:
    """The payoffs in groups that are valued together, each with its places in the list.

    `times` are those of a model in discrete time, and the payoffs' dates must be among them.
    """
    groups: dict[Any, list[int]] = {}
    for place, payoff in enumerate(payoffs):
        if payoff.dates is None and times is None:
            raise InputError(
                "price needs the payoff's dates, since a diffusion has none of its own: "
                "European(f, expiry), for instance, or Bermudan(f, dates)"
            )
        key: Any = place
        f, kind = getattr(payoff, "f", None), type(payoff)
        plain = kind in (European, Bermudan, Barrier) and not shape
        if isinstance(f, Vanilla) and (plain or kind in (Asian, Lookback)):
            settings = vars(payoff) | {"f": f.sign, "on": id(getattr(payoff, "on", None))}
            key = (kind, *settings.values())
        groups.setdefault(key, []).append(place)
    return [
        (places, Single(payoffs[key], shape, times))
        if isinstance(key, int)
        else (places, Strip([payoffs[place] for place in places], shape, times))
        for key, places in groups.items()
    ]
