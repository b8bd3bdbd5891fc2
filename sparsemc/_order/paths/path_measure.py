"""A chain as a measure on whole paths, in which each path is one point."""

import math

import numpy as np

from sparsemc._base.arrays import as_columns
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import Path
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._order.paths.joint import joint_law
from sparsemc._order.paths.witnesses import PathFunction

_MAX_COUNT = 1e100  # counts of paths stop here, so that they cannot overflow
_MAX_TABLE_CELLS = 500_000  # empirical: a table that `Chain.expect` fills without a long wait


def path_count(chain: Chain) -> float:
    """The number of paths with mass, up to 1e100."""
    counts = (masses_of(chain)[0] > 0).astype(float)
    for matrix in chain.transitions:
        counts = np.minimum(counts @ (matrix != 0), _MAX_COUNT)
    return min(float(counts.sum()), _MAX_COUNT)


def path_law(chain: Chain) -> Measure:
    """One point for each path with mass: its states, date after date."""
    start = masses_of(chain)[0]
    last_states = np.flatnonzero(start > 0)
    paths = as_columns(chain.grids[0])[last_states]
    weights = start[last_states]
    for matrix, grid in zip(chain.transitions, chain.grids[1:], strict=True):
        moves = matrix[last_states].tocoo()  # a row for each path so far
        moves.eliminate_zeros()
        last_states = moves.col
        weights = weights[moves.row] * moves.data
        paths = np.hstack([paths[moves.row], as_columns(grid)[last_states]])
    return Measure(paths, weights / weights.sum())


def at_dates(law: Measure, dates: list[int], d: int) -> Measure:
    """From the law of whole paths of d assets to that of their states at some dates."""
    states = law.points.reshape(len(law), -1, d)[:, dates]
    return Measure(states.reshape(len(law), -1), law.weights)


def is_tabulable(chains: tuple[Chain, Chain], dates: list[int]) -> bool:
    """Whether `expect` can soon evaluate a `Path` on these dates: it visits every combination."""
    cells = [math.prod(len(chain.grids[k]) for k in dates) for chain in chains]
    return max(cells) <= _MAX_TABLE_CELLS


def expected_excess(a: Chain, b: Chain, payoff: Payoff) -> float:
    """``a.expect(payoff) - b.expect(payoff)``, path by path if the tables would be too large."""
    function = payoff.f if isinstance(payoff, Path) else None
    if not isinstance(function, PathFunction) or is_tabulable((a, b), function.dates):
        return a.expect(payoff) - b.expect(payoff)
    if len(function.dates) == 2:
        return _expect_on_two_dates(a, function) - _expect_on_two_dates(b, function)
    d = math.prod(function.shape)
    law_a = at_dates(path_law(a), function.dates, d)
    law_b = at_dates(path_law(b), function.dates, d)
    return law_a.expect(function.f) - law_b.expect(function.f)


def _expect_on_two_dates(chain: Chain, function: PathFunction) -> float:
    first, last = function.dates
    earlier, later, masses = joint_law(chain, first, last)
    return float(masses @ function(chain.grids[first][earlier], chain.grids[last][later]))
