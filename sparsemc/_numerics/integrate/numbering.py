"""Numbering the distinct edges or faces of one row's cells, so that each is integrated once.

A mesh gives each edge or face a *name*, which the cells that share it have in common. A *slot* is
the position of an edge or face in its cell, and a *use* is a cell and a slot in one integer.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Ints
from sparsemc._base.jit import lanewise
from sparsemc._base.tuples import read_at, read_row

_SLOTS = 8  # a power of two above the six edges of a tetrahedron


class Names(NamedTuple):
    """The names of each cell's edges, or of its faces."""

    of_cells: Ints
    numbers: Ints  # room for the number that each name has in the current row

    @classmethod
    def of(cls, names: Ints) -> "Names":
        return cls(names, np.empty(names.max() + 1, np.int32))


@lanewise
def number_distinct(
    cells: Ints, names: Names, slots: tuple[int, ...], step: int, numbers: Ints, first_uses: Ints
) -> int:
    """Write 0, `step`, 2 `step` and so on in ``numbers[cell, slot]``, and count the distinct ones.

    One loop would do, but it would wait for each miss of the cache in turn: see `tuples`.
    """
    for c in range(len(cells)):
        own = read_row(names.of_cells, cells[c], slots)
        for slot in range(len(slots)):
            numbers[c, slot] = own[slot]
    for c in range(len(cells)):
        own = read_row(numbers, c, slots)
        for slot in range(len(slots)):
            names.numbers[np.uint32(own[slot])] = -1
    count = 0
    for c in range(len(cells)):
        own = read_row(numbers, c, slots)
        known = read_at(names.numbers, own, 0)
        for slot in range(len(slots)):
            new = known[slot] >> 63  # -1 or 0: arithmetic, since a branch here is a coin toss
            number = known[slot] & (step * count | ~new)
            names.numbers[np.uint32(own[slot])] = number
            numbers[c, slot] = number
            first_uses[np.uint64(count)] = _SLOTS * c + slot
            count -= new
    return count


@lanewise
def cell_and_slot(use: int) -> tuple[np.uint32, np.uint32]:
    return np.uint32(np.uint32(use) // np.uint32(_SLOTS)), np.uint32(use & (_SLOTS - 1))
