"""Delta and gamma of the worth of going on from today, C(m(x), x), for the spot x and memory m.

A chain gives the derivatives of C in x, along the directions in which its first step moves. They
are the Greeks unless the memory follows the spot, or that step hardly moves in some direction. In
those cases C is taken at nearby spots, and differenced.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._models.access import model_shape, volatility_at
from sparsemc._pricing.budget import Budget, TooLarge
from sparsemc._pricing.differences import Estimate, NoisyFunction, differentiate, taylor_terms
from sparsemc._pricing.discretisations.diffusion_hierarchy import DiffusionHierarchy
from sparsemc._pricing.discretisations.hierarchy import NARROW_STEP, GridHierarchy
from sparsemc._pricing.refine import Refinement
from sparsemc._pricing.today import Today, spot_scales

# These are empirical. They affect the work and the size of the error figures, not their truth.
_STEPS_PER_DEVIATION = 16  # of the first step of the chain, for the first step of the differences
_STEP_RANGE = (1e-3, 0.02)  # of the spot
_GOOD_ENOUGH = 1e-3  # the relative error of a chain's own Greeks that is not worth improving
_NUDGE = 1e-9  # of the first step's deviation; sigma is compared across this
_SOON = 1e-3  # the share of the time to the first date at which that is done
_LEAST_JUMP = 1e-5  # the relative change of sigma over that nudge which counts as a jump
_PASSES_PER_LINE = 6  # the fewest that `differentiate` takes


def later_greeks(refinement: Refinement, level: int, own: Estimate, today: Today) -> Estimate:
    """The jets of C(m(x), x). `own` holds the chain's, which are for a memory that stays."""
    hierarchy = refinement.hierarchy
    if _is_blurred(hierarchy, own):
        repriced = _differenced(_at_moved_spots(refinement, level, own, today), hierarchy, own)
        jets = repriced if today.memory_follows_spot else _better(own, repriced)
    elif today.memory_follows_spot:
        jets = _differenced(_at_moved_memories(refinement, level, own, today), hierarchy, own)
    else:
        jets = own
    d = len(hierarchy.spot)
    existing = (1, 1 + d, 1 + d + d * d)[_derivatives(hierarchy)]
    if existing == jets.numbers.shape[1] and np.isfinite(jets.errors).all():
        return jets
    unknown = ~np.isfinite(jets.errors)
    unknown[:, existing:] = True
    unknown[:, 0] = False
    return Estimate(*(np.where(unknown, np.nan, part) for part in jets))


def _derivatives(hierarchy: GridHierarchy) -> int:
    """How many of delta and gamma the model allows. Where sigma jumps, so does gamma."""
    if hierarchy.exact or not isinstance(hierarchy, DiffusionHierarchy):
        return hierarchy.derivatives
    sides = hierarchy.spot + _NUDGE * np.outer([-1, 1], np.diag(hierarchy.moves))
    states = sides.reshape(2, *model_shape(hierarchy.model))
    below, above = volatility_at(hierarchy.model, _SOON * hierarchy.times[0], states)
    return 1 if np.abs(above - below).max() > _LEAST_JUMP * np.abs(above).max() else 2


def _is_blurred(hierarchy: GridHierarchy, own: Estimate) -> bool:
    """Whether the first step is so narrow, in some direction, that the chain's Greeks are poor."""
    if not (hierarchy.degenerate or hierarchy.narrowest_step < NARROW_STEP):
        return False
    d = len(hierarchy.spot)
    deltas = np.abs(own.numbers[:, 1 : 1 + d]) / spot_scales(hierarchy.spot)
    sizes = np.abs(own.numbers[:, 1 + d :]).max(axis=1) + deltas.max(axis=1)
    return not (own.errors[:, 1 + d :].max(axis=1) <= _GOOD_ENOUGH * sizes).all()


def _differenced(worth: NoisyFunction, hierarchy: GridHierarchy, own: Estimate) -> Estimate:
    """The value in `own`, with Greeks by differences; they are NaN if that is too much work."""
    least, most = np.outer(_STEP_RANGE, spot_scales(hierarchy.spot))
    steps = (np.linalg.norm(hierarchy.moves, axis=1) / _STEPS_PER_DEVIATION).clip(least, most)
    try:
        jets = differentiate(worth, hierarchy.spot, steps)
    except TooLarge:
        jets = Estimate(np.full_like(own.numbers, np.nan), np.full_like(own.errors, np.nan))
    jets.numbers[:, 0] = own.numbers[:, 0]
    jets.errors[:, 0] = own.errors[:, 0]
    return jets


def _better(own: Estimate, repriced: Estimate) -> Estimate:
    """Differences can step over a narrow feature, so they must agree with the chain to be used."""
    agrees = np.abs(own.numbers - repriced.numbers) <= own.errors + repriced.errors
    use = agrees & (repriced.errors < own.errors)
    numbers = np.where(use, repriced.numbers, own.numbers)
    return Estimate(numbers, np.where(use, repriced.errors, own.errors))


def _at_moved_spots(
    refinement: Refinement, level: int, own: Estimate, today: Today
) -> NoisyFunction:
    """Each spot has a chain of its own, on a level that is coarse enough to be affordable."""
    d = len(refinement.hierarchy.spot)
    coarser = refinement.affordable_level(level, passes=_PASSES_PER_LINE * d * (d + 1) // 2)
    loss = np.abs(refinement.estimates[coarser] - own.numbers)[:, 0]
    budget = Budget()

    def worth(spots: Floats) -> Estimate:
        values = []
        for spot in spots:
            memory = today.smooth_memory(spot[None])
            moved = Refinement(refinement.batch, memory, refinement.hierarchy.moved(spot), budget)
            values.append(moved.estimate_at(coarser)[:, 0])
        return Estimate(np.array(values), np.tile(own.errors[:, 0] + 2 * loss, (len(spots), 1)))

    return worth


def _at_moved_memories(
    refinement: Refinement, level: int, own: Estimate, today: Today
) -> NoisyFunction:
    """One pass from the true spot serves all the memories, and Taylor's formula moves the spot.

    That changes the function only at third order, so it keeps its delta and its gamma.
    """
    hierarchy = refinement.hierarchy
    budget = Budget()

    def worth(spots: Floats) -> Estimate:
        together = Refinement(refinement.batch, today.smooth_memory(spots), hierarchy, budget)
        jets = together.estimate_at(level).reshape(len(spots), *own.numbers.shape)
        terms = taylor_terms(spots - hierarchy.spot)
        return Estimate(np.einsum("kcj,kj->kc", jets, terms), np.abs(terms) @ own.errors.T)

    return worth
