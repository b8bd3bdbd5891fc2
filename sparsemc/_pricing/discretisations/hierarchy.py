"""What refinement needs from a sequence of ever finer chains."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._pricing.discretisations.discretisation import Discretisation
from sparsemc._pricing.payoff_batch import PayoffBatch

# The densities of extrapolated chains. This is Bulirsch's sequence: whole numbers, each about 1.4
# times the last.
DENSITIES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
SKIPPED_DENSITIES = 2  # a hierarchy may start this far into the sequence
LEVELS = len(DENSITIES) - SKIPPED_DENSITIES
# The largest deviation between dates, over the spot, that leaves a running sum smooth. It is
# empirical. After editing, run benchmarks/error_coverage.py.
SMALL_STEP = 0.3
# A first step below this share of the spot magnifies errors in the Greeks. It is empirical too.
NARROW_STEP = 1e-3


class GridHierarchy(ABC):
    """The chains of one model, from one spot, for one set of dates. Level 0 is the coarsest.

    Attributes
    ----------
    times, discounts : the dates after today, and what a payment at each is worth today.
    steps : the number of steps whose rounding errors add up.
    exact : whether the steps have the exact law, so that there is nothing to extrapolate.
    rank : the dimension of the grids.
    moves : ``(d, rank)``, what one deviation of each noise does to the spot by the first date.
    small_steps : whether every step is small beside the spot.
    degenerate : whether the grids miss some direction in which the spot can be moved.
    derivatives : how many of delta and gamma, in that order, the model allows at the spot.
    gamma_safety : a factor on gamma's error figure, where the model makes it converge slowly.
    """

    spot: Floats
    tol: float
    times: Floats
    discounts: Floats
    steps: int
    exact: bool
    rank: int
    moves: Floats
    small_steps: bool
    degenerate: bool
    derivatives = 2
    gamma_safety = 1.0

    @cached_property
    def narrowest_step(self) -> float:
        """The least deviation by the first date, in any direction, as a share of the spot."""
        if self.rank < len(self.spot):
            return 0.0
        if self.rank == 1:
            return abs(self.moves.item() / (self.spot.item() or 1.0))
        relative = self.moves / np.where(self.spot == 0, 1, self.spot)[:, None]
        return float(np.linalg.svd(relative, compute_uv=False)[-1])

    def is_planar_integral(self, batch: PayoffBatch) -> bool:
        """Whether the price is one integral in the plane, whose error a single grid can tell."""
        return False

    @abstractmethod
    def density(self, level: int, batch: PayoffBatch) -> float:
        """The number of nodes to a step's standard deviation."""

    @abstractmethod
    def discretisation(self, level: int, batch: PayoffBatch) -> Discretisation:
        """The chain of one level. Raises `TooLarge` if it is beyond the limits."""

    @abstractmethod
    def moved(self, spot: Floats) -> "GridHierarchy":
        """The same hierarchy from a nearby spot."""
