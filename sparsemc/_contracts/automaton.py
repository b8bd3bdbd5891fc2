"""The protocol that every payoff follows, and how the engines call it."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen, show
from sparsemc._base.dates import date_index
from sparsemc._base.errors import InputError

Memory: TypeAlias = tuple[Any, ...]


class Payoff(ABC):
    """A payoff as a small automaton. Subclass it to write your own.

    The memory is a tuple of numbers. It starts as `initial`, and at each date `update` replaces
    it. Then the holder may stop, if `exercise` allows it. After the last date `value` is paid.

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

    dates: Any = None
    initial: Memory = ()
    smooth: int | None = None

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        """The memory once the price at date i is known. By default it does not change."""
        return memory

    @abstractmethod
    def value(self, n: int, memory: Memory, s: Floats) -> Any:
        """What is paid at the last date, from the updated memory, if the holder has not stopped."""

    def exercise(self, i: int, n: int, memory: Memory, s: Floats) -> Any:
        """What stopping at date i pays then, from the updated memory; None if it is not allowed."""
        return None

    def _bound(self, shape: tuple[int, ...]) -> "Payoff":
        """The payoff for states of this shape."""
        return self

    def _schedule(self, times: Floats) -> list[int]:
        if self.dates is None:
            return list(range(len(times)))
        if (dates := checked_dates(self.dates)) == tuple(times.tolist()):
            return list(range(len(times)))
        places = [date_index(date, times) for date in dates]
        if len(set(places)) < len(places):
            raise InputError(f"two of the dates {show(self.dates):.200} are the same time")
        return places

    def _remembers_paths(self) -> bool:
        """Whether the memory is the whole path, so that its size is known in advance."""
        return False


def checked_dates(dates: Any) -> tuple[float, ...]:
    array = checks.finite_array(dates, "dates")
    if array.ndim != 1 or not len(array) or (array[1:] <= array[:-1]).any():
        raise InputError(f"dates must be a list of increasing times, not {dates!r:.80}")
    return tuple(array.tolist())


class Automaton:
    """A payoff on given times and states, with everything that it returns checked."""

    def __init__(self, payoff: Payoff, times: Floats, shape: tuple[int, ...]) -> None:
        self.payoff, self._axes = payoff._bound(shape), len(shape)
        self.steps = payoff._schedule(times)
        self.times, self.n = times[self.steps], len(self.steps)
        self.initial = tuple(checks.finite_array(payoff.initial, "the initial memory").ravel())
        self.stops = type(payoff).exercise is not Payoff.exercise

    def update(self, i: int, memory: Memory, s: Floats) -> Memory:
        with np.errstate(all="ignore"):
            found = self.payoff.update(i, self.n, _guarded(memory), _guarded((s,))[0])
        if not isinstance(found, tuple | list):
            raise InputError("update must return the memory as a tuple, such as (total,)")
        return tuple(self._checked(part, i, memory, s, "the memory") for part in found)

    def value(self, memory: Memory, s: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = self.payoff.value(self.n, _guarded(memory), _guarded((s,))[0])
        return self._checked(found, self.n - 1, memory, s, "the payoff")

    def exercise(self, i: int, memory: Memory, s: Floats) -> Floats | None:
        with np.errstate(all="ignore"):
            found = self.payoff.exercise(i, self.n, _guarded(memory), _guarded((s,))[0])
        return None if found is None else self._checked(found, i, memory, s, "the payoff")

    def _checked(self, found: Any, i: int, memory: Memory, s: Floats, name: str) -> Floats:
        values = checks.real_array(found, name)
        states = s.shape[: s.ndim - self._axes]
        shape = np.broadcast_shapes(states, *map(np.shape, memory))
        fits = values.ndim == len(shape) and all(
            size in (1, full) for size, full in zip(values.shape, shape, strict=True)
        )
        if values.ndim and not fits:
            raise InputError(
                f"{name} has shape {values.shape} for prices of shape {s.shape}; "
                f"it must be one number a point, of shape {shape}, or a constant"
            )
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(np.broadcast_to(values, shape)))[0])
            price = np.broadcast_to(s, shape + s.shape[len(states) :])[index]
            kept = [np.broadcast_to(part, shape)[index] for part in memory]
            raise InputError(
                f"{name} is {np.broadcast_to(values, shape)[index]} at {show(price)}"
                f"{f' with the memory {show(kept)}' if kept else ''}, at time {self.times[i]:g}; "
                "it must be finite at every point"
            )
        return values.reshape(values.shape or (1,) * len(shape))


def paid_on_paths(automaton: Automaton, prices: list[Floats]) -> dict[int, Floats]:
    """What is paid on whole paths of one asset, by the step at which it ends: the last first."""
    memory = tuple(np.full((1,) * prices[0].ndim, entry) for entry in automaton.initial)
    early = {}
    for i, k in enumerate(automaton.steps):
        memory = automaton.update(i, memory, prices[k])
        if (paid := automaton.exercise(i, memory, prices[k])) is not None:
            early[k] = paid
    last = automaton.value(memory, prices[k])
    found = {k: np.maximum(last, early.pop(k)) if k in early else last} | early
    return {step: np.broadcast_to(paid, prices[k].shape) for step, paid in found.items()}


def _guarded(arrays: Memory) -> Memory:
    """Read-only views, so that a method that works in place fails instead of corrupting them."""
    return tuple(frozen(np.asarray(array).view()) for array in arrays)
