"""What refinement needs from a sequence of ever finer chains."""

from abc import ABC, abstractmethod

from sparsemc._base.arrays import Floats
from sparsemc._pricing.discretisations.discretisation import Discretisation
from sparsemc._pricing.payoff_batch import PayoffBatch

DENSITIES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
LEVELS = len(DENSITIES) - 2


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

    def is_planar_integral(self, batch: PayoffBatch) -> bool:
        """Whether the price is one integral in the plane, whose error a single grid can tell."""
        return False

    @abstractmethod
    def density(self, level: int, batch: PayoffBatch) -> float:
        """Nodes to a step's deviation."""

    @abstractmethod
    def discretisation(self, level: int, batch: PayoffBatch) -> Discretisation:
        """The chain of one level. Raises `TooLarge` if it is beyond the limits."""

    @abstractmethod
    def moved(self, spot: Floats) -> "GridHierarchy":
        """The same from a nearby spot."""
