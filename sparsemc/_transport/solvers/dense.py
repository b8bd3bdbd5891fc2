"""The interior-point method on every arc, for two known marginals on a line.

The program is ``min sum c_ij f_ij`` over flows f with marginals p and q and no drift. The dual
slack ``z_ij = c_ij - u_i - v_j - h_i (y_j - x_i)`` is kept positive and never stored. Each source's
two rows are eliminated, which leaves one symmetric product and one Cholesky factor an iteration.
A dual here is the pair of ``(N, 2)`` rows (u, h) and the vector v.
"""

import logging
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import inline, reduction
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.interior import step_share

log = logging.getLogger(__name__)

_ITERATIONS = 200
_PANEL = 1e10  # multiplications between two looks at the clock

Dual: TypeAlias = tuple[Floats, Floats]


def central_flow(
    cost: Floats, x: Floats, p: Floats, y: Floats, q: Floats, tolerance: float, deadline: Deadline
) -> tuple[Floats, Floats]:
    """A positive flow within about `tolerance` of the optimum, and v. All data are of order one."""
    n, m = cost.shape
    # An arc's weight on the path is the lesser. In proportion to a light atom's own mass, it would
    # hold every step back.
    a, b = (p + 1 / n) / m, (q + 1 / m) / n
    flow = np.minimum.outer(a, b)
    total, rhs = flow.sum(), (np.column_stack([p, np.zeros(n)]), q)
    dual = np.column_stack([cost.min(axis=1) - 1, np.zeros(n)]), np.zeros(m)
    w, frames, work = np.empty((2 * n, m)), np.empty((n, 3)), np.empty((8, m))
    rows, dense, missed = np.empty((2, n, 2)), np.empty((m, m), order="F"), 1.0
    for iteration in range(_ITERATIONS):  # noqa: B007
        gap = _eliminate(cost, flow, x, y, *dual, w, frames, work)
        if not gap + missed > tolerance or not _factor(w, work[0], dense, deadline):
            break
        first = _solve(w, frames, dense, rhs)
        linear, square = _predict(cost, flow, x, y, *dual, *first, a, b, rows, work)
        forward, back = 1 / max(1 + work[2].max(), 1), 1 / max(-work[3].min(), 1)
        left = (1 - forward) * (gap + back * linear) - forward * (linear + back * square)
        mu, share = (left / gap) ** 3 * gap / total, step_share(forward, back)
        wanted = rhs[0] - mu * rows[0] - rows[1], q - mu * work[0] - work[1]
        second = _solve(w, frames, dense, wanted)
        change = w[:n]
        _correct(cost, flow, x, y, *dual, *first, *second, a, b, mu, change, work)
        forward, back = (share / max(-work[part].min(), share) for part in (2, 3))
        if not np.isfinite(forward + back + second[1].sum()):
            break
        _advance(flow, change, forward)
        dual, missed = (
            (dual[0] + back * second[0], dual[1] + back * second[1]),
            missed * (1 - forward),
        )
    log.debug("interior point: %d columns, %d iterations, error %.1e", n * m, iteration, gap)
    return flow, dual[1]


def _factor(w: Floats, diagonal: Floats, dense: Floats, deadline: Deadline) -> bool:
    panel = max(int(_PANEL / len(dense) ** 2), 64)
    for start in range(0, len(w), panel):
        if deadline.left <= 0:  # the point so far still gives a bound
            return False
        dsyrk(-1.0, w[start : start + panel].T, float(start > 0), dense, lower=1, overwrite_c=1)
    dense.flat[:: len(dense) + 1] += diagonal * (1 + 1e-12)  # affine v changes nothing
    return not dpotrf(dense, lower=1, clean=0, overwrite_a=1)[1]


def _solve(w: Floats, frames: Floats, dense: Floats, rhs: Dual) -> Dual:
    (mass, drift), (first, mean, second) = rhs[0].T, frames.T
    local = np.column_stack([first * mass, second * (drift - mean * mass)]).ravel()
    v = dtrsv(dense, dtrsv(dense, rhs[1] - dgemv(1.0, w.T, local), lower=1), lower=1, trans=1)
    local -= dgemv(1.0, w.T, v, trans=1)
    h = second * local[1::2]
    return np.column_stack([first * local[::2] - mean * h, h]), v


@inline
def _paid(rows: Floats, v: Floats, i: int, j: int, move: float) -> float:
    return rows[i, 0] + v[j] + rows[i, 1] * move  # type: ignore[no-any-return]


@reduction
def _eliminate(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    rows: Floats,
    v: Floats,
    w: Floats,
    frames: Floats,
    work: Floats,
) -> float:
    """Each source's rows, orthonormal under ``d = f / z`` and times d, go to w. Returns the gap.

    ``work[0]`` gets the column sums of d.
    """
    gap, sums = 0.0, work[0]
    for j in range(len(y)):
        sums[j] = 0.0
    for i in range(len(x)):
        mass = drift = square = 0.0
        d, centred = w[2 * i], w[2 * i + 1]
        for j in range(len(y)):
            z = cost[i, j] - _paid(rows, v, i, j, y[j] - x[i])
            d[j] = flow[i, j] / z
            gap += flow[i, j] * z
            mass += d[j]
            drift += d[j] * (y[j] - x[i])
        mean = drift / mass
        for j in range(len(y)):
            sums[j] += d[j]
            square += d[j] * (y[j] - x[i] - mean) ** 2
        first, second = 1 / np.sqrt(mass), 1 / np.sqrt(square)
        for j in range(len(y)):
            centred[j] = second * d[j] * (y[j] - x[i] - mean)
            d[j] *= first
        frames[i, 0], frames[i, 1], frames[i, 2] = first, mean, second
    return gap


@reduction
def _predict(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    rows: Floats,
    v: Floats,
    step: Floats,
    step_v: Floats,
    a: Floats,
    b: Floats,
    sums: Floats,
    work: Floats,
) -> tuple[float, float]:
    """With t the relative change of z in the affine step: the sums of ``f z t`` and ``f z t^2``.

    `sums` and ``work[:2]`` get the rows' and columns' sums of the corrector's two terms,
    ``weight / z`` and ``f t (1 + t)``; ``work[2:4]`` get the largest and least t of each column.
    """
    linear = square = 0.0
    pull, bend, most, least, t, inverse = work[0], work[1], work[2], work[3], work[4], work[5]
    for j in range(len(y)):
        pull[j] = bend[j] = most[j] = least[j] = 0.0
    for i in range(len(x)):
        for j in range(len(y)):
            inverse[j] = 1 / (cost[i, j] - _paid(rows, v, i, j, y[j] - x[i]))
        for j in range(len(y)):
            fall = _paid(step, step_v, i, j, y[j] - x[i])
            t[j] = -fall * inverse[j]
            linear -= flow[i, j] * fall
            square -= flow[i, j] * fall * t[j]
        for j in range(len(y)):
            most[j], least[j] = max(most[j], t[j]), min(least[j], t[j])
        mass = drift = 0.0
        for j in range(len(y)):
            term = min(a[i], b[j]) * inverse[j]
            pull[j] += term
            mass, drift = mass + term, drift + term * (y[j] - x[i])
        sums[0, i, 0], sums[0, i, 1] = mass, drift
        mass = drift = 0.0
        for j in range(len(y)):
            term = flow[i, j] * t[j] * (1 + t[j])
            bend[j] += term
            mass, drift = mass + term, drift + term * (y[j] - x[i])
        sums[1, i, 0], sums[1, i, 1] = mass, drift
    return linear, square


@reduction
def _correct(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    rows: Floats,
    v: Floats,
    first: Floats,
    first_v: Floats,
    second: Floats,
    second_v: Floats,
    a: Floats,
    b: Floats,
    mu: float,
    change: Floats,
    work: Floats,
) -> None:
    """The step in f. ``work[2:4]`` get each column's least relative change in f and in z."""
    primal, dual, t, inverse, s = work[2], work[3], work[4], work[5], work[6]
    for j in range(len(y)):
        primal[j] = dual[j] = 0.0
    for i in range(len(x)):
        for j in range(len(y)):
            inverse[j] = 1 / (cost[i, j] - _paid(rows, v, i, j, y[j] - x[i]))
        for j in range(len(y)):
            t[j] = -_paid(first, first_v, i, j, y[j] - x[i]) * inverse[j]
        for j in range(len(y)):
            s[j] = -_paid(second, second_v, i, j, y[j] - x[i]) * inverse[j]
        for j in range(len(y)):
            pull = mu * min(a[i], b[j]) * inverse[j]
            change[i, j] = pull + flow[i, j] * (t[j] * (1 + t[j]) - 1 - s[j])
        for j in range(len(y)):
            primal[j], dual[j] = min(primal[j], change[i, j] / flow[i, j]), min(dual[j], s[j])


@reduction
def _advance(flow: Floats, change: Floats, length: float) -> None:
    for i in range(len(flow)):
        for j in range(flow.shape[1]):
            flow[i, j] += length * change[i, j]
