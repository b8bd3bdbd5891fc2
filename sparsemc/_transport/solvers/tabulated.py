"""Problems with two laws on a line and a table of rewards, which are parts of larger problems."""

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._contracts.payoff import Memory, Payoff
from sparsemc._laws.measure import Measure
from sparsemc._transport.assemble import Restrictions, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.network import Network


def tabulated_network(
    x: Floats, p: Floats, y: Floats, q: Floats, rewards: Floats
) -> tuple[Network, list[Sparse] | None]:
    """The network from the increasing x to the increasing y, and its first couplings.

    The masses p and q are taken as shares of their totals.
    """
    dates = checked_dates([Measure(x, p / p.sum()), Measure(y, q / q.sum())])
    automaton = IntervalAutomaton(_TabulatedPayoff(x, y, rewards), np.arange(2.0), (), False)
    problem = assemble(dates, [automaton], Restrictions([None], np.empty((0, 2)), 0, None))
    return problem.network, first_couplings(dates)


def target_options(network: Network, positions: Floats) -> Floats:
    """What the options of such a network's second date pay at each y."""
    return np.asarray(network.steps[1].statics @ positions)


class _TabulatedPayoff(Payoff):
    """A payoff of two dates, which pays ``table[i, j]`` on the path from x_i to y_j."""

    initial = (0.0,)

    def __init__(self, x: Floats, y: Floats, table: Floats) -> None:
        self._x = x
        self._y = y
        self._table = table

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        return memory if i else (s,)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        rows = np.searchsorted(self._x, memory[0])
        return np.asarray(self._table[rows, np.searchsorted(self._y, s)])
