"""Recognising a piecewise-linear function, by calling it on symbols in place of prices.

A symbol allows sums, constant factors, maxima, minima and absolute values, and nothing else. So if
the call succeeds, all of the function's kinks are known, and so is its range on any box.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsemc._base.arrays import Floats, Function

_PIECES = 400

Range: TypeAlias = tuple[Any, Any]
Enclosure: TypeAlias = Callable[[Sequence[Range]], Range]


class Traced(NDArrayOperatorsMixin):
    """A function of n numbers. `pieces` and `kinks` have rows ``(constant, n slopes)``.

    It equals one of its pieces everywhere, and changes piece only where a kink's row is 0.
    `enclose` takes a range for each argument, and gives one that holds all its values there.
    """

    def __init__(self, pieces: Floats, kinks: Floats, enclose: Enclosure | None = None) -> None:
        if len(pieces) > _PIECES:
            raise TypeError("too many pieces")
        self.pieces, self.kinks = np.unique(pieces, axis=0), np.unique(kinks, axis=0)
        self.enclose = enclose if enclose and len(self.pieces) > 1 else self._enclose_plane

    def _enclose_plane(self, box: Sequence[Range]) -> Range:
        low = high = self.pieces[0, 0]
        for slope, ends in zip(self.pieces[0, 1:], box, strict=True):
            if slope:
                low, high = low + slope * ends[int(slope < 0)], high + slope * ends[int(slope > 0)]
        return low, high

    def __getitem__(self, index: Any) -> "Traced":
        if index not in ((..., 0), (..., None)):  # the one asset of a formula
            raise TypeError("a symbol has no entries")
        return self

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false")

    def __array_function__(self, f: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if f is not np.clip or kwargs:
            return NotImplemented
        x, low, high = args
        x = x if low is None else np.maximum(x, low)
        return x if high is None else np.minimum(x, high)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        a, b = (self._symbol(operand) for operand in (inputs[0], inputs[-1]))
        match ufunc.__name__:
            case "add":
                return a._plus(b)
            case "subtract":
                return a._plus(b._times(-1))
            case "negative":
                return a._times(-1)
            case "positive":
                return a
            case "multiply":
                return a._times(b._constant()) if a._varies() else b._times(a._constant())
            case "divide":
                return a._times(1 / b._constant())
            case "maximum" | "fmax":
                return a._larger(b)
            case "minimum" | "fmin":
                return a._times(-1)._larger(b._times(-1))._times(-1)
            case "absolute" | "fabs":
                return a._larger(a._times(-1))._larger(a._symbol(0), bends=False)
        return NotImplemented

    def _symbol(self, value: Any) -> "Traced":
        if isinstance(value, Traced):
            return value
        return Traced(float(value) * np.eye(1, self.pieces.shape[1]), self.kinks[:0])

    def _varies(self) -> bool:
        return len(self.pieces) > 1 or bool(self.pieces[0, 1:].any())

    def _constant(self) -> float:
        if self._varies():
            raise TypeError("not linear")
        return float(self.pieces[0, 0])

    def _times(self, factor: float) -> "Traced":
        def enclose(box: Sequence[Range]) -> Range:
            ends = self.enclose(box)
            return factor * ends[factor < 0], factor * ends[factor >= 0]

        return Traced(factor * self.pieces + 0.0, self.kinks, enclose)

    def _plus(self, other: "Traced") -> "Traced":
        def enclose(box: Sequence[Range]) -> Range:
            first, second = self.enclose(box), other.enclose(box)
            return first[0] + second[0], first[1] + second[1]

        sums = (self.pieces[:, None] + other.pieces).reshape(-1, self.pieces.shape[1])
        return Traced(sums, np.vstack([self.kinks, other.kinks]), enclose)

    def _larger(self, other: "Traced", bends: bool = True) -> "Traced":
        """Without `bends`, the other is known to be no larger, and only narrows the ranges."""

        def enclose(box: Sequence[Range]) -> Range:
            first, second = self.enclose(box), other.enclose(box)
            return np.maximum(first[0], second[0]), np.maximum(first[1], second[1])

        if not bends:
            return Traced(self.pieces, self.kinks, enclose)
        ties = (self.pieces[:, None] - other.pieces).reshape(-1, self.pieces.shape[1])
        kinks = np.vstack([self.kinks, other.kinks, ties[ties[:, 1:].any(axis=1)]])
        return Traced(np.vstack([self.pieces, other.pieces]), kinks, enclose)


def trace(f: Function, count: int) -> Traced | None:
    """None unless f, of `count` numbers, is seen to be piecewise linear."""
    symbols = [Traced(row[None], np.empty((0, count + 1))) for row in np.eye(count + 1)[1:]]
    try:
        with np.errstate(all="ignore"):
            found = symbols[0]._symbol(f(*symbols))
    except Exception:  # whatever a user's function makes of a symbol, it is then a black box
        return None
    return found if np.isfinite(found.pieces).all() else None
