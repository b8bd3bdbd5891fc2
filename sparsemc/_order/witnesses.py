"""The convex functions that refute an order."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats, Ints

_BLOCK = 1 << 18
_MOST_SHOWN = 4


@dataclass(frozen=True, repr=False)
class LineWitness:
    """``sign * (x - level)``, or its positive part if `kinked`."""

    level: float
    sign: int
    kinked: bool
    axis: int | None  # the coordinate that it reads, if points are vectors

    def __call__(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        values: Floats = self.sign * (
            (points if self.axis is None else points[..., self.axis]) - self.level
        )
        return np.maximum(values, 0.0) if self.kinked else values

    def as_max_affine(self, d: int) -> "MaxAffine":
        slopes, axis = np.zeros((1 + self.kinked, d)), np.eye(d)[self.axis or 0]
        slopes[0] = self.sign * axis
        return MaxAffine(slopes, np.zeros(len(slopes)), self.level * axis)

    def formula(self, name: str) -> str:
        level = f"({self.level!r})" if self.level < 0 else repr(self.level)
        line = f"{name} - {level}" if self.sign > 0 else f"{level} - {name}"
        return f"max({line}, 0)" if self.kinked else line

    def __repr__(self) -> str:
        return self.formula("x" if self.axis is None else f"x[..., {self.axis}]")


@dataclass(frozen=True, eq=False, repr=False)
class MaxAffine:
    """``max_k slopes[k] . (x - centre) + levels[k]``, for points ``(..., d)``."""

    slopes: Floats
    levels: Floats
    centre: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        return self.highest(points.reshape(-1, points.shape[-1]))[0].reshape(points.shape[:-1])

    def highest(self, points: Floats) -> tuple[Floats, Ints]:
        """At points ``(n, d)``: the values, and the numbers of the pieces that attain them."""
        values, pieces = np.empty(len(points)), np.empty(len(points), np.int64)
        step = 1 + _BLOCK // len(self.levels)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            table = (points[rows] - self.centre) @ self.slopes.T + self.levels
            pieces[rows] = table.argmax(axis=1)
            values[rows] = table[np.arange(len(table)), pieces[rows]]
        return values, pieces

    def formula(self, names: list[str], spec: str = "") -> str:
        constants = self.levels - self.slopes @ self.centre
        pieces = [
            linear([*slope, constant], [*names, ""], spec)
            for slope, constant in zip(self.slopes, constants, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else f"max({', '.join(pieces)})"

    def summary(self, names: list[str]) -> str:
        if len(self.levels) > _MOST_SHOWN:
            return f"the maximum of {len(self.levels):,} affine functions"
        return self.formula(names, ".6g")

    def __repr__(self) -> str:
        return self.summary([f"x[..., {axis}]" for axis in range(len(self.centre))])


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """``direction . x``; `direction` has the shape of one state."""

    direction: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        return np.tensordot(np.asarray(x, dtype=float), self.direction, self.direction.ndim)

    def names(self, name: str) -> list[str]:
        """Of a state's coordinates, as in model files, where the first asset is ``X[1]``."""
        if not self.direction.ndim:
            return [name]
        return [f"{name}[{axis + 1}]" for axis in range(self.direction.size)]

    def formula(self, spec: str) -> str:
        return linear(self.direction.ravel(), self.names("X"), spec)

    def __repr__(self) -> str:
        return self.formula(".6g")


def linear(coefficients: ArrayLike, names: list[str], spec: str) -> str:
    """A sum of terms, as text. A term without a name is a constant."""
    text = ""
    for coefficient, name in zip(np.asarray(coefficients).tolist(), names, strict=True):
        if coefficient:
            size = format(abs(coefficient), spec)
            term = name if name and abs(coefficient) == 1 else f"{size} * {name}" if name else size
            text += f" {'-' if coefficient < 0 else '+'} {term}"
    return text[3:] if text.startswith(" +") else f"-{text[3:]}" if text else "0"
