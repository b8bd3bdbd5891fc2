"""The verdict on convex order, and the convex functions that refute it."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats, Function, Sparse


@dataclass(frozen=True, eq=False, repr=False)
class OrderResult:
    """Whether a is below b in convex order, with the evidence.

    Attributes
    ----------
    holds : bool or None
    coupling : scipy.sparse.csr_array or None
        If it holds: a joint law of the two, indexed like their points, that is a martingale.
    defect : float or None
        The coupling's worst error: in a marginal, or in a row's drift relative to the spread of b.
    witness : callable or None
        If it fails: a convex function with ``a.expect(witness) > b.expect(witness)``.
    margin : float or None
        The difference of those two expectations.
    """

    holds: bool | None
    coupling: Sparse | None = None
    defect: float | None = None
    witness: Function | None = None
    margin: float | None = None

    def __bool__(self) -> NoReturn:
        raise TypeError("an OrderResult is not a bool; test its .holds")

    def __repr__(self) -> str:
        if self.coupling is not None:
            evidence = f"coupling of {self.coupling.nnz:,} non-zeros, defect {self.defect:.1e}"
        else:
            evidence = f"witness {self.witness!r}, margin {self.margin:.6g}"
        return f"OrderResult(holds={self.holds}, {evidence})"


@dataclass(frozen=True, repr=False)
class LineWitness:
    """``sign * (x - level)``, or its positive part if `kinked`."""

    level: float
    sign: int
    kinked: bool
    axis: int | None  # the coordinate that it reads, if points are vectors

    def __call__(self, x: ArrayLike) -> Floats:
        points = np.asarray(x, dtype=float)
        values: Floats = self.sign * (
            (points if self.axis is None else points[..., self.axis]) - self.level
        )
        return np.maximum(values, 0.0) if self.kinked else values

    def formula(self, name: str) -> str:
        level = f"({self.level!r})" if self.level < 0 else repr(self.level)
        line = f"{name} - {level}" if self.sign > 0 else f"{level} - {name}"
        return f"max({line}, 0)" if self.kinked else line

    def __repr__(self) -> str:
        return self.formula("x" if self.axis is None else f"x[..., {self.axis}]")
