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

    With X~ the state after the move and X^ the one on the grid, `distortion` is
    ``E |X^ - X~|^2``. The matched scheme first changes the move, by `rescaling` in mean square,
    and fails to match the rows that hold the mass `unmatched`.
    """

    grid: Floats
    matrix: Sparse
    distortion: float = 0.0
    rescaling: float = 0.0
    unmatched: float = 0.0


@dataclass(frozen=True)
class Origin:
    model: DiscreteModel
    scheme: str
    start: Start
    noises: list[Noise]
    steps: list[Step]
