"""The transition matrices of the jump process, between any dates."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._market.calibration.exact import JumpProcess
from sparsemc._market.calibration.generator import Generator

_LEAST_PROBABILITY = 3e-14  # a smaller entry is lost in the rounding error of the quadrature
_SHARE_DIGITS = 12  # steps whose lengths agree to so many digits share one matrix
_BYTES_PER_ENTRY = 24  # a value and an index, here and in the chain's own copy
_BLOCK_ROWS = 32  # are worked out together, so that their arrays stay in the processor's cache

# A part of a step that lies between two expiries: the index of the later one, the share of the
# time between them, and whether the part ends with that expiry's implicit step.
_Part = tuple[int, float, bool]


def transition_matrices(process: JumpProcess, expiries: Floats, dates: Floats) -> list[Sparse]:
    """Return a matrix for each step between `dates`, which start at 0. The first has one row."""
    grid = process.grid
    steps = [_parts(process, expiries, start, end) for start, end in pairwise(dates.tolist())]
    distinct = set(steps[1:])
    size = len(grid) ** 2 * _BYTES_PER_ENTRY * len(distinct)
    require_memory(
        size, f"a chain with {len(distinct):,} different steps", "space the dates evenly"
    )
    everywhere = np.arange(len(grid))
    matrices = {parts: _matrix(process, parts, everywhere) for parts in distinct}
    first = _matrix(process, steps[0], np.flatnonzero(grid == 1))
    return [first, *(matrices[parts] for parts in steps[1:])]


def _parts(process: JumpProcess, expiries: Floats, start: float, end: float) -> tuple[_Part, ...]:
    parts = []
    for t, (before, expiry) in enumerate(pairwise([0.0, *expiries.tolist()])):
        overlap = min(end, expiry) - max(start, before)
        if overlap > 0:
            share = float(f"{overlap / (expiry - before):.{_SHARE_DIGITS}g}")
            parts.append((t, share, end >= expiry and bool(process.closing_speeds[t].any())))
    return tuple(parts)


def _matrix(process: JumpProcess, parts: tuple[_Part, ...], sources: Ints) -> Sparse:
    blocks = np.array_split(sources, math.ceil(len(sources) / _BLOCK_ROWS))
    return sparse.vstack([_rows(process, parts, block) for block in blocks], format="csr")


def _rows(process: JumpProcess, parts: tuple[_Part, ...], sources: Ints) -> Sparse:
    grid = process.grid
    laws = (np.arange(len(grid))[:, None] == sources).astype(float)
    for t, share, closes in parts:
        laws = Generator(grid, process.speeds[t]).scaled(share).flow(laws).masses
        if closes:
            laws = Generator(grid, process.closing_speeds[t]).implicit_step(laws).masses
    return sparse.csr_array(_truncated(laws.T, grid - grid[sources, None]))


def _truncated(rows: Floats, moves: Floats) -> Floats:
    """Drop the entries that are rounding error, and give each row its mass and mean again.

    The moves up and the moves down must cancel, so the side that outweighs the other is scaled.
    """
    rows = np.where(rows < _LEAST_PROBABILITY, 0, rows)
    up = (rows * np.maximum(moves, 0)).sum(axis=1, keepdims=True)
    down = (rows * np.maximum(-moves, 0)).sum(axis=1, keepdims=True)
    side = np.where(moves > 0, up, down)
    rows *= np.divide(np.minimum(up, down), side, out=np.ones(rows.shape), where=side * moves != 0)
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))
