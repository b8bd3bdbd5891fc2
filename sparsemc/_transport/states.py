"""Numbering the states that a date's arcs lead to, and merging them if they are too many."""

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints

# Sums of the same prices in another order differ by less than this share of their size.
_ROUNDING = 1e-13
# The density of the mass is smoothed over this many values on each side, and is kept above this
# share of its mean, so that no cell is very wide. Both are empirical.
_SMOOTHING_REACH = 4
_DENSITY_FLOOR = 1e-3


def rank_rows(columns: list[Floats | Ints], count: int) -> tuple[Ints, Ints]:
    """The rank of each of `count` rows among the distinct ones, and the first row of each rank.

    Rows are in lexicographic order of the columns.
    """
    if not columns:
        return np.zeros(count, np.int64), np.zeros(min(count, 1), np.int64)
    order = np.lexsort(columns[::-1])
    is_new = np.zeros(count, np.bool_)
    is_new[:1] = True
    for column in columns:
        is_new[1:] |= np.diff(column[order]) != 0
    return _ranks(order, is_new), order[is_new]


def merge_close_values(
    groups: Ints, values: Floats, masses: Floats, max_states: int
) -> tuple[Ints, bool]:
    """Number rows by their group and their value, and say whether distinct values were merged.

    Rows of different groups never share a number. Within a group, values that differ by more than
    rounding do so only if there would otherwise be more than about `max_states` numbers.
    """
    order = np.lexsort((values, groups))
    values = values[order]
    starts_group = np.diff(groups[order], prepend=-1) > 0
    gaps = np.where(starts_group, 0, np.diff(values, prepend=values[0]))
    rounding = _ROUNDING * (np.abs(values) + np.median(np.abs(values)))
    is_new = starts_group | (gaps > rounding)

    lossy = bool(is_new.sum() > max(max_states, starts_group.sum()))
    if lossy:
        is_new &= _starts_cell(starts_group, gaps, masses[order], max_states)
    return _ranks(order, is_new), lossy


def _starts_cell(starts_group: Bools, gaps: Floats, masses: Floats, cells: int) -> Bools:
    """Cut sorted values into about so many cells, which are narrow where the mass is.

    The mean width of a cell, weighted by mass, is least if each holds the same amount of
    ``sqrt(density) dx``. Between two neighbours that amount is ``sqrt(mass * gap)``.
    """
    window = np.ones(2 * _SMOOTHING_REACH + 1)
    nearby = np.convolve(masses, window)[_SMOOTHING_REACH:-_SMOOTHING_REACH]
    amounts = np.sqrt(gaps * (nearby + _DENSITY_FLOOR * nearby.mean())).cumsum()
    group = starts_group.cumsum() - 1
    amounts -= amounts[starts_group][group]

    ends_group = np.append(starts_group[1:], True)
    # On average, half of each group's last cell is unused.
    full_cells = max(cells - starts_group.sum() / 2, 1)
    per_cell = amounts[ends_group].sum() / full_cells
    return np.asarray(starts_group | (np.diff(np.floor(amounts / per_cell), prepend=0) > 0))


def _ranks(order: Ints, is_new: Bools) -> Ints:
    """Each row's rank, from the sorted order and the places in it where a new rank starts."""
    ranks = np.empty(len(order), np.int64)
    ranks[order] = is_new.cumsum() - 1
    return ranks
