"""What backward induction needs from a chain, and the limit on its work."""

import math
from abc import ABC, abstractmethod

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._pricing.budget import Budget

_DIFFERENCE = np.array([(-1) ** k * math.comb(24, k) / 2**24 for k in range(25)])


class Discretisation(ABC):
    """A chain on the dates after today, numbered from 0.

    The states of a date lie on parallel lines, evenly spaced in a coordinate in which the chain's
    probabilities are smooth. A table has the shape ``(columns, lines, nodes)``. A place on a line
    is a real number, which is j at node j. The number of nodes is odd.
    """

    @abstractmethod
    def shape(self, i: int) -> tuple[int, int]:
        """The numbers of lines, and of nodes on each."""

    @abstractmethod
    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        """``(len(lines), count, d)``: S at evenly spaced places from each start."""

    @abstractmethod
    def relative_density(self, i: int) -> tuple[Floats, float]:
        """Roughly, each state's probability over the largest; and the most that one step puts
        on a cell of a line. They only say where accuracy matters."""

    @abstractmethod
    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        """The conditional expectation at date i - 1 of a table at date i."""

    @abstractmethod
    def today(self, table: Floats, budget: Budget) -> Floats:
        """``(columns, 1 + d + d * d)``: the expectation of a table at date 0, with its gradient
        and its Hessian in the spot."""

    def boundary_mask(self, i: int) -> Bools | None:
        """The states near an absorbing edge, where probabilities are not smooth."""
        return None

    def aliasing(self, i: int, table: Floats) -> float:
        """The likely error of summing a projected table over its lines, if that can be told."""
        return 0.0

    def absorption_error(self, i: int, table: Floats, negligible: float, budget: Budget) -> float:
        """The likely error from paths that the chain absorbs at the wrong time, which a finer
        chain may not reveal. A bound below `negligible` need not be sharpened."""
        return 0.0

    def take_row_errors(self) -> float:
        """The likely error of the rows applied since the last call, where a finer chain may not
        reveal it."""
        return 0.0

    def roughness_error(self, i: int, values: Floats) -> float:
        """The likely error of averaging values ``(1, nodes)`` on a line without projecting them."""
        heights = self.relative_density(i)[0]
        return float(summing_error(values * heights / heights.sum())[0])

    def own_error(self, table: Floats) -> float:
        """The likely error of `today` on a projected table, judged with no other chain."""
        return math.inf

    def nodes(self, i: int) -> Floats:
        lines, count = self.shape(i)
        return self.prices(i, np.arange(lines), np.zeros(lines), 1.0, count)

    @abstractmethod
    def outline(self, i: int) -> Floats:
        """``(n, d)``: a modest number of prices that reach to the edges of the grid."""

    @abstractmethod
    def sample_paths(self, normals: Floats) -> Floats:
        """Roughly typical paths of S, from standard normals; both ``(dates, paths, d)``."""


def summing_error(rows: Floats) -> Floats:
    """How far each row's sum may be from its integral, for rows that fade at both ends.

    A jump J leaves an error of at most J / 2, and its differences of order k add up to
    ``2^(k - 1) J``, while those of a smooth row vanish. For a kink the same rule is cautious.
    """
    return np.array([np.abs(np.convolve(row, _DIFFERENCE)).sum() for row in rows])


def roughness(values: Floats) -> Floats:
    """The same differences, node by node, of values that need not fade at their ends."""
    extended = np.pad(values, len(_DIFFERENCE) // 2, "reflect", reflect_type="odd")
    return np.asarray(np.abs(np.convolve(extended, _DIFFERENCE, "valid")))


def derivatives(values: Floats, offsets: list[Floats]) -> tuple[Floats, Floats, Floats]:
    """The value, gradient and Hessian at the middle of blocks ``(columns, 3, ..., 3)``.

    `offsets` has the distances to the node below and to the node above, for each axis.
    """
    q = len(offsets)
    for below, above in offsets:
        low, high = 1 / (below * (below + above)), 1 / (above * (below + above))
        slope = -above * low, above * low - below * high, below * high
        rule = np.array([(0, 1, 0), slope, (2 * low, -2 * (low + high), 2 * high)])
        values = values.reshape(len(values), 3, -1).swapaxes(1, 2) @ rule.T
    flat, places = values.reshape(len(values), -1), 3 ** np.arange(q)[::-1]
    return flat[:, 0], flat[:, places], flat[:, places[:, None] + places]
