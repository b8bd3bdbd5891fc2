"""An interior-point method for martingale transport between two laws on a line, on every arc.

The sources x_i have masses p_i, and the targets y_j have masses q_j. The program is

    minimise    sum_ij c_ij f_ij
    subject to  f >= 0,  sum_j f_ij = p_i,  sum_j f_ij (y_j - x_i) = 0,  sum_i f_ij = q_j.

Its dual variables are u_i, h_i and v_j, for those three kinds of rows. The dual slack

    z_ij = c_ij - u_i - v_j - h_i (y_j - x_i)

is kept positive, and is recomputed when needed so that it takes no memory. The method is Mehrotra's
predictor and corrector ("On the implementation of a primal-dual interior point method", 1992), on
the weighted path ``f_ij z_ij = mu min(a_i, b_j)``. Each source's two rows are eliminated from the
normal equations, which leaves one symmetric product and one Cholesky factor for each iteration.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemv, dsyrk, dtrsv
from scipy.linalg.lapack import dpotrf

from sparsemc._base.arrays import Floats
from sparsemc._base.jit import inline, reduction
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.interior import step_share

log = logging.getLogger(__name__)

_MAX_ITERATIONS = 200
# The symmetric product is taken in panels of rows, with about this many multiplications between
# two looks at the clock. Both numbers are empirical.
_PANEL_WORK = 1e10
_LEAST_PANEL = 64
# Adding an affine function to v changes no slack, so the normal equations are singular without
# this relative increase of their diagonal.
_REGULARISATION = 1e-12

# The kernels cannot allocate, so they share an array with one column for each target. Its rows:
_DIAGONAL = 0  # from `_eliminate`: the column sums of f / z
_CENTRING = 0  # from `_predict`: the column sums of the corrector's first term
_SECOND_ORDER = 1  # and of its second
_PRIMAL_LIMIT = 2  # from `_predict` and `_correct`: what limits the step in f in each column
_DUAL_LIMIT = 3  # and the step in z
_AFFINE_CHANGE = 4  # this row and the next two are scratch space for one source
_INVERSE_SLACK = 5
_FINAL_CHANGE = 6
_WORK_ROWS = 7


class _RowVector(NamedTuple):
    """One number for each row of the program: a dual, a step in it, or a right-hand side."""

    sources: Floats  # (N, 2): for the mass and the drift
    targets: Floats  # (M,)


def central_flow(
    cost: Floats, x: Floats, p: Floats, y: Floats, q: Floats, tolerance: float, deadline: Deadline
) -> tuple[Floats, Floats]:
    """A positive flow within about `tolerance` of the optimum, and v. All data are of order one.

    If time runs out, the result is the last iterate.
    """
    n, m = cost.shape
    # The weights have a floor. In proportion to a light atom's own mass, they would hold every
    # step back.
    a = (p + 1 / n) / m
    b = (q + 1 / m) / n
    flow = np.minimum.outer(a, b)
    total_weight = flow.sum()
    rhs = _RowVector(np.column_stack([p, np.zeros(n)]), q)
    dual = _RowVector(np.column_stack([cost.min(axis=1) - 1, np.zeros(n)]), np.zeros(m))
    infeasibility = 1.0  # as a share of the first iterate's

    normal = _ReducedNormalEquations(n, m)
    work = np.empty((_WORK_ROWS, m))
    row_sums = np.empty((2, n, 2))
    for iteration in range(_MAX_ITERATIONS):  # noqa: B007
        gap = _eliminate(cost, flow, x, y, *dual, normal.w, normal.frames, work)
        if not gap + infeasibility > tolerance or not normal.factor(work[_DIAGONAL], deadline):
            break

        # The predictor aims at mu = 0. The share of the gap that it would leave sets the next mu.
        affine = normal.solve(rhs)
        linear, square = _predict(cost, flow, x, y, *dual, *affine, a, b, row_sums, work)
        primal_length = 1 / max(1 + work[_PRIMAL_LIMIT].max(), 1)
        dual_length = 1 / max(-work[_DUAL_LIMIT].min(), 1)
        affine_gap = (1 - primal_length) * (gap + dual_length * linear)
        affine_gap -= primal_length * (linear + dual_length * square)
        mu = (affine_gap / gap) ** 3 * gap / total_weight
        share = step_share(primal_length, dual_length)

        corrected_rhs = _RowVector(
            rhs.sources - mu * row_sums[_CENTRING] - row_sums[_SECOND_ORDER],
            rhs.targets - mu * work[_CENTRING] - work[_SECOND_ORDER],
        )
        step = normal.solve(corrected_rhs)
        flow_step = normal.w[:n]  # w is not needed again in this iteration
        _correct(cost, flow, x, y, *dual, *affine, *step, a, b, mu, flow_step, work)
        primal_length = share / max(-work[_PRIMAL_LIMIT].min(), share)
        dual_length = share / max(-work[_DUAL_LIMIT].min(), share)
        if not np.isfinite(primal_length + dual_length + step.targets.sum()):
            break

        _advance(flow, flow_step, primal_length)
        dual = _RowVector(
            dual.sources + dual_length * step.sources, dual.targets + dual_length * step.targets
        )
        infeasibility *= 1 - primal_length
    log.debug("interior point: %d columns, %d iterations, error %.1e", n * m, iteration, gap)
    return flow, dual.targets


class _ReducedNormalEquations:
    """The normal equations with the sources' rows eliminated: ``diagonal - w.T @ w`` in v.

    `_eliminate` fills in `w` and `frames`.
    """

    def __init__(self, sources: int, targets: int) -> None:
        self.w = np.empty((2 * sources, targets))
        self.frames = np.empty((sources, 3))
        self._cholesky = np.empty((targets, targets), order="F")

    def factor(self, diagonal: Floats, deadline: Deadline) -> bool:
        """False if time ran out, or if rounding has made the matrix indefinite."""
        matrix = self._cholesky
        panel = max(int(_PANEL_WORK / len(matrix) ** 2), _LEAST_PANEL)
        for start in range(0, len(self.w), panel):
            if deadline.left <= 0:
                return False
            kept = 1.0 if start else 0.0
            dsyrk(-1.0, self.w[start : start + panel].T, kept, matrix, lower=1, overwrite_c=1)
        matrix.flat[:: len(matrix) + 1] += diagonal * (1 + _REGULARISATION)
        _, failure = dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        return not failure

    def solve(self, rhs: _RowVector) -> _RowVector:
        mass, drift = rhs.sources.T
        mass_scale, mean, drift_scale = self.frames.T
        local = np.column_stack([mass_scale * mass, drift_scale * (drift - mean * mass)]).ravel()

        v = rhs.targets - dgemv(1.0, self.w.T, local)
        v = dtrsv(self._cholesky, v, lower=1)
        v = dtrsv(self._cholesky, v, lower=1, trans=1)

        local -= dgemv(1.0, self.w.T, v, trans=1)
        h = drift_scale * local[1::2]
        u = mass_scale * local[::2] - mean * h
        return _RowVector(np.column_stack([u, h]), v)


@inline
def _dual_term(uh: Floats, v: Floats, i: int, j: int, move: float) -> float:
    return uh[i, 0] + v[j] + uh[i, 1] * move  # type: ignore[no-any-return]


@reduction
def _eliminate(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    uh: Floats,
    v: Floats,
    w: Floats,
    frames: Floats,
    work: Floats,
) -> float:
    """Make each source's two rows orthonormal under ``d = f / z``, and return the sum of ``f z``.

    Those rows, times d, go to `w`. A row of `frames` records how they were made: the scale of the
    first, the mean move under d, and the scale of the second.
    """
    gap = 0.0
    diagonal = work[_DIAGONAL]
    for j in range(len(y)):
        diagonal[j] = 0.0
    for i in range(len(x)):
        mass = drift = square = 0.0
        d = w[2 * i]
        centred = w[2 * i + 1]
        for j in range(len(y)):
            z = cost[i, j] - _dual_term(uh, v, i, j, y[j] - x[i])
            d[j] = flow[i, j] / z
            gap += flow[i, j] * z
            mass += d[j]
            drift += d[j] * (y[j] - x[i])
        mean = drift / mass
        for j in range(len(y)):
            diagonal[j] += d[j]
            square += d[j] * (y[j] - x[i] - mean) ** 2
        mass_scale = 1 / np.sqrt(mass)
        drift_scale = 1 / np.sqrt(square)
        for j in range(len(y)):
            centred[j] = drift_scale * d[j] * (y[j] - x[i] - mean)
            d[j] *= mass_scale
        frames[i, 0] = mass_scale
        frames[i, 1] = mean
        frames[i, 2] = drift_scale
    return gap


@reduction
def _predict(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    uh: Floats,
    v: Floats,
    affine_uh: Floats,
    affine_v: Floats,
    a: Floats,
    b: Floats,
    row_sums: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Measure the affine step, which changes z by ``z t`` and f by ``-f (1 + t)``.

    The results are the sums of ``f z t`` and of ``f z t^2``. `row_sums` and `work` get the sums, by
    source and by target, of the corrector's two terms: ``weight / z`` and ``f t (1 + t)``. The
    limits in `work` are the largest and the least t of each column.
    """
    linear = square = 0.0
    centring = work[_CENTRING]
    second_order = work[_SECOND_ORDER]
    most = work[_PRIMAL_LIMIT]
    least = work[_DUAL_LIMIT]
    t = work[_AFFINE_CHANGE]
    inverse = work[_INVERSE_SLACK]
    for j in range(len(y)):
        centring[j] = second_order[j] = most[j] = least[j] = 0.0

    # Each inner loop does one thing, so that it vectorises.
    for i in range(len(x)):
        for j in range(len(y)):
            inverse[j] = 1 / (cost[i, j] - _dual_term(uh, v, i, j, y[j] - x[i]))
        for j in range(len(y)):
            fall = _dual_term(affine_uh, affine_v, i, j, y[j] - x[i])
            t[j] = -fall * inverse[j]
            linear -= flow[i, j] * fall
            square -= flow[i, j] * fall * t[j]
        for j in range(len(y)):
            # Both loads come before the stores, which the compiler cannot know to be apart.
            change = t[j]
            lowest = min(least[j], change)
            most[j] = max(most[j], change)
            least[j] = lowest

        mass = drift = 0.0
        for j in range(len(y)):
            term = min(a[i], b[j]) * inverse[j]
            centring[j] += term
            mass += term
            drift += term * (y[j] - x[i])
        row_sums[_CENTRING, i, 0] = mass
        row_sums[_CENTRING, i, 1] = drift

        mass = drift = 0.0
        for j in range(len(y)):
            term = flow[i, j] * t[j] * (1 + t[j])
            second_order[j] += term
            mass += term
            drift += term * (y[j] - x[i])
        row_sums[_SECOND_ORDER, i, 0] = mass
        row_sums[_SECOND_ORDER, i, 1] = drift
    return linear, square


@reduction
def _correct(
    cost: Floats,
    flow: Floats,
    x: Floats,
    y: Floats,
    uh: Floats,
    v: Floats,
    affine_uh: Floats,
    affine_v: Floats,
    step_uh: Floats,
    step_v: Floats,
    a: Floats,
    b: Floats,
    mu: float,
    flow_step: Floats,
    work: Floats,
) -> None:
    """Write the step in f that goes with the corrected step in the dual.

    t and s are the relative changes of z in the affine step and in the corrected one. The limits
    in `work` are each column's least relative change of f and of z.
    """
    primal_limit = work[_PRIMAL_LIMIT]
    dual_limit = work[_DUAL_LIMIT]
    t = work[_AFFINE_CHANGE]
    inverse = work[_INVERSE_SLACK]
    s = work[_FINAL_CHANGE]
    for j in range(len(y)):
        primal_limit[j] = dual_limit[j] = 0.0
    for i in range(len(x)):
        for j in range(len(y)):
            inverse[j] = 1 / (cost[i, j] - _dual_term(uh, v, i, j, y[j] - x[i]))
        for j in range(len(y)):
            t[j] = -_dual_term(affine_uh, affine_v, i, j, y[j] - x[i]) * inverse[j]
        for j in range(len(y)):
            s[j] = -_dual_term(step_uh, step_v, i, j, y[j] - x[i]) * inverse[j]
        for j in range(len(y)):
            centring = mu * min(a[i], b[j]) * inverse[j]
            flow_step[i, j] = centring + flow[i, j] * (t[j] * (1 + t[j]) - 1 - s[j])
        for j in range(len(y)):
            least_primal = min(primal_limit[j], flow_step[i, j] / flow[i, j])
            least_dual = min(dual_limit[j], s[j])
            primal_limit[j] = least_primal
            dual_limit[j] = least_dual


@reduction
def _advance(flow: Floats, flow_step: Floats, length: float) -> None:
    for i in range(len(flow)):
        for j in range(flow.shape[1]):
            flow[i, j] += length * flow_step[i, j]
