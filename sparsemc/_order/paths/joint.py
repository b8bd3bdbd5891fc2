"""The joint law of a chain's states at two dates."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._order.paths.summaries import push_forward

# Empirical limits on the work for one law.
_MAX_PAIRS = 4e6
_MAX_OPERATIONS = 2e10


class JointLaw(NamedTuple):
    """The pairs of states that a chain can take at two dates, and their probabilities."""

    earlier: Ints
    later: Ints
    masses: Floats


def is_affordable(chain: Chain, first: int, last: int) -> bool:
    if last == first + 1:
        return bool(chain.transitions[first].nnz <= _MAX_PAIRS)
    starts = len(chain.grids[first])
    widest = max(len(grid) for grid in chain.grids[first : last + 1])
    entries = sum(matrix.nnz for matrix in chain.transitions[first:last])
    return bool(starts * widest <= _MAX_PAIRS and starts * entries <= _MAX_OPERATIONS)


def joint_law(chain: Chain, first: int, last: int) -> JointLaw:
    masses = masses_of(chain)[first]
    if last == first + 1:
        moves = chain.transitions[first].tocoo()
        return JointLaw(moves.row, moves.col, masses[moves.row] * moves.data)
    table = np.diag(masses)
    for matrix in chain.transitions[first:last]:
        table = push_forward(matrix, table)
    return law_of_table(table)


def law_of_table(table: Floats) -> JointLaw:
    """From a table with a row for each later state, and a column for each earlier one."""
    later, earlier = np.nonzero(table)
    return JointLaw(earlier, later, table[table != 0])
