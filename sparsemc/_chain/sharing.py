"""Grids and matrices that serve several steps of a chain.

A chain on a fixed grid lists one array at many times, and one matrix at many steps. They are
shared if they are the same object. Such an object is checked, counted and saved only once.
"""

from collections.abc import Sequence

from sparsemc._base.arrays import Sparse


def first_uses(items: Sequence[object]) -> list[int]:
    """For each item, the first position in `items` that holds the same object."""
    first: dict[int, int] = {}
    return [first.setdefault(id(item), position) for position, item in enumerate(items)]


def distinct_matrices(matrices: Sequence[Sparse]) -> list[Sparse]:
    """The matrices in the order of their first use, each listed once."""
    return list({id(matrix): matrix for matrix in matrices}.values())


def stored_nonzeros(matrices: Sequence[Sparse]) -> int:
    """The number of entries that are held in memory."""
    return sum(matrix.nnz for matrix in distinct_matrices(matrices))
