"""What backward induction needs from a chain."""

import math
from abc import ABC, abstractmethod

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._pricing.budget import Budget
from sparsemc._pricing.discretisations.finite_differences import summing_error

# The points of an `outline` along each axis, by the number of axes. There are under 1,000 in all.
OUTLINE_POINTS = {1: 129, 2: 25, 3: 9}
GAUSSIAN_PEAK = 0.4  # about 1 / sqrt(2 pi), the height of the standard normal density
FIRST_STEP_BUMP = 2e-3  # of the first step's deviation, for the Greeks; empirical


class Discretisation(ABC):
    """A chain on the dates after today, numbered from 0.

    The states of a date lie on parallel lines, evenly spaced in a coordinate in which the chain's
    probabilities are smooth. A table holds some functions of the state, one in each column, and has
    the shape ``(columns, lines, nodes)``. A place on a line is a real number, which is j at node j.
    The number of nodes is odd.

    The methods that end in `error`, and `aliasing`, report errors that a comparison with a finer
    chain may not reveal.
    """

    @abstractmethod
    def shape(self, i: int) -> tuple[int, int]:
        """The numbers of lines, and of nodes on each."""

    @abstractmethod
    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        """S at evenly spaced places from each start, as ``(len(lines), count, d)``."""

    def nodes(self, i: int) -> Floats:
        """S at all the states, as ``(lines, nodes, d)``."""
        lines, count = self.shape(i)
        return self.prices(i, np.arange(lines), np.zeros(lines), 1.0, count)

    @abstractmethod
    def outline(self, i: int) -> Floats:
        """A modest number of prices ``(n, d)`` that reach to the edges of the grid."""

    @abstractmethod
    def sample_paths(self, normals: Floats) -> Floats:
        """Roughly typical paths of S, from standard normals. Both are ``(dates, paths, d)``."""

    @abstractmethod
    def relative_density(self, i: int) -> tuple[Floats, float]:
        """Each state's probability over the largest, and the most that a step puts on one cell.

        Both are rough. They only say where accuracy matters.
        """

    def boundary_mask(self, i: int) -> Bools | None:
        """The states near an absorbing edge, where the probabilities are not smooth."""
        return None

    def is_still(self, i: int) -> bool:
        """Whether every state stays in its place from date i - 1 to date i."""
        return False

    @abstractmethod
    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        """The conditional expectation at date i - 1 of a table at date i."""

    @abstractmethod
    def today(self, table: Floats, budget: Budget) -> Floats:
        """The expectation of a table at date 0, with its gradient and its Hessian in the spot.

        The result has the shape ``(columns, 1 + d + d * d)``.
        """

    def aliasing(self, i: int, table: Floats) -> float:
        """The likely error of summing a projected table over its lines, if that can be told."""
        return 0.0

    def absorption_error(self, i: int, table: Floats, negligible: float, budget: Budget) -> float:
        """The likely error from paths that the chain absorbs at the wrong time.

        A bound below `negligible` need not be sharpened.
        """
        return 0.0

    def take_row_errors(self) -> float:
        """The likely error of the rows of the transitions that were applied since the last call."""
        return 0.0

    def roughness_error(self, i: int, values: Floats) -> float:
        """The likely error of averaging values ``(1, nodes)`` on a line without projecting them."""
        density = self.relative_density(i)[0]
        return float(summing_error(values * density / density.sum())[0])

    def own_error(self, table: Floats) -> float:
        """The likely error of `today` on a projected table, judged with no other chain."""
        return math.inf
