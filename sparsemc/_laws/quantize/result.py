"""What the quantizers return."""

from dataclasses import dataclass

from sparsemc._base.arrays import Floats
from sparsemc._laws.measure import Measure


@dataclass(frozen=True)
class Fit:
    """A quantizer under construction. Its points are ``(n, d)``; the rest is as in `Quantizer`."""

    points: Floats
    weights: Floats
    distortion: float
    sampled: bool = False
    outside: float = 0.0


class Quantizer(Measure):
    """A `Measure` that stands in for a law X, as the quantization functions return it.

    Attributes
    ----------
    distortion : float
        ``E |X - X^|^2``.
    sampled : bool
        Whether the weights and the distortion are estimates from a fixed sample of the law.
    outside : float
        For the dual quantizer of an unbounded law, the mass beyond the grid's hull. It goes to
        the nearest point, so unless this is 0 the mean is not kept exactly.
    """

    def __init__(self, fit: Fit, shape: tuple[int, ...]) -> None:
        super().__init__(fit.points.reshape(-1, *shape), fit.weights / fit.weights.sum())
        self.distortion = float(fit.distortion)
        self.sampled = fit.sampled
        self.outside = float(fit.outside)

    def __repr__(self) -> str:
        notes = ", sampled" if self.sampled else ""
        if self.outside:
            notes += f", mass {self.outside:.1e} moved in from outside the hull"
        return (
            f"Quantizer({len(self)} points, dimension {self.dimension}, "
            f"distortion {self.distortion:.6g}{notes})"
        )
