"""The convex functions inside the payoffs that refute an order of chains.

Their formulas are in the notation of model files: ``X1, X2, ...`` are the states at the payoff's
dates, and ``X[1]`` is the first asset.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats
from sparsemc._order.witnesses import MaxAffine, format_affine


@dataclass(frozen=True, eq=False, repr=False)
class LinearForm:
    """``direction . x``, where `direction` has the shape of one state."""

    direction: Floats

    def __call__(self, x: ArrayLike) -> Floats:
        return np.tensordot(np.asarray(x, dtype=float), self.direction, self.direction.ndim)

    def names(self, state: str) -> list[str]:
        """The names of the coordinates of a state that has this name."""
        return _asset_names(state, self.direction.shape)

    def formula(self, spec: str) -> str:
        return format_affine(self.direction.ravel(), self.names("X"), 0.0, spec)

    def __repr__(self) -> str:
        return self.formula(".6g")


@dataclass(frozen=True, eq=False, repr=False)
class CombinationCall:
    """A call on a weighted sum of a payoff's arguments. States are first projected by `on`.

    `terms` has a pair ``(weight, statistic)`` for each argument. The argument is a state if the
    statistic is None. Otherwise it is a number: the "mean" or the "max" of the projected states.
    A straddle pays the distance from the strike on both sides. It is convex only if all the
    arguments are states or means.
    """

    on: LinearForm
    terms: tuple[tuple[int, str | None], ...]
    strike: float
    is_straddle: bool = False

    @property
    def lipschitz(self) -> float:
        """A Lipschitz constant, for the greatest distance between two paths at one date."""
        weights = sum(abs(weight) for weight, _ in self.terms)
        return weights * float(np.linalg.norm(self.on.direction.ravel()))

    def __call__(self, *arguments: Floats) -> Floats:
        total: Floats | float = 0.0
        for (weight, statistic), argument in zip(self.terms, arguments, strict=True):
            value = argument if statistic else self.on(argument)
            total = total + weight * value
        excess = total - self.strike
        return np.asarray(np.abs(excess) if self.is_straddle else np.maximum(excess, 0.0))

    def formula(self, spec: str = "") -> str:
        """The call as text, with its last argument first. `spec` formats the numbers."""
        state_count = sum(statistic is None for _, statistic in self.terms)
        coefficients: list[float] = []
        names: list[str] = []
        for position in reversed(range(len(self.terms))):
            weight, statistic = self.terms[position]
            if statistic:
                coefficients.append(weight)
                names.append(f"{statistic}({self.on.formula(spec)})")
            else:
                coefficients.extend(weight * self.on.direction.ravel())
                names.extend(self.on.names(f"X{position + 1}" if state_count > 1 else "X"))
        excess = format_affine(coefficients, names, -self.strike, spec)
        return f"abs({excess})" if self.is_straddle else f"max({excess}, 0)"

    def __repr__(self) -> str:
        return self.formula(".6g")


@dataclass(frozen=True, eq=False, repr=False)
class PathFunction:
    """`f` of the states at `dates`, laid end to end. It takes one argument for each date.

    `shape` is that of one state.
    """

    f: MaxAffine
    dates: list[int]
    shape: tuple[int, ...]

    def __call__(self, *states: Floats) -> Floats:
        arrays = np.broadcast_arrays(*states)
        paths = np.concatenate(arrays, -1) if self.shape else np.stack(arrays, -1)
        return self.f(paths)

    def formula(self) -> str:
        return self.f.formula(self._names())

    def __repr__(self) -> str:
        return self.f.summary(self._names())

    def _names(self) -> list[str]:
        names = []
        for position in range(len(self.dates)):
            names += _asset_names(f"X{position + 1}", self.shape)
        return names


def _asset_names(state: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [state]
    return [f"{state}[{axis + 1}]" for axis in range(shape[0])]
