"""Kernels that go between the nodes of a line and the places between them.

Both use the Lagrange polynomials of the eight nearest nodes: `read` to interpolate a smooth table,
and `scatter`, its transpose, to hand the nodes their shares of an integral.
"""

import math

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import inline, kernel
from sparsemc._base.lanes import add_run, load_run, splat

ORDER = 8  # the nodes of a stencil, and of a panel of the memory
PANEL = 8
SPARE = 4
NO_MEMORY = np.empty((0, 0, 0))  # what `read` takes when no entry is interpolated
NO_EDGES = np.empty((0, 0))
_SCALES = np.array([(-1) ** (7 - j) / math.factorial(j) / math.factorial(7 - j) for j in range(8)])
_BOOLE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) * 2 / 45
_MARKED = 2e-4  # the step down to which a mark is looked at
_EIGHTH = np.array([(-1.0) ** j * math.comb(8, j) for j in range(9)])
_CELL = np.array(
    [[math.prod(3 + k / 8 - m for m in range(8) if m != j) for j in range(8)] for k in range(9)]
)
_MASS = (_CELL * _SCALES).T @ (_CELL * _SCALES * _BOOLE[:, None] / 8)  # of two stencils, on a cell


def interpolation_errors(values: Floats) -> Floats:
    """The most that a stencil misses of a smooth function, in the cell after each node."""
    eighths: Floats = np.abs(np.convolve(values, _EIGHTH, "same"))
    return eighths * ((105 / 16) ** 2 / math.factorial(8))


def along_line(values: Floats, starts: Floats, step: float, count: int) -> Floats:
    """``(len(starts), count)``: a smooth function at evenly spaced places, from its nodes."""
    out = np.empty((len(starts), count))
    bases = np.zeros((len(starts), 1), np.int64)
    read(values[None], bases, starts, step, NO_MEMORY, NO_EDGES, np.empty(0, np.int64), out)
    return out


@inline
def _stencils(start: float, step: float, low: int, high: int, firsts: Ints, out: Floats) -> None:
    """For each place: its stencil's first node, kept from `low` to `high`, and the weights."""
    for k in range(len(firsts)):
        place = start + k * step
        firsts[k] = min(max(int(place) - 3, low), high)
        t, left, right = place - firsts[k], 1.0, 1.0
        for j in range(ORDER):
            out[k, j] = left * _SCALES[j]
            left *= t - j
        for j in range(ORDER - 1, -1, -1):
            out[k, j] *= right
            right *= t - j


@inline
def _dot(table: Floats, row: int, first: int, weights: Floats, k: int) -> float:
    at, even, odd = np.uint64(first), 0.0, 0.0  # unsigned, so that no index is tested for its sign
    for j in range(0, ORDER, 2):
        even += weights[k, j] * table[np.uint64(row), at + np.uint64(j)]
        odd += weights[k, j + 1] * table[np.uint64(row), at + np.uint64(j + 1)]
    return even + odd


@kernel
def read(
    table: Floats,
    bases: Ints,
    starts: Floats,
    step: float,
    memory: Floats,
    edges: Floats,
    strides: Ints,
    out: Floats,
) -> None:
    """Interpolate a table ``(rows, nodes)`` along its lines, and in the memory.

    `bases` holds the first row for each segment, or for each point. Interpolated entry a of the
    memory has the values ``memory[a]``, the panels ``edges[a]`` (padded with infinity), and
    Chebyshev coefficients that lie ``strides[a]`` rows apart. A step of 1 visits only nodes.
    """
    axes, count = len(strides), out.shape[1]
    firsts, weights = np.empty(count, np.int64), np.empty((count, ORDER))
    panels, basis = np.zeros(axes, np.int64), np.ones((axes, ORDER))
    for row in range(len(out)):
        if step != 1 and (row == 0 or starts[row] != starts[row - 1]):
            _stencils(starts[row], step, 0, table.shape[1] - ORDER, firsts, weights)
        if axes == 0 and step != 1:
            for k in range(count):
                out[row, k] = _dot(
                    table, bases[row, k * (bases.shape[1] > 1)], firsts[k], weights, k
                )
            continue
        for k in range(count):
            base = bases[row, k * (bases.shape[1] > 1)]
            for a in range(axes):
                x, p = memory[a, row, k], panels[a]
                while p > 0 and x < edges[a, p]:
                    p -= 1
                while x > edges[a, p + 1] and edges[a, p + 2] < np.inf:
                    p += 1
                t = (2 * x - edges[a, p] - edges[a, p + 1]) / (edges[a, p + 1] - edges[a, p])
                panels[a], before, last = p, 1.0, t
                for j in range(1, ORDER):
                    basis[a, j] = last
                    before, last = last, 2 * t * last - before
                base += p * ORDER * strides[a]
            if axes == 0:
                out[row, k] = table[base, k]
                continue
            total = 0.0
            for combination in range(1 << 3 * (axes - 1)):
                at, share, inner = base, 1.0, 0.0
                for a in range(1, axes):
                    j = combination >> 3 * (a - 1) & 7
                    at, share = at + j * strides[a], share * basis[a, j]
                if step == 1:
                    for j in range(ORDER):
                        inner += basis[0, j] * table[at + j * strides[0], k]
                else:
                    for j in range(ORDER):
                        inner += basis[0, j] * _dot(
                            table, at + j * strides[0], firsts[k], weights, k
                        )
                total += share * inner
            out[row, k] = total


@kernel
def scatter(
    values: Floats,
    owners: Ints,
    starts: Floats,
    step: float,
    heights: Floats,
    threshold: float,
    marks: Floats,
    out: Floats,
    errors: Floats,
) -> tuple[Ints, Floats, float]:
    """Integrate segments against the stencils of their rows of `out`, in panels of eight steps.

    `out` has four spare nodes at each end. A panel's error is at most about its step times its
    largest sixth difference, which a kink or a jump cannot hide from. Panels where that, times
    the height, is above the threshold are left out, and so are wide ones that hold a mark.
    Returns their rows, their starts, and the worst of their errors.
    """
    count, nodes = values.shape[1], heights.shape[1]
    firsts, weights = np.empty(count, np.int64), np.empty((count, ORDER))
    rough = np.empty(len(values) * (count // 8), np.int64)
    places, found, worst = np.empty(len(rough)), 0, 0.0
    for row in range(len(values)):
        if row == 0 or starts[row] != starts[row - 1]:
            _stencils(starts[row], step, -3, nodes - 5, firsts, weights)
        v, owner = values[row], owners[row]
        line, left = owner % len(heights), 0.0
        first, shares = firsts[0], splat(0.0)  # one stencil's sums, which just fill the lanes
        for p in range(0, count - 1, 8):
            bend = 0.0
            for k in range(p, p + 3):
                sixth = v[k] + v[k + 6] - 6 * (v[k + 1] + v[k + 5]) + 15 * (v[k + 2] + v[k + 4])
                bend = max(bend, abs(sixth - 20 * v[k + 3]))
            error, place = 0.0, starts[row] + p * step
            if bend > 2e-13 * abs(v[p + 4]):
                height = max(heights[line, firsts[p] + 3], heights[line, firsts[p + 8] + 4])
                error = bend * step * height
            if step > _MARKED:
                for mark in marks:
                    if place - _MARKED <= mark <= place + 8 * step + _MARKED:
                        error = max(error, 1e4 * threshold)
            if error > threshold:
                rough[found], places[found] = owner, place
                found, worst = found + 1, max(worst, error)
                continue
            left += error
            if bend == 0 and v[p] == 0 and v[p + 4] == 0 and v[p + 8] == 0:
                continue
            for k in range(p, p + 9):
                if firsts[k] != first:
                    add_run(out, owner, first + 4, shares)
                    first, shares = firsts[k], splat(0.0)
                shares += v[k] * step * _BOOLE[k - p] * load_run(weights, k, 0)
        add_run(out, owner, first + 4, shares)
        errors[owner] += left
    return rough[:found], places[:found], worst


@kernel
def screen(
    values: Floats, heights: Floats, threshold: float, suspect: Bools, out: Floats, errors: Floats
) -> tuple[Ints, Floats]:
    """Start `out` from the values at the nodes, which is right where they are smooth.

    A cell that is suspect, or where the eighth differences are large, has the integrals of its
    interpolant taken out, to be replaced by true ones. Returns the rows and starts of such cells.
    """
    nodes, found = values.shape[1], 0
    rough, places, bends = np.empty(values.size, np.int64), np.empty(values.size), np.zeros(nodes)
    for row in range(len(values)):
        v, target, line = values[row], out[row], row % len(heights)
        for j in range(nodes):
            target[j + 4] = v[j]
        for j in range(nodes - 8):
            eighth = 0.0
            for k in range(9):
                eighth += _EIGHTH[k] * v[j + k]
            bends[j + 4] = max(abs(eighth) - 1e-12 * abs(v[j + 4]), 0.0) * heights[line, j + 4]
        for cell in range(3, nodes - 4):
            error = 0.003 * max(bends[cell], bends[cell + 1])
            if error <= threshold and not suspect[cell]:
                errors[row] += error / 3
                continue
            rough[found], places[found], found = row, cell, found + 1
            for k in range(ORDER):
                for j in range(ORDER):
                    target[cell + 1 + j] -= _MASS[k, j] * v[cell - 3 + k]
    return rough[:found].copy(), places[:found].copy()
