"""Kernels that go between the nodes of a line and the places between them.

All use stencils: the Lagrange polynomials of the eight nearest nodes. `read` interpolates a smooth
table. `scatter`, its transpose, hands the nodes their shares of an integral, and `screen` finds the
cells that need that. A segment is a run of evenly spaced places on one line.
"""

import math

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.jit import inline, kernel
from sparsemc._base.lanes import add_run, load_run, splat

ORDER = 8  # the nodes of a stencil, and of a panel of the memory; they just fill the vector lanes
_ORDER_BITS = 3
_BEHIND = ORDER // 2 - 1  # the nodes of a stencil before the left node of its middle cell
SPARE = ORDER // 2  # the extra nodes at each end of a table that `scatter` or `screen` adds to
PANEL = 8  # the steps of a panel of the quadrature
NO_MEMORY = np.empty((0, 0, 0))  # what `read` takes when no entry is interpolated
NO_EDGES = np.empty((0, 0))

# One over the denominator of each Lagrange polynomial.
_SCALES = np.array(
    [
        (-1) ** (ORDER - 1 - j) / math.factorial(j) / math.factorial(ORDER - 1 - j)
        for j in range(ORDER)
    ]
)
_BOOLE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) * 2 / 45  # Boole's rule, twice in a row
_EIGHTH = np.array([(-1.0) ** j * math.comb(ORDER, j) for j in range(ORDER + 1)])  # the difference
# Lagrange's remainder in the middle of a cell, for each unit of the eighth difference.
_REMAINDER = (105 / 16) ** 2 / math.factorial(ORDER)
# Differences below these shares of the values are rounding.
_SIXTH_NOISE = 2e-13
_EIGHTH_NOISE = 1e-12

# These are empirical. After editing, run benchmarks/error_coverage.py.
_MARK_STEP = 2e-4  # a panel that holds a mark is cut until its step is this small,
_MARK_EXCESS = 1e4  # as if its error were this many thresholds
_SCREEN_ERROR = 0.003  # a cell's error for each unit of the eighth difference, at most
_SCREEN_MEAN = 3  # on average it is this many times less


def _cell_mass_matrix() -> Floats:
    """The integral over the middle cell of the product of each two polynomials of a stencil."""
    numerators = np.empty((PANEL + 1, ORDER))
    for k, j in np.ndindex(numerators.shape):
        numerators[k, j] = math.prod(_BEHIND + k / PANEL - m for m in range(ORDER) if m != j)
    polynomials = numerators * _SCALES
    return np.asarray(polynomials.T @ (polynomials * _BOOLE[:, None] / PANEL))


_CELL_MASS = _cell_mass_matrix()


def interpolation_errors(values: Floats) -> Floats:
    """The most that a stencil misses of a smooth function, in the cell after each node."""
    eighths: Floats = np.abs(np.convolve(values, _EIGHTH, "same"))
    return eighths * _REMAINDER


def along_line(values: Floats, starts: Floats, step: float, count: int) -> Floats:
    """A smooth function at evenly spaced places from each start, as ``(len(starts), count)``."""
    out = np.empty((len(starts), count))
    _read_along_lines(values[None], np.zeros((len(starts), 1), np.int64), starts, step, out)
    return out


def read(
    table: Floats,
    first_rows: Ints,
    starts: Floats,
    step: float,
    memory: Floats,
    edges: Floats,
    strides: Ints,
    out: Floats,
) -> None:
    """Interpolate a table ``(rows, nodes)`` along its lines, and in the memory.

    `out` has a row for each segment. `first_rows` holds the first row of the table for each
    segment, or for each point. Interpolated entry a of the memory has the values ``memory[a]``, the
    panels ``edges[a]`` (padded with infinity), and Chebyshev coefficients that lie ``strides[a]``
    rows apart. A step of 1 visits only nodes, from the first on.
    """
    if len(strides):
        _read_with_memory(table, first_rows, starts, step, memory, edges, strides, out)
    else:
        _read_along_lines(table, first_rows, starts, step, out)


@inline
def _stencils(start: float, step: float, low: int, high: int, firsts: Ints, out: Floats) -> None:
    """For each place: its stencil's first node, kept from `low` to `high`, and the weights."""
    for k in range(len(firsts)):
        place = start + k * step
        firsts[k] = min(max(int(place) - _BEHIND, low), high)
        t = place - firsts[k]
        left = 1.0  # the product of (t - m) over the nodes m before j
        for j in range(ORDER):
            out[k, j] = left * _SCALES[j]
            left *= t - j
        right = 1.0  # and over those after j
        for j in range(ORDER - 1, -1, -1):
            out[k, j] *= right
            right *= t - j


@inline
def _dot(table: Floats, row: int, first: int, weights: Floats, k: int) -> float:
    """Apply stencil k to a row, in two sums that the processor can run side by side."""
    at = np.uint64(first)  # unsigned, so that no index is tested for its sign
    even = odd = 0.0
    for j in range(0, ORDER, 2):
        even += weights[k, j] * table[np.uint64(row), at + np.uint64(j)]
        odd += weights[k, j + 1] * table[np.uint64(row), at + np.uint64(j + 1)]
    return even + odd


@kernel
def _read_along_lines(
    table: Floats, first_rows: Ints, starts: Floats, step: float, out: Floats
) -> None:
    count = out.shape[1]
    per_point = 1 if first_rows.shape[1] > 1 else 0
    firsts = np.empty(count, np.int64)
    weights = np.empty((count, ORDER))
    for segment in range(len(out)):
        if step == 1:
            for k in range(count):
                out[segment, k] = table[first_rows[segment, k * per_point], k]
            continue
        if segment == 0 or starts[segment] != starts[segment - 1]:
            _stencils(starts[segment], step, 0, table.shape[1] - ORDER, firsts, weights)
        for k in range(count):
            row = first_rows[segment, k * per_point]
            out[segment, k] = _dot(table, row, firsts[k], weights, k)


@kernel
def _read_with_memory(
    table: Floats,
    first_rows: Ints,
    starts: Floats,
    step: float,
    memory: Floats,
    edges: Floats,
    strides: Ints,
    out: Floats,
) -> None:
    """This is the innermost loop of a price with memory, so it is kept in one piece."""
    axes = len(strides)
    count = out.shape[1]
    per_point = 1 if first_rows.shape[1] > 1 else 0
    firsts = np.empty(count, np.int64)
    weights = np.empty((count, ORDER))
    panels = np.zeros(axes, np.int64)
    chebyshev = np.ones((axes, ORDER))
    for segment in range(len(out)):
        if step != 1 and (segment == 0 or starts[segment] != starts[segment - 1]):
            _stencils(starts[segment], step, 0, table.shape[1] - ORDER, firsts, weights)
        for k in range(count):
            # Find each entry's panel, starting from the last one, and its polynomials there.
            first_row = first_rows[segment, k * per_point]
            for a in range(axes):
                x = memory[a, segment, k]
                p = panels[a]
                while p > 0 and x < edges[a, p]:
                    p -= 1
                while x > edges[a, p + 1] and edges[a, p + 2] < np.inf:
                    p += 1
                panels[a] = p
                first_row += p * ORDER * strides[a]
                t = (2 * x - edges[a, p] - edges[a, p + 1]) / (edges[a, p + 1] - edges[a, p])
                previous = 1.0
                current = t
                for j in range(1, ORDER):
                    chebyshev[a, j] = current
                    following = 2 * t * current - previous
                    previous = current
                    current = following

            # The digits of `degrees`, in base ORDER, are the degrees in all entries but the first.
            total = 0.0
            for degrees in range(1 << _ORDER_BITS * (axes - 1)):
                row = first_row
                factor = 1.0
                for a in range(1, axes):
                    j = (degrees >> _ORDER_BITS * (a - 1)) & (ORDER - 1)
                    row += j * strides[a]
                    factor *= chebyshev[a, j]
                inner = 0.0
                if step == 1:
                    for j in range(ORDER):
                        inner += chebyshev[0, j] * table[row + j * strides[0], k]
                else:
                    for j in range(ORDER):
                        coefficient = _dot(table, row + j * strides[0], firsts[k], weights, k)
                        inner += chebyshev[0, j] * coefficient
                total += factor * inner
            out[segment, k] = total


@inline
def _largest_sixth_difference(v: Floats, first: int) -> float:
    """Over the panel that starts at `first`. The coefficients are the binomial ones."""
    largest = 0.0
    for k in range(first, first + 3):
        sixth = v[k] + v[k + 6] - 6 * (v[k + 1] + v[k + 5])
        sixth += 15 * (v[k + 2] + v[k + 4])
        largest = max(largest, abs(sixth - 20 * v[k + 3]))
    return largest


@kernel
def scatter(
    values: Floats,
    rows: Ints,
    starts: Floats,
    step: float,
    density: Floats,
    threshold: float,
    marks: Floats,
    out: Floats,
    errors: Floats,
) -> tuple[Ints, Floats, float]:
    """Integrate segments against the stencils of their `rows` of `out`, panel by panel.

    A panel's error is at most about its step times its largest sixth difference, which a kink or a
    jump cannot hide from. Panels where that, times the density, is above the threshold are left
    out, and so are wide ones that hold a mark. Returns their rows, their starts, and the worst of
    their errors. The errors of the other panels are added to `errors`.
    """
    count = values.shape[1]
    last_stencil = density.shape[1] - 2 - _BEHIND
    firsts = np.empty(count, np.int64)
    weights = np.empty((count, ORDER))
    rough_rows = np.empty(len(values) * (count // PANEL), np.int64)
    rough_starts = np.empty(len(rough_rows))
    rough = 0
    worst = 0.0
    for segment in range(len(values)):
        if segment == 0 or starts[segment] != starts[segment - 1]:
            _stencils(starts[segment], step, -_BEHIND, last_stencil, firsts, weights)
        v = values[segment]
        row = rows[segment]
        line = row % len(density)
        accepted_error = 0.0
        first = firsts[0]
        sums = splat(0.0)  # those of the stencil that starts at the node `first`
        for p in range(0, count - 1, PANEL):
            place = starts[segment] + p * step
            middle = v[p + PANEL // 2]
            sixth = _largest_sixth_difference(v, p)
            error = 0.0
            if sixth > _SIXTH_NOISE * abs(middle):
                at_left = density[line, firsts[p] + _BEHIND]
                at_right = density[line, firsts[p + PANEL] + _BEHIND + 1]
                error = sixth * step * max(at_left, at_right)
            if step > _MARK_STEP:
                for mark in marks:
                    if place - _MARK_STEP <= mark <= place + PANEL * step + _MARK_STEP:
                        error = max(error, _MARK_EXCESS * threshold)
            if error > threshold:
                rough_rows[rough] = row
                rough_starts[rough] = place
                rough += 1
                worst = max(worst, error)
                continue
            accepted_error += error
            if sixth == 0 and v[p] == 0 and middle == 0 and v[p + PANEL] == 0:
                continue
            for k in range(p, p + PANEL + 1):
                if firsts[k] != first:
                    add_run(out, row, first + SPARE, sums)
                    first = firsts[k]
                    sums = splat(0.0)
                sums += v[k] * step * _BOOLE[k - p] * load_run(weights, k, 0)
        add_run(out, row, first + SPARE, sums)
        errors[row] += accepted_error
    return rough_rows[:rough], rough_starts[:rough], worst


@kernel
def screen(
    values: Floats, density: Floats, threshold: float, suspect: Bools, out: Floats, errors: Floats
) -> tuple[Ints, Floats]:
    """Start `out` from the values at the nodes, which is right where they are smooth.

    A cell that is suspect, or where the eighth differences are large, has the integrals of its
    interpolant taken out, to be replaced by true ones. Returns the rows and starts of such cells.
    """
    nodes = values.shape[1]
    rough_rows = np.empty(values.size, np.int64)
    rough_starts = np.empty(values.size)
    rough = 0
    roughness = np.zeros(nodes)
    for row in range(len(values)):
        v = values[row]
        target = out[row]
        line = row % len(density)
        for j in range(nodes):
            target[j + SPARE] = v[j]
        for j in range(nodes - ORDER):
            eighth = 0.0
            for k in range(ORDER + 1):
                eighth += _EIGHTH[k] * v[j + k]
            middle = j + ORDER // 2
            beyond_noise = max(abs(eighth) - _EIGHTH_NOISE * abs(v[middle]), 0.0)
            roughness[middle] = beyond_noise * density[line, middle]
        for cell in range(_BEHIND, nodes - _BEHIND - 1):
            error = _SCREEN_ERROR * max(roughness[cell], roughness[cell + 1])
            if error <= threshold and not suspect[cell]:
                errors[row] += error / _SCREEN_MEAN
                continue
            rough_rows[rough] = row
            rough_starts[rough] = cell
            rough += 1
            first = cell - _BEHIND
            for k in range(ORDER):
                for j in range(ORDER):
                    target[first + SPARE + j] -= _CELL_MASS[k, j] * v[first + k]
    return rough_rows[:rough].copy(), rough_starts[:rough].copy()
