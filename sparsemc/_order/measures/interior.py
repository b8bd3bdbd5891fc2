"""Mehrotra's interior point method on the elastic program.

No vertex is needed, nor an optimum: it stops as soon as an iterate is a martingale coupling, or
gives a function that separates.
"""

import logging
import math

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._order.measures.elastic import Elastic
from sparsemc._order.measures.normal_equations import NormalEquations

log = logging.getLogger(__name__)

_MOST_STEPS = 150
_RIGID = 1e-18  # the weight of the drifts while polishing
_MOST_POLISHES = 25
_PATIENCE = 4
_SMALL_GAP = 1e-6
# Dual slacks at the start. Small ones make the drifts dear from the first step, which is quickest.
_STARTS = (0.05, 3.0)
_NEAR_ENOUGH = 10  # times the tolerance: a plan that is not worth a second attempt


def interior_point(problem: Elastic) -> None:
    """Offer the problem ever better solutions, until it is settled or progress ends."""
    space = NormalEquations(problem)
    with np.errstate(all="ignore"):  # a step that breaks down is noticed, and ends the attempt
        for start in _STARTS:
            _follow_path(problem, space, start)
            if problem.plan.size and not (problem.settled or problem.refuted):
                _polish(problem, space)
            if problem.refuted or problem.error <= _NEAR_ENOUGH * problem.tolerance:
                break


def _follow_path(problem: Elastic, space: NormalEquations, start: float) -> None:
    (n, d), m = problem.x.shape, len(problem.y)
    # A centred start with feasible duals, in which light atoms have light entries.
    u, v = -start / (n * problem.p), -start / (m * problem.q)
    dual = np.concatenate([np.column_stack([u, np.zeros((n, d))]).ravel(), v])
    s = space.cost - space.transposed(dual)
    z = 2 * start / (n * m * s)
    best, idle = math.inf, 0
    for step in range(1, _MOST_STEPS + 1):
        if not space.factor(z / s):
            break
        gap = z @ s
        missed, drifted = space.wanted - space.times(z), space.cost - space.transposed(dual) - s
        dz, _, ds = space.direction(-z, missed, drifted)
        primal_step, dual_step = _reach(z, dz), _reach(s, ds)
        hoped = gap + primal_step * (dz @ s) + dual_step * (z @ ds + primal_step * (dz @ ds))
        target = max(hoped / gap, 0.0) ** 3 * gap / len(z)
        # After a short predictor the second-order term is mostly noise, so it is damped.
        dz *= min(1.0, 2 * primal_step, 2 * dual_step)
        dz, dy, ds = space.direction((target - dz * ds) / s - z, missed, drifted)
        share = min(max(0.95, 1 - gap), 0.9999)
        z += _reach(z, dz, share) * dz
        dual_step = _reach(s, ds, share)
        s += dual_step * ds
        dual += dual_step * dy
        if not (np.isfinite(dual).all() and math.isfinite(z @ s)):
            break
        problem.offer_plan(z[: n * m].reshape(n, m))
        problem.offer_dual(dual[:-m].reshape(n, 1 + d)[:, 1:], dual[-m:])
        log.debug(
            "step %d: gap %.2g, error %.2g, margin %.2g", step, gap, problem.error, problem.margin
        )
        if problem.settled:
            return
        # While the gap is open, the method is at work even if the plan does not improve.
        stuck = gap < min(problem.error, _SMALL_GAP) and problem.error > 0.7 * best
        idle, best = (idle + 1, best) if stuck else (0, problem.error)
        if idle == _PATIENCE:
            break


def _polish(problem: Elastic, space: NormalEquations) -> None:
    """Newton's method for a coupling alone, with each entry changed in proportion to its size.

    On the boundary of the order, the weights of the interior point method span the square of the
    range of the entries, and rounding stops it near 1e-8. These weights span only the range.
    """
    z = np.zeros(len(space.cost))
    plan, none = z[: problem.plan.size], np.zeros(len(z))
    plan[:] = problem.plan.ravel()
    for step in range(1, _MOST_POLISHES + 1):
        theta = z.copy()
        theta[len(plan) :] = _RIGID
        if not space.factor(theta):
            break
        dz = space.direction(none, space.wanted - space.times(z), none)[0][: len(plan)]
        plan += np.maximum(dz, -0.9 * plan)
        problem.offer_plan(plan.reshape(problem.plan.shape))
        log.debug("polish %d: error %.2g", step, problem.error)
        if problem.settled:
            break


def _reach(point: Floats, direction: Floats, share: float = 1.0) -> float:
    """The longest step up to 1 that goes at most this share of the way to the boundary."""
    return share / max(-float((direction / point).min()), share)
