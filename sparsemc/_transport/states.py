"""Numbering the states that a date's arcs lead to, and merging them if they are too many."""

import numpy as np

from sparsemc._base.arrays import Floats, Ints

_ROUNDING = 1e-13  # sums of the same prices in another order differ by less


def rank_rows(columns: list[Floats | Ints], count: int) -> tuple[Ints, Ints]:
    """The rank of each of `count` rows among the distinct ones, and a row of each rank."""
    if not columns:
        return np.zeros(count, np.int64), np.zeros(min(count, 1), np.int64)
    order, fresh = np.lexsort(columns[::-1]), np.zeros(count, np.bool_)
    fresh[:1] = True
    for column in columns:
        fresh[1:] |= np.diff(column[order]) != 0
    ranks = np.empty(count, np.int64)
    ranks[order] = fresh.cumsum() - 1
    return ranks, order[fresh]


def merged(groups: Ints, middles: Floats, masses: Floats, most: int) -> tuple[Ints, bool]:
    """Number states by their group and a loose entry, and say whether distinct ones were merged.

    If that gives more than `most`, a group's share of them goes with the root of its mass times
    its spread, and within a group the cells are narrow where the mass is.
    """
    order = np.lexsort((middles, groups))
    group, middle, mass = groups[order], middles[order], masses[order]
    opens = np.diff(group, prepend=-1) > 0
    gaps = np.where(opens, 0, np.diff(middle, prepend=middle[0]))
    fresh = opens | (gaps > _ROUNDING * (np.abs(middle) + np.median(np.abs(middle))))
    lossy = bool(fresh.sum() > max(most, opens.sum()))
    if lossy:
        # Cells that hold equal amounts of sqrt(density) dx make the mean width least.
        nearby = np.convolve(mass, np.ones(9))[4:-4]
        lengths = np.sqrt(gaps * (nearby + 1e-3 * nearby.mean())).cumsum()
        lengths -= lengths[opens][opens.cumsum() - 1]
        width = lengths[np.append(opens[1:], True)].sum() / max(most - opens.sum() / 2, 1)
        fresh &= opens | (np.diff(np.floor(lengths / width), prepend=0) > 0)
    ranks = np.empty(len(order), np.int64)
    ranks[order] = fresh.cumsum() - 1
    return ranks, lossy
