"""The primal certificate's model: the search's policy, corrected to have the exact marginals.

The dates are taken in turn, so each step starts from the exact law of its states.

1. Newton's method changes this step's positions alone, until the next marginal is nearly met.
2. Each node keeps as large a share of that policy as leaves the rest in convex order: no atom is
   overfilled, and no option's time value is overspent. That is a small linear program.
3. The rest moves by a martingale coupling of what remains of the two marginals.
"""

import contextlib
import logging
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.highs import Program
from sparsemc._order.measures.shadows import shadow_coupling
from sparsemc._transport.many_dates.cells import transition_rows
from sparsemc._transport.many_dates.entropic import (
    NEGLIGIBLE_MASS,
    EntropicDual,
    SoftStep,
    law_owners,
    log_reference,
    node_coupling,
)
from sparsemc._transport.many_dates.lattice import LatticeStep
from sparsemc._transport.many_dates.search import Stage

log = logging.getLogger(__name__)

# A state with less than this share of its atom's mass is dropped. Ten thousand such states are
# still below the rounding of that mass.
_DUST = 1e-20
_MAX_DEFECT = 1e-12  # in mass, or in drift over the size of the prices

# These are empirical, and affect only the gap.
_FIT_TOLERANCE = 1e-5
_FIT_ITERATIONS = 25
_GOOD_SHARE = 0.9998  # if every node can keep this, the linear program is skipped
_LONG_JUMP = 1e-5  # the ratio of the masses of the two atoms
_MAX_LOAD = 1e6  # a node that overfills an atom by this factor keeps nothing
_MARGINS = (1e-6, 1e-3, 1.0)  # tried in turn: the share that each node gives up besides


class ModelStep(NamedTuple):
    """The move into one date. The first starts from one root."""

    masses: Floats  # of the states before it
    laws: Sparse  # (states, N); empty for a state with no mass
    moves: Sparse  # the same, with a column for each entry of a table
    mispricing: Floats  # the error in each atom's mass
    drift: float  # the mean absolute drift


def fit_model(found: Stage, pilot: list[Sparse], deadline: Deadline) -> list[ModelStep]:
    """A martingale on the search's lattice. `pilot` has any martingale coupling for each step."""
    lattice = found.lattice
    first_law = csr_array(lattice[0].masses[None])
    model = [ModelStep(np.ones(1), first_law, first_law, np.zeros(len(lattice[0].y)), 0.0)]
    for k, scores in enumerate(found.solution.backward.scores):
        before = lattice[k]
        into = lattice[k + 1]
        masses = (model[k].masses @ model[k].moves) @ before.spread
        masses[masses < _DUST * before.masses[before.node]] = 0

        step = SoftStep(before, into, scores - log_reference(into.masses))
        fitted = EntropicDual([step], masses).minimise(
            [np.zeros(len(into.y))], _FIT_TOLERANCE, _FIT_ITERATIONS, deadline, relative=True
        )
        laws = _without_long_jumps(step, fitted.policies[0].laws)
        model.append(_exact_step(step, masses, laws, pilot[k + 1]))
    return model


def _without_long_jumps(step: SoftStep, laws: Sparse) -> Sparse:
    """Drop the moves from an atom to a far lighter one, and restore each law's mean.

    Light atoms are the last to be fitted. If one is overfilled, every node that feeds it gives up
    a share of its policy, so the heavy nodes must not be among them.
    """
    count = laws.shape[0]
    owners = law_owners(laws)
    sources = step.before.masses[step.before.node]
    is_long = step.into.masses[laws.indices] < _LONG_JUMP * sources[owners]
    chances = np.where(is_long, 0, laws.data)

    moves = step.into.y[laws.indices] - step.x[owners]
    rise = np.bincount(owners, chances * np.maximum(moves, 0), count)[owners]
    fall = np.bincount(owners, chances * np.maximum(-moves, 0), count)[owners]
    own_side = np.where(moves > 0, rise, fall)
    is_changed = np.bincount(owners, is_long, count)[owners] > 0
    shrinks = is_changed & (moves != 0) & (own_side > 0)
    chances[shrinks] *= np.minimum(rise, fall)[shrinks] / own_side[shrinks]
    return transition_rows(csr_array((chances, laws.indices, laws.indptr), laws.shape))


def _exact_step(step: SoftStep, masses: Floats, laws: Sparse, pilot: Sparse) -> ModelStep:
    before = step.before
    into = step.into
    coupling = node_coupling(before, masses, laws).toarray()
    shares = _kept_shares(before, into, coupling)
    log.debug("the model keeps %.6f of the policy", shares @ coupling.sum(axis=1))
    price_size = np.abs(into.y) @ into.masses
    for margin in _MARGINS:
        kept = (1 - margin) * shares[before.node] * (laws.sum(axis=1) > 0)
        rest = transition_rows(pilot)
        if margin < 1:
            sources = np.bincount(before.node, masses * (1 - kept), len(before.y)).astype(float)
            rest = _remainder(before.y, sources, into.y, into.masses - (masses * kept) @ laws)
        mixed = diags_array(kept) @ laws + diags_array(1 - kept) @ rest[before.node]
        result = _audited(step, masses, (diags_array((masses > 0) * 1.0) @ mixed).tocsr())
        exact = np.abs(result.mispricing).max() <= _MAX_DEFECT
        if exact and result.drift <= _MAX_DEFECT * price_size:
            break
        log.debug("a margin of %g leaves a defect", margin)
    return result


def _remainder(x: Floats, sources: Floats, y: Floats, targets: Floats) -> Sparse:
    """The laws of a martingale coupling of two measures that have the same, small, total mass."""
    total = sources.sum()
    rows = np.arange(len(x))
    columns = np.arange(len(y))
    supply = np.maximum(targets, 0) / total  # the caller audits the result
    return transition_rows(shadow_coupling(x, sources / total, rows, y.copy(), supply, columns))


def _audited(step: SoftStep, masses: Floats, laws: Sparse) -> ModelStep:
    laws.eliminate_zeros()
    y = step.into.y
    owners = law_owners(laws)
    drifts = np.bincount(owners, laws.data * (y[laws.indices] - step.x[owners]), len(masses))
    columns = step.before.knot[owners] * len(y) + laws.indices
    moves = csr_array((laws.data, columns, laws.indptr), (len(masses), step.reward.size))
    mispricing = masses @ laws - step.into.masses
    return ModelStep(masses, laws, moves, mispricing, float(masses @ np.abs(drifts)))


def _kept_shares(before: LatticeStep, into: LatticeStep, coupling: Floats) -> Floats:
    """The share of each row of a nearly right coupling that can be kept."""
    loads = _loads(before, into, coupling)
    shares = (loads.max(axis=0) < _MAX_LOAD) * 1.0
    if (loads @ shares).max() * _GOOD_SHARE > 1:
        limits, nodes = loads.shape
        matrix = hstack([csr_array(loads * shares), eye_array(limits)], format="csc")
        cost = np.append(
            -np.sqrt(before.masses * before.masses.max()) - before.masses, [0] * limits
        )
        upper = np.append(shares, np.full(limits, np.inf))
        with contextlib.suppress(NumericalError):
            solution, _ = Program(cost, matrix, np.ones(limits), upper).solve(refine=False)
            shares = solution[:nodes]
    return np.asarray(shares / max((loads @ shares).max(), 1))


def _loads(before: LatticeStep, into: LatticeStep, coupling: Floats) -> Floats:
    """The share of each atom, and of each option's time value, that each row uses up.

    Between two atoms of the later law, the time value that remains is concave in the strike. So it
    is enough to take those atoms as strikes. Options out of the money are used, for their digits.
    """
    x = before.y
    y = into.y
    calls = np.maximum(y - y[:, None], 0)
    puts = calls.T
    spent = np.where(y[:, None] >= x, calls @ coupling.T, puts @ coupling.T)

    mean = y @ into.masses
    side = np.where(y >= mean, 1.0, -1.0)[:, None]
    later = np.maximum(side * (y - y[:, None]), 0) @ into.masses
    earlier = np.maximum(side * (x - y[:, None]), 0) @ before.masses
    rounding = NEGLIGIBLE_MASS * (np.abs(y) @ into.masses or 1)
    time_values = np.maximum(later - earlier, 0) + rounding
    atoms = into.masses + NEGLIGIBLE_MASS
    return np.vstack([coupling.T / atoms[:, None], spent / time_values[:, None]])
