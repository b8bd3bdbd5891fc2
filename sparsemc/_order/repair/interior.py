"""Mehrotra's predictor-corrector method on the quadratic program of `projection`.

With a plan pi and a free variable r_i for each source, the program is

    minimise    sum_i |r_i|^2 / p_i    subject to    r_i + sum_j pi_ij (y_j - x_i) = 0

over the couplings pi of p and q. Its constraints are those of the elastic program, with r as the
positive part of the drifts. So the same normal equations serve, in which the weight of r_i is the
inverse ``p_i / 2`` of its Hessian.
"""

import logging
import math

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._numerics.lp.interior import centring_parameter, step_length
from sparsemc._order.measures.elastic import ElasticProgram
from sparsemc._order.measures.interior import starting_point
from sparsemc._order.measures.normal_equations import ElasticSystem

log = logging.getLogger(__name__)

# These constants are empirical. After changing one, run benchmarks/order_bounds.py and
# tests/order/test_order_repair.py.
_MAX_STEPS = 250
_STARTING_SLACK = 1.0
_STEP_SHARE = 0.9  # of the way to the boundary
_TOLERANCE = 1e-12  # on the duality gap plus the residuals, for points of order 1
_SMALL_ERROR = 1e-8  # below this, rounding may end the progress
_PATIENCE = 3  # steps that may then pass without any


def solve_projection(x: Floats, p: Floats, y: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The best plan that was found, and its dual prices of the targets. The caller checks them."""
    program = ElasticProgram(x, p, y, q, _TOLERANCE)
    system = ElasticSystem(program)
    z, dual, s = starting_point(program, system, _STARTING_SLACK)
    plan, drifts = system.split_primal(z)  # views, which change with z
    drifts[:] = 0
    s = s[: plan.size]
    _, prices = system.split_dual(dual)
    best = plan.copy(), -prices
    least_error = math.inf
    idle = 0
    with np.errstate(all="ignore"):  # a step that breaks down is noticed, and ends the search
        for step in range(1, _MAX_STEPS + 1):
            if not _predictor_corrector(system, p, z, dual, s):
                break
            error = float(plan.ravel() @ s + np.abs(system.rhs - system.multiply(z)).sum())
            log.debug("step %d: error %.2g", step, error)
            if error < least_error:
                best = plan.copy(), -prices
                least_error = error
                idle = 0
            elif least_error < _SMALL_ERROR:
                idle += 1
            if not error > _TOLERANCE or idle == _PATIENCE:
                break
    return best


def _predictor_corrector(
    system: ElasticSystem, p: Floats, z: Floats, dual: Floats, s: Floats
) -> bool:
    """Take one step in place, if the equations can be factorised. Only the plan has slacks `s`."""
    size = len(s)
    plan = z[:size]
    weights = np.zeros(len(z))
    weights[:size] = plan / s
    system.split_primal(weights)[1][0] = p[:, None] / 2
    if not system.factor(weights):
        return False

    primal_residual = system.rhs - system.multiply(z)
    dual_residual = -system.multiply_transposed(dual)
    dual_residual[:size] -= s
    gradient = 2 * system.split_primal(z)[1][0] / p[:, None]
    system.split_primal(dual_residual)[1][0] += gradient

    target = np.zeros(len(z))
    target[:size] = -plan
    dz, _, ds = system.newton_direction(target, primal_residual, dual_residual)
    gap = np.float64(plan @ s)
    predicted_plan = plan + step_length(plan, dz[:size]) * dz[:size]
    predicted_slacks = s + step_length(s, ds[:size]) * ds[:size]
    mu = centring_parameter(float(predicted_plan @ predicted_slacks), gap) * gap / size

    target[:size] += (mu - dz[:size] * ds[:size]) / s
    dz, d_dual, ds = system.newton_direction(target, primal_residual, dual_residual)
    # Steps of different lengths leave a residual in the gradient, which the next step takes up.
    # That needs about half as many steps as one length does.
    dual_length = step_length(s, ds[:size], _STEP_SHARE)
    z += step_length(plan, dz[:size], _STEP_SHARE) * dz
    dual += dual_length * d_dual
    s += dual_length * ds[:size]
    return True
