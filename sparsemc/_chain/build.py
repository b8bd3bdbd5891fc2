"""From a model to a chain: one loop, whatever the noise."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain, checked_grids
from sparsemc._chain.grids import next_grid
from sparsemc._chain.transitions import Target
from sparsemc._laws.measure import Measure
from sparsemc._models.arch import ARCH
from sparsemc._noise.convert import as_noise
from sparsemc._noise.gaussian import TruncatedGaussian, default_radius

log = logging.getLogger(__name__)


def default_size(d: int) -> int:
    return 400 if d == 1 else 2500


def build_chain(
    model: ARCH,
    size: int | None = None,
    *,
    noise: Any = None,
    scheme: str = "dual",
    grids: Sequence[ArrayLike] | None = None,
) -> Chain:
    """Discretise a model into a finite chain that is still a martingale.

    Each step adds the noise and then splits the result over the Delaunay mesh of the next grid.

    Parameters
    ----------
    model : ARCH
        For a diffusion, pass ``diffusion.euler(horizon, steps)``.
    size : int, optional
        The most points a step: 400 by default on a line, and 2,500 otherwise.
    noise : optional
        By default a `TruncatedGaussian`, whose radius shows in the chain's ``repr``.
    scheme : {"dual"}
    grids : sequence of array_like, optional
        Your own grids for X, in place of `size`: one for each step, with or without the start's.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 1000)
    >>> round(chain.price(sm.payoffs.call(100)), 3)
    7.978
    """
    if not isinstance(model, ARCH):
        raise InputError(
            f"model must be an ARCH, not {model!r:.80}; "
            "for a diffusion, pass diffusion.euler(horizon, steps)"
        )
    checks.choice(scheme, "scheme", ("dual",))
    start = model.x0 if isinstance(model.x0, Measure) else Measure([model.x0])
    d = start.dimension
    given = None if grids is None else _given_grids(grids, size, model)
    size = default_size(d) if size is None else checks.integer(size, "size")
    if given and len(given) > model.steps:
        start = _split_start(start, given.pop(0))
    states, transitions, noises, weights = [start.points], [], [], start.weights
    for k in range(model.steps):
        sources, theta = as_columns(states[k]), model._coefficients(k, states[k])
        size = len(given[k]) if given else size
        if noise is None:
            noise = TruncatedGaussian(default_radius(model.steps, size, d, theta.shape[2]))
        noises.append(as_noise(noise))
        try:
            grid = given[k] if given else next_grid(sources, weights, theta, noises[k], size)
            transitions.append(Target(as_columns(grid)).rows(sources, theta, noises[k]))
        except InputError as error:
            raise InputError(f"from step {k} to {k + 1}: {error}") from None
        states.append(grid.reshape(-1, *model._shape))
        weights = weights @ transitions[k]
        log.debug("step %d: %d points, %d non-zeros", k + 1, len(grid), transitions[k].nnz)
    chain = Chain.__new__(Chain)
    chain._fill(states, transitions, start.weights, model.times, model._rates)
    chain._noises = noises
    return chain


def _given_grids(grids: Any, size: int | None, model: ARCH) -> list[Floats]:
    if size is not None:
        raise InputError("give size or grids, not both")
    given = checked_grids(grids)
    if len(given) not in (model.steps, model.steps + 1):
        raise InputError(
            f"a model of {model.steps} steps needs {model.steps} grids, or {model.steps + 1} with "
            f"that of the start; there are {len(given)}"
        )
    if given[0].shape[1:] != model._shape:
        wanted = f"(N, {model._shape[0]})" if model._shape else "(N,)"
        raise InputError(f"this model needs grids of shape {wanted}, not {given[0].shape}")
    return given


def _split_start(start: Measure, grid: Floats) -> Measure:
    if np.array_equal(start.points, grid):
        return start
    points = as_columns(start.points)
    try:
        split = Target(as_columns(grid)).rows(
            points, np.zeros((*points.shape, 1)), TruncatedGaussian(1)
        )
    except InputError as error:
        raise InputError(f"grids[0] cannot carry the start: {error}") from None
    weights = start.weights @ split
    return Measure(grid, weights / weights.sum())
