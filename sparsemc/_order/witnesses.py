"""Witnesses: the convex functions that refute an order. Each is convex by its form."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats, Ints

_BLOCK_ENTRIES = 1 << 18  # points times pieces that are evaluated at once, which takes 2 MB
_MAX_PIECES_SHOWN = 4  # in a summary; with more, the formula would not fit a line or two


@dataclass(frozen=True, repr=False)
class LineWitness:
    """``sign * (x - level)``, or its positive part if `kinked`: a line, a call or a put.

    If points are vectors, x is their coordinate number `axis`.
    """

    level: float
    sign: int
    kinked: bool
    axis: int | None

    def __call__(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        if self.axis is not None:
            points = points[..., self.axis]
        values: Floats = self.sign * (points - self.level)
        return np.maximum(values, 0.0) if self.kinked else values

    def as_max_affine(self, d: int) -> "MaxAffine":
        """The same function, of points in dimension d."""
        pieces = 2 if self.kinked else 1
        unit_vector = np.eye(d)[self.axis or 0]
        slopes = np.zeros((pieces, d))
        slopes[0] = self.sign * unit_vector
        return MaxAffine(slopes, np.zeros(pieces), self.level * unit_vector)

    def formula(self, name: str) -> str:
        level = f"({self.level!r})" if self.level < 0 else repr(self.level)
        line = f"{name} - {level}" if self.sign > 0 else f"{level} - {name}"
        return f"max({line}, 0)" if self.kinked else line

    def __repr__(self) -> str:
        return self.formula("x" if self.axis is None else f"x[..., {self.axis}]")


@dataclass(frozen=True, repr=False)
class Straddle:
    """``|x - strike|``. If points are vectors, x is their coordinate number `axis`."""

    strike: float
    axis: int | None

    def __call__(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        if self.axis is not None:
            points = points[..., self.axis]
        return np.asarray(np.abs(points - self.strike))

    def as_max_affine(self, d: int) -> "MaxAffine":
        """The same function, of points in dimension d."""
        unit_vector = np.eye(d)[self.axis or 0]
        slopes = np.array([unit_vector, -unit_vector])
        return MaxAffine(slopes, np.zeros(2), self.strike * unit_vector)

    def formula(self, name: str) -> str:
        return f"abs({format_affine([1.0], [name], -self.strike, '')})"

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
        values, _ = self.highest(points.reshape(-1, points.shape[-1]))
        return values.reshape(points.shape[:-1])

    def highest(self, points: Floats) -> tuple[Floats, Ints]:
        """The values at points ``(n, d)``, and the indices of the pieces that attain them."""
        values = np.empty(len(points))
        pieces = np.empty(len(points), np.int64)
        block = 1 + _BLOCK_ENTRIES // len(self.levels)
        for start in range(0, len(points), block):
            rows = slice(start, start + block)
            table = (points[rows] - self.centre) @ self.slopes.T + self.levels
            pieces[rows] = table.argmax(axis=1)
            values[rows] = table[np.arange(len(table)), pieces[rows]]
        return values, pieces

    def with_unit_slope(self, dates: int) -> "MaxAffine":
        """The multiple that is 1-Lipschitz, if a point is a path of so many states."""
        by_date = self.slopes.reshape(len(self.slopes), dates, -1)
        lipschitz = float(np.linalg.norm(by_date, axis=2).sum(axis=1).max()) or 1.0
        return MaxAffine(self.slopes / lipschitz, self.levels / lipschitz, self.centre)

    def formula(self, names: list[str], spec: str = "") -> str:
        """The function as text, given its coordinates' names and a format for numbers."""
        constants = self.levels - self.slopes @ self.centre
        pieces = [
            format_affine(slope, names, constant, spec)
            for slope, constant in zip(self.slopes, constants, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else f"max({', '.join(pieces)})"

    def summary(self, names: list[str]) -> str:
        """A rounded formula, or a description if that would be long."""
        if len(self.levels) > _MAX_PIECES_SHOWN:
            return f"the maximum of {len(self.levels):,} affine functions"
        return self.formula(names, ".6g")

    def __repr__(self) -> str:
        return self.summary(coordinate_names(len(self.centre)))


MeasureWitness: TypeAlias = LineWitness | Straddle | MaxAffine


def to_max_affine(witness: MeasureWitness, d: int) -> MaxAffine:
    return witness if isinstance(witness, MaxAffine) else witness.as_max_affine(d)


def coordinate_names(d: int) -> list[str]:
    """The coordinates of points ``(..., d)``, as NumPy code would write them."""
    return [f"x[..., {axis}]" for axis in range(d)]


def format_affine(coefficients: ArrayLike, names: list[str], constant: float, spec: str) -> str:
    """An affine function as text, such as ``x - 2 * y + 3``. `spec` formats the numbers."""
    terms = list(zip(np.asarray(coefficients).tolist(), names, strict=True))
    terms.append((float(constant), ""))
    text = ""
    for coefficient, name in terms:
        if coefficient == 0:
            continue
        term = _format_term(abs(coefficient), name, spec)
        if text:
            text += f" - {term}" if coefficient < 0 else f" + {term}"
        else:
            text = f"-{term}" if coefficient < 0 else term
    return text or "0"


def _format_term(size: float, name: str, spec: str) -> str:
    if not name:
        return format(size, spec)
    if size == 1:
        return name
    return f"{size:{spec}} * {name}"
