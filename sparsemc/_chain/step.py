"""What building a chain records."""

from dataclasses import dataclass

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._laws.measure import Measure
from sparsemc._models.discrete import DiscreteModel
from sparsemc._noise.base import Noise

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
    """

    grid: Floats
    matrix: Sparse
    distortion: float = 0.0
    rescaling: float = 0.0
    unmatched: float = 0.0
    shrunk: float = 0.0


@dataclass(frozen=True)
class Origin:
    model: DiscreteModel
    scheme: str
    start: Start
    noises: list[Noise]
    steps: list[Step]
    excess_variance: float = 0.0
