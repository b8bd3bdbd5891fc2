"""Mehrotra's predictor-corrector method on the program of `elastic`.

In standard form that is: minimise ``c . z`` subject to ``A z = b`` and ``z >= 0``. The dual
variables are `dual`, and their slacks are ``s = c - A' dual``. See `normal_equations` for A.

The step lengths and the centring rule are those of `_numerics.lp.interior`. The loop is its own,
because it needs no optimum: it stops as soon as an iterate is a martingale coupling, or gives a
function that separates.
"""

import logging
import math

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._numerics.lp.interior import centring_parameter, step_length
from sparsemc._order.measures.elastic import ElasticProgram
from sparsemc._order.measures.normal_equations import ElasticSystem

log = logging.getLogger(__name__)

# All these constants are empirical. After changing one, run benchmarks/order.py and
# tests/order/test_order_spatial.py, which has pairs on the boundary of the order.
_MAX_STEPS = 150
# The dual slacks of each attempt's start. Small ones make the drifts dear from the first step,
# which is quickest.
_STARTING_SLACKS = (0.05, 3.0)
_NEAR_ENOUGH = 10  # times the tolerance: a plan that is not worth a second attempt
_MIN_STEP_SHARE = 0.95  # of the way to the boundary; it rises as the gap closes
_MAX_STEP_SHARE = 0.9999
_SMALL_GAP = 1e-6
_PROGRESS = 0.7  # a step makes progress if it brings the error below this share of what it was
_PATIENCE = 4  # steps that may pass without progress, once the gap is small

_MAX_POLISH_STEPS = 25
_DRIFT_WEIGHT = 1e-18  # while polishing: so small that the drifts stay at 0
_MAX_DECREASE = 0.9  # the share of an entry that one step of polishing may remove


def solve_elastic(program: ElasticProgram) -> None:
    """Offer the program ever better solutions, until it is settled or progress ends."""
    system = ElasticSystem(program)
    with np.errstate(all="ignore"):  # a step that breaks down is noticed, and ends the attempt
        for slack in _STARTING_SLACKS:
            _follow_central_path(program, system, slack)
            if program.plan.size and not (program.settled or program.refuted):
                _polish(program, system)
            if program.refuted or program.error <= _NEAR_ENOUGH * program.tolerance:
                break


def _follow_central_path(program: ElasticProgram, system: ElasticSystem, slack: float) -> None:
    z, dual, s = starting_point(program, system, slack)
    error_at_last_progress = math.inf
    idle = 0
    for step in range(1, _MAX_STEPS + 1):
        if not system.factor(z / s):
            break
        gap = float(z @ s)
        _predictor_corrector(system, z, dual, s)
        if not (np.isfinite(dual).all() and math.isfinite(z @ s)):
            break
        plan, _ = system.split_primal(z)
        by_source, prices = system.split_dual(dual)
        program.offer_plan(plan)
        program.offer_dual(by_source[:, 1:], prices)
        log.debug(
            "step %d: gap %.2g, error %.2g, margin %.2g", step, gap, program.error, program.margin
        )
        if program.settled:
            break
        # While the gap is open, the method is at work even if the plan does not improve.
        gap_is_closed = gap < min(program.error, _SMALL_GAP)
        if gap_is_closed and program.error > _PROGRESS * error_at_last_progress:
            idle += 1
        else:
            idle = 0
            error_at_last_progress = program.error
        if idle == _PATIENCE:
            break


def starting_point(
    program: ElasticProgram, system: ElasticSystem, slack: float
) -> tuple[Floats, Floats, Floats]:
    """A centred ``(z, dual, s)`` with feasible duals, in which light atoms have light entries."""
    n, d = program.x.shape
    m = len(program.y)
    levels = -slack / (n * program.p)
    prices = -slack / (m * program.q)
    by_source = np.column_stack([levels, np.zeros((n, d))])
    dual = np.concatenate([by_source.ravel(), prices])
    s = system.cost - system.multiply_transposed(dual)
    z = 2 * slack / (n * m * s)
    return z, dual, s


def _predictor_corrector(system: ElasticSystem, z: Floats, dual: Floats, s: Floats) -> None:
    """Take one step, in place. The system must have been factorised at this point."""
    gap = np.float64(z @ s)  # NumPy's scalars overflow quietly, where Python's would raise
    primal_residual = system.rhs - system.multiply(z)
    dual_residual = system.cost - system.multiply_transposed(dual) - s

    dz, _, ds = system.newton_direction(-z, primal_residual, dual_residual)
    primal_length = step_length(z, dz)
    dual_length = step_length(s, ds)
    # The product of the two moved points is expanded, which saves two arrays of their size.
    predicted_gap = gap + primal_length * float(dz @ s)
    predicted_gap += dual_length * float(z @ ds + primal_length * (dz @ ds))
    mu = centring_parameter(predicted_gap, gap) * gap / len(z)

    # After a short predictor the second-order term is mostly noise, so it is damped.
    dz *= min(1.0, 2 * primal_length, 2 * dual_length)
    target = (mu - dz * ds) / s - z
    dz, d_dual, ds = system.newton_direction(target, primal_residual, dual_residual)
    share = min(max(_MIN_STEP_SHARE, 1 - float(gap)), _MAX_STEP_SHARE)
    dual_length = step_length(s, ds, share)
    z += step_length(z, dz, share) * dz
    s += dual_length * ds
    dual += dual_length * d_dual


def _polish(program: ElasticProgram, system: ElasticSystem) -> None:
    """Correct the best plan by Newton's method, changing each entry in proportion to its size.

    On the boundary of the order, the weights of the interior point method span the square of the
    range of the entries, and rounding stops it near 1e-8. These weights span only the range.
    """
    zeros = np.zeros(len(system.cost))
    z = np.zeros(len(system.cost))
    plan, _ = system.split_primal(z)  # a view, so z changes with it
    plan[:] = program.plan
    for step in range(1, _MAX_POLISH_STEPS + 1):
        weights = z.copy()
        weights[plan.size :] = _DRIFT_WEIGHT
        if not system.factor(weights):
            break
        dz, _, _ = system.newton_direction(zeros, system.rhs - system.multiply(z), zeros)
        change, _ = system.split_primal(dz)
        plan += np.maximum(change, -_MAX_DECREASE * plan)
        program.offer_plan(plan)
        log.debug("polish %d: error %.2g", step, program.error)
        if program.settled:
            break
