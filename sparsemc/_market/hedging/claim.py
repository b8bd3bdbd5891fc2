"""A payoff of the prices at some expiries, in terms of ``x = S / forward`` and today's money."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function
from sparsemc._base.errors import InputError
from sparsemc._contracts import builtin as contracts
from sparsemc._contracts.automaton import Automaton, paid_on_paths
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._contracts.tracing import Traced, trace
from sparsemc._contracts.vanilla import Vanilla
from sparsemc._market.slices import Slice

_PROBES = 2000
_BESIDE = 1e-7


class Claim:
    """With a right to stop it has several *branches*: one a date of exercise, the last first."""

    def __init__(self, payoff: Payoff, slices: Sequence[Slice], bottom: float, top: float) -> None:
        self._arguments = payoff, slices, bottom, top
        self.payoff, self.count = payoff, len(slices)
        self.forwards, self.discount = [one.forward for one in slices], slices[-1].discount
        self.automaton = Automaton(payoff, np.arange(float(self.count)), ())
        rng = np.random.default_rng(0)
        wide = rng.uniform(bottom, top, (self.count, _PROBES))
        near = np.exp(rng.normal(0, 0.15, wide.shape)).clip(bottom, top)
        self._probes = np.where(rng.random(_PROBES) < 0.5, wide, near)
        self._decimals: int | None = None
        try:
            self._values(1 + np.hstack([(end - 1) * np.eye(self.count) for end in (bottom, top)]))
            values = self._values(self._probes)
        except InputError as error:
            if "must be finite" not in str(error):
                raise
            raise InputError(
                f"{error}; bottom and top (--bottom, --top) narrow the range"
            ) from None
        self.stops = list(values)  # the date of each branch
        self.size = max(
            float(np.median(np.abs(v[v != 0]))) if v.any() else 0 for v in values.values()
        )
        self.size = self.size or self.discount * self.forwards[-1]
        self.final, self.traced = self._trace(values)
        if not self.traced:
            # S / forward * forward may miss S by rounding, which matters at a black box's jump.
            self._decimals = 13 - int(np.log10(top * max(self.forwards)) // 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(
            self
        ), self._arguments  # a trace holds closures, which a process pool cannot send

    def __call__(self, branch: int, path: Any) -> Floats:
        return self._values(path)[self.stops[branch]]

    def dates(self) -> list[int]:
        """The expiries that it depends on. For a black box on whole paths, as far as is seen."""
        steps = self.automaton.steps
        if not isinstance(self.payoff, contracts.Path):
            return steps
        if self.traced:
            return [k for k in steps if self.traced[0].pieces[:, k + 1].any()]
        found, usual = [], self(0, self._probes)
        for k in steps:
            moved = [np.roll(x, j == k) for j, x in enumerate(self._probes)]
            found += [k] * bool((self(0, moved) != usual).any())
        return found

    def slopes(self) -> Floats:
        """Roughly the most that it changes with each x, rare jumps apart."""
        usual, found = self(0, self._probes), []
        for k in range(self.count):
            moved = self._probes.copy()
            moved[k] += 1e-4 * np.where(moved[k] > 1, -1, 1)
            found.append(np.quantile(np.abs(self(0, moved) - usual), 0.98) / 1e-4)
        return np.array(found)

    def reduced(self) -> "Claim":
        """The same with a running sum for its memory, if a `Path` needs no more of the past."""
        steps = self.automaton.steps
        if not isinstance(self.payoff, contracts.Path) or self.final is None or len(steps) < 3:
            return self
        slopes = self.final.pieces[:, 1:-1]
        row, pivot = np.unravel_index(np.abs(slopes).argmax(), slopes.shape)
        weights, f = slopes[row] / (slopes[row, pivot] or 1), self.payoff.f
        if np.abs(slopes - slopes[:, [pivot]] * weights).max() > 1e-14 * np.abs(slopes).max():
            return self

        def last(total: Any, s: Any) -> Any:
            return f(*(total * float(k == pivot) for k in range(len(weights))), s)

        found = Claim(*self._arguments)
        found.payoff, found.final = _WeightedSum(last, weights, steps), trace(last, 2)
        found.automaton = Automaton(found.payoff, np.arange(float(self.count)), ())
        return self if found.final is None else found

    @property
    def flags_only(self) -> bool:
        """Whether its memory is known to take only a few values."""
        return type(self.payoff) in (contracts.European, contracts.Bermudan, contracts.Barrier)

    def barriers(self) -> list[float]:
        """Values of x on either side of each jump in a barrier's memory."""
        payoff = self.payoff
        if not isinstance(payoff, contracts.Barrier) or payoff.on:
            return []
        levels = [level for level in (payoff.lower, payoff.upper) if level]
        places = [level / self.forwards[k] for level in levels for k in self.automaton.steps]
        return [x + side for x in places for side in (-_BESIDE, _BESIDE)]

    def _values(self, path: Any) -> dict[int, Floats]:
        prices = [forward * np.asarray(x) for forward, x in zip(self.forwards, path, strict=True)]
        if self._decimals is not None:
            prices = [price.round(self._decimals) for price in prices]
        found = paid_on_paths(self.automaton, list(np.broadcast_arrays(*prices)))
        return {k: self.discount * paid for k, paid in found.items()}

    def _trace(self, values: dict[int, Floats]) -> tuple[Traced | None, list[Traced] | None]:
        """The function at the end of a contract, on its own arguments; and each branch, on x."""
        payoff, steps = self.payoff, self.automaton.steps
        if type(payoff).__module__ != contracts.__name__ or getattr(payoff, "on", None):
            return None, None
        f = _symbolic(payoff.f)  # type: ignore[attr-defined]
        summary = isinstance(payoff, contracts.Asian | contracts.Lookback)
        if summary and isinstance(payoff.f, Vanilla):  # type: ignore[attr-defined]
            f = _of_second(f)
        final = trace(f, len(steps) if isinstance(payoff, contracts.Path) else 1 + summary)
        if final is None or not _agrees(final, f, self._probes[-1] * self.forwards[-1]):
            return None, None
        if isinstance(payoff, contracts.Barrier):
            return final, None

        def branch(stop: int) -> Traced | None:
            def whole(*path: Any) -> Any:
                prices = [self.forwards[k] * path[k] for k in steps if k <= stop]
                if isinstance(payoff, contracts.Path):
                    return self.discount * f(*prices)
                return self.discount * f(prices[-1], *[_summary(payoff, prices)] * summary)

            found, box = trace(whole, self.count), [(x, x) for x in self._probes]
            fits = found is not None and _close(found.enclose(box)[0], values[stop])
            return found if fits else None

        branches = [found for stop in values if (found := branch(stop)) is not None]
        return final, branches if len(branches) == len(values) else None


class _WeightedSum(Payoff):
    """``f(sum of the weighted prices before the last, the last)``."""

    initial, smooth = (0.0,), 0

    def __init__(self, f: Function, weights: Floats, dates: list[int]) -> None:
        self._f, self._weights, self.dates = f, weights, dates

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        return (memory[0] + self._weights[i] * s,) if i < n - 1 else memory

    def value(self, n: int, memory: Memory, s: Floats) -> Any:
        arrays = np.broadcast_arrays(memory[0], s)
        return checks.apply(self._f, arrays, arrays[0].shape, "the payoff")


def _symbolic(f: Function) -> Function:
    if isinstance(f, Vanilla):
        return lambda x: np.maximum(f.sign * (x - f.strike), 0)
    return f


def _of_second(f: Function) -> Function:
    return lambda _, summary: f(summary)


def _summary(payoff: Any, prices: list[Any]) -> Any:
    seen = [*prices, *getattr(payoff, "fixings", ())]
    if isinstance(payoff, contracts.Lookback):
        return reduce(np.maximum if payoff.of == "max" else np.minimum, seen)
    return sum(seen) / len(seen)


def _agrees(traced: Traced, f: Function, prices: Floats) -> bool:
    """A function could treat symbols in a way of its own."""
    arguments = [np.roll(prices, k) for k in range(traced.pieces.shape[1] - 1)]
    return _close(traced.enclose([(x, x) for x in arguments])[0], f(*(x.copy() for x in arguments)))


def _close(a: Any, b: Any) -> bool:
    return bool(np.abs(a - b).max() <= 1e-11 * np.abs(b).max())
