"""A martingale that jumps between neighbouring nodes of a grid, and its law at any time.

For a local volatility s(x), the generator is the usual finite difference of ``s^2 x^2 f'' / 2``:

    (A f)[i] = speed[i] * (the slope of f to the right of node i - its slope to the left).

The two end nodes absorb. A call's price c then obeys Dupire's equation, ``dc/dt = A c``, which is
``speed * mass`` at each inner node.

Time is not discretised. ``exp(t A)`` is the contour integral of ``exp(z) / (z - t A)``, and the
midpoint rule on Talbot's contour gives it to rounding error from a dozen tridiagonal solves
(Trefethen, Weideman and Schmelzer, "Talbot quadratures and rational approximations", BIT 46, 2006).
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import kernel

Complexes: TypeAlias = NDArray[np.complex128]

LEAST_SPEED = 1e-60  # stands for 0, so that speeds can be divided by

# The contour is n (a u cot(b u) - c + i d u), for u from -pi to pi. These are that paper's a, b, c
# and d, with which the error falls as 3.89 ** -n.
_CONTOUR = (0.5017, 0.6407, 0.6122, 0.2645)
_CONTOUR_POINTS = 26


def _talbot_rule() -> tuple[Complexes, Complexes]:
    """Return z and w such that ``exp(y)`` is the real part of ``sum(w / (z - y))`` for y <= 0."""
    a, b, c, d = _CONTOUR
    n = _CONTOUR_POINTS
    u = np.pi * np.arange(1, n, 2) / n  # the other half of the points are the conjugates
    z = n * (a * u / np.tan(b * u) - c + 1j * d * u)
    tangent = a / np.tan(b * u) - a * b * u / np.sin(b * u) ** 2 + 1j * d
    return z, -2j * np.exp(z) * tangent


_POLES, _WEIGHTS = _talbot_rule()


class Step(NamedTuple):
    """The result of running some laws forward. Each has a column a law, and a row a node."""

    masses: Floats
    gain: Floats  # the rise in the price of the option that is struck at each node


@dataclass(frozen=True)
class Generator:
    """The generator A times a duration. `speed` has an entry for each inner node of `grid`."""

    grid: Floats
    speed: Floats

    @classmethod
    def of_volatility(cls, grid: Floats, volatility: Floats, duration: float) -> "Generator":
        """`volatility` is lognormal, and is given at the inner nodes."""
        both_gaps = grid[2:] - grid[:-2]
        return cls(grid, duration * (volatility * grid[1:-1]) ** 2 / both_gaps)

    def scaled(self, factor: Floats | float) -> "Generator":
        return Generator(self.grid, np.maximum(self.speed * factor, LEAST_SPEED))

    def flow(self, masses: Floats) -> Step:
        """Run the process from `masses`, which are one law or a column for each of several."""
        return self._step(masses, _POLES, _WEIGHTS)

    def implicit_step(self, masses: Floats) -> Step:
        """Apply the inverse of ``1 - A``: run the process for an exponential time."""
        one = np.ones(1, complex)
        return self._step(masses, one, one)

    def sensitivities(self, masses: Floats, directions: Floats) -> Floats:
        """Differentiate the gain of `flow`, as log(speed) moves along each given column."""
        derivatives = np.zeros((len(self.grid), directions.shape[1]))
        source = (self.speed * masses[1:-1])[:, None]
        for pole, weight in zip(_POLES, _WEIGHTS, strict=True):
            occupation = self._solve(pole, source)
            derivatives[1:-1] += self._solve(pole, weight * occupation * directions).real
        return derivatives

    def _step(self, masses: Floats, poles: Complexes, weights: Complexes) -> Step:
        before = masses.reshape(len(masses), -1)
        source = self.speed[:, None] * before[1:-1]
        after = np.zeros(before.shape)
        gain = np.zeros(before.shape)
        for pole, weight in zip(poles, weights, strict=True):
            term = self._solve(pole, weight * source)
            after[1:-1] += term.real
            gain[1:-1] += (term * (1 / pole)).real
        after[1:-1] /= self.speed[:, None]
        # The mass at an end is the slope of the option prices beside it.
        gaps = np.diff(self.grid)
        after[0] = before[0] + gain[1] / gaps[0]
        after[-1] = before[-1] + gain[-2] / gaps[-1]
        after = np.maximum(after, 0)  # the quadrature leaves rounding error of either sign
        return Step(after.reshape(masses.shape), gain.reshape(masses.shape))

    def _solve(self, pole: complex, right_sides: Floats | Complexes) -> Complexes:
        gaps = np.diff(self.grid)
        solution = np.array(right_sides, complex, order="C")
        _solve_in_place(pole, self.speed / gaps[:-1], self.speed / gaps[1:], solution)
        return solution


@kernel
def _solve_in_place(pole: complex, down: Floats, up: Floats, columns: Complexes) -> None:
    """Apply the inverse of ``pole - A``, where A jumps down and up at these rates.

    This is Thomas's algorithm. Each pivot is built from its excess over the rate up, and not by
    subtraction, so that no digits are lost however great the rates are.
    """
    size, width = columns.shape
    inverse_pivots = np.empty(size, np.complex128)
    excess = pole + down[0]
    inverse_pivots[0] = 1 / (excess + up[0])
    for i in range(1, size):
        multiplier = down[i] * inverse_pivots[i - 1]
        excess = pole + multiplier * excess
        inverse_pivots[i] = 1 / (excess + up[i])
        for j in range(width):
            columns[i, j] += multiplier * columns[i - 1, j]
    for j in range(width):
        columns[size - 1, j] *= inverse_pivots[size - 1]
    for i in range(size - 2, -1, -1):
        for j in range(width):
            columns[i, j] = (columns[i, j] + up[i] * columns[i + 1, j]) * inverse_pivots[i]


def point_mass(grid: Floats) -> Floats:
    """Return today's law, which is all at the node 1."""
    return np.where(grid == 1, 1.0, 0.0)


def time_values(grid: Floats, masses: Floats) -> Floats:
    """Return the price of the put at each node below 1, and of the call at the others."""
    gaps = np.diff(grid)
    puts = np.append(0, np.cumsum(np.cumsum(masses[:-1]) * gaps))
    calls = np.append(np.cumsum(np.cumsum(masses[:0:-1]) * gaps[::-1])[::-1], 0)
    return np.where(grid < 1, puts, calls)
