"""What `price` returns."""

from dataclasses import dataclass

from sparsemc._base.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Price:
    """A price under a model. ``float(price)`` is its value.

    Attributes
    ----------
    value : float
    error : float
        A cautious estimate of the distance from the true price. It is not a proof.
    delta : float, or ndarray ``(d,)``
    gamma : float, or ndarray ``(d, d)``
        The derivatives in the spot, with sigma fixed as a function of time and price. A fixing at
        date 0 moves with the spot. `error` does not cover them. They are NaN where they do not
        exist, or cannot be told.
    levels : tuple of float
        The value on each chain, from the coarsest to the finest, before any extrapolation.
    states : int
        The most prices that the finest chain has at one date.
    """

    value: float
    error: float
    delta: float | Floats
    gamma: float | Floats
    levels: tuple[float, ...]
    states: int

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Price({self.value:.10g}, error {self.error:.1e})"
