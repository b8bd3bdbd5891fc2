"""What building a chain records."""

from dataclasses import dataclass

from sparsemc._base.arrays import Bools, Floats, Sparse
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._models.discrete import DiscreteModel

SCHEMES = ("dual", "matched", "primal", "tree")


@dataclass(frozen=True)
class Start:
    """The law on the first grid, and its mean square distance from the model's start."""

    law: Measure
    distortion: float = 0.0
    sampled: bool = False


@dataclass(frozen=True)
class Step:
    """The next grid ``(M, d)``, the matrix to it, and how far they are from the move itself.

    The model's move may first be changed: shrunk in the rows that would leave the hull, and
    rescaled by the matched scheme. Write X~ for the state after the changed move, and X^ for the
    state on the grid.

    Attributes
    ----------
    distortion : float
        ``E |X^ - X~|^2``.
    rescaling : float
        The mean square difference between the changed move and the model's.
    unmatched : float
        The mass of the rows that the matched scheme could not give the model's covariance.
    shrunk : float
        The mass of the rows whose noise was shrunk.
    unresolved : float
        The part of `unmatched` that a finer grid would cure. It leaves out the rows that stand
        still in some direction, such as absorbed ones, since any split moves those.
    """

    grid: Floats
    matrix: Sparse
    distortion: float = 0.0
    rescaling: float = 0.0
    unmatched: float = 0.0
    shrunk: float = 0.0
    unresolved: float = 0.0


@dataclass(frozen=True)
class Transition:
    """A grid and the matrix to it, with the figures of a `Step` for each row alone.

    It does not depend on the law of the sources, so several steps can share it.
    """

    grid: Floats
    matrix: Sparse
    distortion: Floats
    rescaling: Floats
    unmatched: Bools
    shrunk: Bools
    unresolved: Bools

    def step(self, weights: Floats) -> Step:
        """The step from sources with these weights."""
        figures = (self.distortion, self.rescaling, self.unmatched, self.shrunk, self.unresolved)
        return Step(self.grid, self.matrix, *(float((weights * row).sum()) for row in figures))


@dataclass(frozen=True)
class Origin:
    """How a chain was built.

    `signed_excess` is the share by which its variance exceeds the model's, or falls short of it if
    negative. `noise_loss` is the most that any step's noise lacks of the Gaussian's variance.
    """

    model: DiscreteModel
    scheme: str
    start: Start
    noises: list[Noise]
    steps: list[Step]
    signed_excess: float = 0.0
    noise_loss: float = 0.0

    @property
    def excess_variance(self) -> float:
        return abs(self.signed_excess)
