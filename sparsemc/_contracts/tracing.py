"""Recognising a piecewise-linear function, by calling it on symbols in place of prices.

A symbol allows sums, constant factors, maxima, minima and absolute values, and nothing else. So if
the call succeeds, the function is piecewise linear and all of its kinks are known. Each operation
also carries ranges of values forward, which is interval arithmetic (Moore, "Interval Analysis",
1966). That gives a range which holds all the function's values on any box.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sparsemc._base.arrays import Floats, Function

# A sum multiplies the numbers of pieces. Past this many, a function is treated as a black box,
# which limits the time that tracing takes. Empirical.
MAX_PIECES = 400

# The low and the high end, as numbers or as arrays that broadcast together.
Range: TypeAlias = tuple[Any, Any]
Enclosure: TypeAlias = Callable[[Sequence[Range]], Range]


class Traced(NDArrayOperatorsMixin):
    """A piecewise-linear function of n numbers, which NumPy's functions accept as a symbol.

    An operation that would not be piecewise linear raises `TypeError`.

    Attributes
    ----------
    pieces : ndarray
        Affine functions, as rows ``(constant, n slopes)``. At each point it equals one of them.
    kinks : ndarray
        Affine functions in the same form. It changes piece only where one of them is 0.
    enclose : callable
        Takes a range for each argument, and returns a range that holds all its values there.
    """

    def __init__(self, pieces: Floats, kinks: Floats, enclose: Enclosure | None = None) -> None:
        if len(pieces) > MAX_PIECES:
            raise TypeError("too many pieces")
        self.pieces = np.unique(pieces, axis=0)
        self.kinks = np.unique(kinks, axis=0)
        # An affine function's range is known exactly, even if its terms cancelled on the way.
        if enclose is None or len(self.pieces) == 1:
            enclose = self._enclose_affine
        self.enclose = enclose

    def __getitem__(self, index: Any) -> "Traced":
        if index not in ((..., 0), (..., None)):  # a formula adds and drops an axis of assets
            raise TypeError("a symbol has no entries")
        return self

    def __bool__(self) -> bool:
        raise TypeError("a symbol is neither true nor false")

    def __array_function__(self, f: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if f is not np.clip or kwargs:
            return NotImplemented
        clipped, low, high = args
        if low is not None:
            clipped = np.maximum(clipped, low)
        if high is not None:
            clipped = np.minimum(clipped, high)
        return clipped

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        a = self._as_symbol(inputs[0])
        b = self._as_symbol(inputs[-1])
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
                return a._maximum(b)
            case "minimum" | "fmin":
                return a._times(-1)._maximum(b._times(-1))._times(-1)
            case "absolute" | "fabs":
                return a._absolute()
        return NotImplemented

    def _as_symbol(self, value: Any) -> "Traced":
        """A symbol, or a constant, as a function of the same arguments as this one."""
        if isinstance(value, Traced):
            return value
        constant = float(value) * np.eye(1, self.pieces.shape[1])
        return Traced(constant, self.kinks[:0])

    def _varies(self) -> bool:
        return len(self.pieces) > 1 or bool(self.pieces[0, 1:].any())

    def _constant(self) -> float:
        if self._varies():
            raise TypeError("not linear")
        return float(self.pieces[0, 0])

    def _enclose_affine(self, box: Sequence[Range]) -> Range:
        least = most = self.pieces[0, 0]
        for slope, (low, high) in zip(self.pieces[0, 1:], box, strict=True):
            if slope:
                least = least + slope * (high if slope < 0 else low)
                most = most + slope * (low if slope < 0 else high)
        return least, most

    def _times(self, factor: float) -> "Traced":
        def enclose(box: Sequence[Range]) -> Range:
            low, high = self.enclose(box)
            if factor < 0:
                low, high = high, low
            return factor * low, factor * high

        pieces = factor * self.pieces + 0.0  # adding 0 turns -0.0 into 0.0
        return Traced(pieces, self.kinks, enclose)

    def _plus(self, other: "Traced") -> "Traced":
        def enclose(box: Sequence[Range]) -> Range:
            low, high = self.enclose(box)
            other_low, other_high = other.enclose(box)
            return low + other_low, high + other_high

        sums = (self.pieces[:, None] + other.pieces).reshape(-1, self.pieces.shape[1])
        return Traced(sums, np.vstack([self.kinks, other.kinks]), enclose)

    def _maximum(self, other: "Traced") -> "Traced":
        def enclose(box: Sequence[Range]) -> Range:
            low, high = self.enclose(box)
            other_low, other_high = other.enclose(box)
            return np.maximum(low, other_low), np.maximum(high, other_high)

        # The maximum may bend wherever a piece of one equals a piece of the other.
        differences = (self.pieces[:, None] - other.pieces).reshape(-1, self.pieces.shape[1])
        crossings = differences[differences[:, 1:].any(axis=1)]
        kinks = np.vstack([self.kinks, other.kinks, crossings])
        return Traced(np.vstack([self.pieces, other.pieces]), kinks, enclose)

    def _absolute(self) -> "Traced":
        larger = self._maximum(self._times(-1))

        def enclose(box: Sequence[Range]) -> Range:
            # The range of max(a, -a) alone would reach below 0 where a changes sign.
            low, high = larger.enclose(box)
            return np.maximum(low, 0.0), np.maximum(high, 0.0)

        return Traced(larger.pieces, larger.kinks, enclose)


def trace(f: Function, count: int) -> Traced | None:
    """The function f of `count` numbers as a symbol, or None if it is not piecewise linear."""
    no_kinks = np.empty((0, count + 1))
    symbols = [Traced(row[None], no_kinks) for row in np.eye(count + 1)[1:]]
    try:
        with np.errstate(all="ignore"):
            traced = symbols[0]._as_symbol(f(*symbols))
    except Exception:  # whatever a user's function makes of a symbol, it is then a black box
        return None
    return traced if np.isfinite(traced.pieces).all() else None
