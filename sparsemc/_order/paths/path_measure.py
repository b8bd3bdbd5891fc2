"""A chain as a measure on whole paths."""

import math
from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import Path
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._order.witnesses import MaxAffine

_MOST_CELLS = 500_000


def path_count(chain: Chain) -> float:
    """The number of paths with mass, up to 1e100."""
    counts = (chain._masses[0] > 0).astype(float)
    for matrix in chain.transitions:
        counts = np.minimum(counts @ (matrix != 0), 1e100)
    return min(float(counts.sum()), 1e100)


def path_law(chain: Chain) -> Measure:
    """One point for each path with mass: its states, date after date."""
    states = np.flatnonzero(chain._masses[0] > 0)
    points, weights = as_columns(chain.grids[0])[states], chain._masses[0][states]
    for matrix, grid in zip(chain.transitions, chain.grids[1:], strict=True):
        moves = matrix[states].tocoo()
        moves.eliminate_zeros()
        states, weights = moves.col, weights[moves.row] * moves.data
        points = np.hstack([points[moves.row], as_columns(grid)[states]])
    return Measure(points, weights / weights.sum())


def at_dates(law: Measure, dates: list[int], d: int) -> Measure:
    """From the law of whole paths to that of their states at some dates."""
    return Measure(law.points.reshape(len(law), -1, d)[:, dates].reshape(len(law), -1), law.weights)


def is_tabulable(chains: tuple[Chain, Chain], dates: list[int]) -> bool:
    """Whether `expect` can soon evaluate a `Path` on these dates: it visits every combination."""
    return all(math.prod(len(chain.grids[k]) for k in dates) <= _MOST_CELLS for chain in chains)


@dataclass(frozen=True, eq=False, repr=False)
class OfPath:
    """A convex function of the states at several dates, which takes one argument a date."""

    f: MaxAffine
    dates: list[int]
    shape: tuple[int, ...]

    def __call__(self, *states: Floats) -> Floats:
        arrays = np.broadcast_arrays(*states)
        return self.f(np.concatenate(arrays, -1) if self.shape else np.stack(arrays, -1))

    def _names(self) -> list[str]:
        assets = [f"[{axis + 1}]" for axis in range(self.shape[0])] if self.shape else [""]
        return [f"X{n + 1}{asset}" for n in range(len(self.dates)) for asset in assets]

    def formula(self) -> str:
        return self.f.formula(self._names())

    def __repr__(self) -> str:
        return self.f.summary(self._names())


def expected_excess(a: Chain, b: Chain, payoff: Payoff) -> float:
    """``a.expect(payoff) - b.expect(payoff)``, path by path if the tables would be too large."""
    f = payoff.f if isinstance(payoff, Path) else None
    if isinstance(f, OfPath) and not is_tabulable((a, b), f.dates):
        first, second = (at_dates(path_law(c), f.dates, math.prod(f.shape)) for c in (a, b))
        return first.expect(f.f) - second.expect(f.f)
    return a.expect(payoff) - b.expect(payoff)
