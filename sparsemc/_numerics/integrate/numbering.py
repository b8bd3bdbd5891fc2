"""Numbering the distinct edges or faces of one row's cells, so that each is integrated once.

The mesh gives each edge or face a *global number*, which the cells that share it have in common.
A row reaches only a few of them, and gives those consecutive *local numbers*. A *slot* is the
position of an edge or face in its cell, and a *use* is a cell and a slot packed in one integer.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Ints
from sparsemc._base.jit import lanewise
from sparsemc._base.tuples import read_at, read_row

_SLOTS = 8  # a power of two above the six edges of a tetrahedron
_SIGN_BIT = 63


class Numbering(NamedTuple):
    """The numbers of a mesh's edges, or of its faces. Each thread needs its own."""

    global_numbers: Ints  # for each cell and slot
    local_numbers: Ints  # for each global number, room for its local one in the current row

    @classmethod
    def of(cls, global_numbers: Ints) -> "Numbering":
        return cls(global_numbers, np.empty(global_numbers.max() + 1, np.int32))


@lanewise
def number_distinct(
    cells: Ints,
    numbering: Numbering,
    slots: tuple[int, ...],
    step: int,
    numbers: Ints,
    first_uses: Ints,
) -> int:
    """Write local numbers, times `step`, in ``numbers[cell, slot]``, and count the distinct ones.

    `first_uses` gets the first use of each. The length of `slots` fixes the number of slots when
    compiling. One loop would do, but it would wait for each miss of the cache in turn, as
    `_base.tuples` explains.
    """
    for cell in range(len(cells)):
        global_numbers = read_row(numbering.global_numbers, cells[cell], slots)
        for slot in range(len(slots)):
            numbers[cell, slot] = global_numbers[slot]
    for cell in range(len(cells)):
        global_numbers = read_row(numbers, cell, slots)
        for slot in range(len(slots)):
            numbering.local_numbers[np.uint32(global_numbers[slot])] = -1
    count = 0
    for cell in range(len(cells)):
        global_numbers = read_row(numbers, cell, slots)
        known = read_at(numbering.local_numbers, global_numbers, 0)
        for slot in range(len(slots)):
            # This is "if known[slot] is -1, take the next number". The processor could not
            # predict that branch, so a mask does it: `is_new` is -1 (all ones) or 0.
            is_new = known[slot] >> _SIGN_BIT
            number = known[slot] & (step * count | ~is_new)
            numbering.local_numbers[np.uint32(global_numbers[slot])] = number
            numbers[cell, slot] = number
            first_uses[np.uint64(count)] = _SLOTS * cell + slot  # overwritten unless it is new
            count -= is_new
    return count


@lanewise
def cell_and_slot(use: int) -> tuple[np.uint32, np.uint32]:
    """Unpack a use."""
    cell = np.uint32(np.uint32(use) // np.uint32(_SLOTS))
    slot = np.uint32(use & (_SLOTS - 1))
    return cell, slot
