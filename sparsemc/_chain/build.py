"""From a model to a chain: one loop, whatever the noise and the scheme."""

import logging
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import AccuracyWarning, InputError
from sparsemc._base.executors import ExecutorLike, checked_executor, using
from sparsemc._base.progress import Task, progress
from sparsemc._chain.accuracy import accuracy_warning
from sparsemc._chain.chain import Chain
from sparsemc._chain.excess import VarianceLedger
from sparsemc._chain.grids.choose import GridRule, next_grid
from sparsemc._chain.grids.fixed import FixedGrid, occupation_law
from sparsemc._chain.grids.next_law import NextLaw
from sparsemc._chain.plan import ChainPlan, check_fits, checked_plan
from sparsemc._chain.rows.kernels import kernel_move, kernel_noise
from sparsemc._chain.rows.moves import LinearMove, Move
from sparsemc._chain.rows.transitions import Target
from sparsemc._chain.schemes.dual import dual_transition, fits_as_tree, optimised_grid, tree_step
from sparsemc._chain.schemes.matched import matched_transition, widened
from sparsemc._chain.schemes.primal import primal_step
from sparsemc._chain.step import Origin, Start, Step, Transition
from sparsemc._laws.convert import as_law, is_scipy_law
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.convert import NoiseLike
from sparsemc._laws.noise.finite import FiniteNoise
from sparsemc._laws.noise.gaussian import TruncatedGaussian, default_radius
from sparsemc._laws.quantize.dual import dual_quantize
from sparsemc._laws.quantize.voronoi import stationary
from sparsemc._models.access import forward_map, model_shape, theta_at
from sparsemc._models.discrete import ARCH, DiscreteModel, MartingaleKernel

log = logging.getLogger(__name__)

_MOST_SPATIAL_START = 300  # optimal grids in several dimensions are slow beyond this


def build_chain(
    model: ARCH | MartingaleKernel,
    size: int | Sequence[int] | None = None,
    *,
    noise: NoiseLike | Sequence[NoiseLike | None] | None = None,
    scheme: str = "dual",
    grids: Sequence[ArrayLike] | str | None = None,
    executor: ExecutorLike | None = None,
) -> Chain:
    """Discretise a model into a finite chain.

    Parameters
    ----------
    model : ARCH or MartingaleKernel
        For a diffusion, pass ``diffusion.euler(horizon, steps)``.
    size : int, or one a step, optional
        The most points a step: 400 by default on a line, and 2,500 otherwise. A random start is
        replaced by its Voronoi quantizer; to size that apart, put one more entry first.
    noise : a noise or a centred Measure, or one a step, optional
        By default a `TruncatedGaussian`, whose radius shows in the chain's ``repr``.
    scheme : {"dual", "matched", "primal", "tree"}
        "dual" adds the noise, then splits the result over the Delaunay mesh of the next grid.
        "matched" also rescales theta until each row has the model's covariance. "primal" moves
        each Voronoi cell to its mean, and alone is not a martingale. "tree" keeps every state
        that a finite noise reaches.
    grids : sequence of array_like, or {"fixed", "reachable", "optimal"}, optional
        By default each grid follows the law of its step, and the noise of the outermost rows is
        shrunk so that the hull stops growing; see `Chain.shrunk`. "fixed" uses one grid for all
        steps, and steps with equal theta share one matrix. "reachable" is the paper's
        construction, whose hull holds every point that the noise can reach. "optimal" minimises
        each step's dual distortion, at some cost in time. Or give your own grids for X, in place
        of `size`: one for each step, with or without the start's.
    executor : concurrent.futures.Executor or a Dask client, optional
        Builds the rows of each matrix, in place of this machine's threads. The chain is the same.

    Warns
    -----
    AccuracyWarning
        If `Chain.excess_variance` passes 5%, or the matched scheme misses much of the mass.

    Examples
    --------
    >>> chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 1000)
    >>> round(chain.price(sm.payoffs.call(100)), 3)
    7.978
    """
    chain = build_quietly(model, size, noise=noise, scheme=scheme, grids=grids, executor=executor)
    assert chain._origin is not None
    if (message := accuracy_warning(chain._origin)) is not None:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return chain


def build_quietly(
    model: ARCH | MartingaleKernel,
    size: int | Sequence[int] | None = None,
    *,
    noise: NoiseLike | Sequence[NoiseLike | None] | None = None,
    scheme: str = "dual",
    grids: Sequence[ArrayLike] | str | None = None,
    executor: ExecutorLike | None = None,
) -> Chain:
    """`build_chain` without its warning, for callers that judge the chain's accuracy themselves."""
    plan = checked_plan(model, size, noise, scheme, grids)
    with using(checked_executor(executor)), progress("building the chain", model.steps) as task:
        return _build(model, plan, task)


def _build(model: DiscreteModel, plan: ChainPlan, task: Task) -> Chain:
    start = _start(model, plan)
    states = [as_columns(start.law.points)]
    weights = start.law.weights
    first, _ = _move(model, plan, 0, states[0])
    check_fits(plan, first, _atom_counts(model, plan, first), NextLaw(first, weights).dimension)
    fixed = _fixed_grid(model, plan, start) if plan.rule == "fixed" else None
    variance = VarianceLedger(start, start_is_split=plan.grids[0] is not None)
    noise_loss = 0.0
    steps: list[Step] = []
    noises: list[Noise] = []
    for k in range(model.steps):
        move, noise = _move(model, plan, k, states[k])
        try:
            if fixed is None:
                step = _step(plan, k + 1, move, weights, _grid_rule(model, plan, k + 1))
            else:
                step = fixed.transition(move).step(weights)
        except InputError as error:
            raise InputError(f"from step {k} to {k + 1}: {error}") from None
        variance.add(move, weights)
        noise_loss = max(noise_loss, move.noise_loss)
        steps.append(step)
        noises.append(noise)
        states.append(step.grid)
        weights = weights @ step.matrix
        log.debug("step %d: %d points, %d non-zeros", k + 1, len(step.grid), step.matrix.nnz)
        task.advance()
    chain = Chain.__new__(Chain)
    shaped = {id(grid): grid.reshape(-1, *model_shape(model)) for grid in states}
    grids = [shaped[id(grid)] for grid in states]
    chain._fill(
        grids,
        [s.matrix for s in steps],
        start.law.weights,
        model.times,
        forward_map(model, model.times),
    )
    excess = variance.excess(states[-1], weights)
    chain._origin = Origin(model, plan.scheme, start, noises, steps, excess, noise_loss)
    return chain


def _move(model: DiscreteModel, plan: ChainPlan, k: int, sources: Floats) -> tuple[Move, Noise]:
    noise = plan.noises[k]
    if isinstance(model, MartingaleKernel) and noise is not None:
        return kernel_move(model, k, sources, noise), noise
    assert isinstance(model, ARCH)
    theta = theta_at(model, k, sources)
    if noise is None:
        noise = TruncatedGaussian(default_radius(model.steps, max(plan.sizes), *theta.shape[1:]))
    return LinearMove(sources, theta, noise), noise


def _atom_counts(model: DiscreteModel, plan: ChainPlan, first: Move) -> list[int | None]:
    def count(noise: FiniteNoise) -> int:
        if isinstance(first, LinearMove):
            return len(noise.measure(first.theta.shape[2]))
        assert isinstance(model, MartingaleKernel)
        return len(kernel_noise(model, noise)[1])

    return [count(noise) if isinstance(noise, FiniteNoise) else None for noise in plan.noises]


def _grid_rule(model: DiscreteModel, plan: ChainPlan, k: int) -> GridRule:
    """The rule for the grid at time k."""
    theta = None
    if isinstance(model, ARCH):
        # No step starts from the last grid, so the barriers of the last step serve there.
        theta = partial(theta_at, model, min(k, model.steps - 1))
    return GridRule(plan.sizes[k], plan.rule == "reachable", theta)


def _fixed_grid(model: DiscreteModel, plan: ChainPlan, start: Start) -> FixedGrid:
    move, weights = occupation_law(start.law, model.steps, lambda k, x: _move(model, plan, k, x)[0])
    grid = next_grid(move, weights, _grid_rule(model, plan, 1))
    return FixedGrid(grid, partial(_transition, plan.scheme, shrink=True))


def _step(plan: ChainPlan, k: int, move: Move, weights: Floats, rule: GridRule) -> Step:
    """The step that ends at time k."""
    grid = plan.grids[k]
    stays_exact = grid is None and plan.scheme != "matched" and fits_as_tree(move, rule.size)
    if plan.scheme == "tree" or stays_exact:
        return tree_step(move)
    if plan.scheme == "primal":
        return primal_step(move, weights, rule.size, grid)
    if grid is None:
        choose = optimised_grid if plan.rule == "optimal" else next_grid
        grid = choose(widened(move) if plan.scheme == "matched" else move, weights, rule)
    return _transition(plan.scheme, move, Target(grid), shrink=plan.shrink).step(weights)


def _transition(scheme: str, move: Move, target: Target, *, shrink: bool) -> Transition:
    transition = matched_transition if scheme == "matched" else dual_transition
    return transition(move, target, shrink=shrink)


def _start(model: DiscreteModel, plan: ChainPlan) -> Start:
    x0 = model.x0
    size = plan.sizes[0]
    grid = plan.grids[0]
    law = as_law(x0, "x0") if isinstance(x0, Measure) or is_scipy_law(x0) else Measure([x0])
    if isinstance(law, Measure):
        same = grid is not None and np.array_equal(as_columns(law.points), grid)
        if same or (grid is None and (len(law) <= size or not plan.limited)):
            return Start(law)
    if grid is None:
        if model_shape(model) and not isinstance(law, Measure):
            size = min(size, _MOST_SPATIAL_START)
        quantizer = stationary(law, size)
        return Start(quantizer, quantizer.distortion, quantizer.sampled)
    try:
        quantizer = dual_quantize(law if isinstance(law, Measure) else x0, grid=grid)
    except InputError as error:
        raise InputError(f"grids[0] cannot carry the start: {error}") from None
    if quantizer.outside:
        raise InputError("no grid holds an unbounded start; leave the start's grid out")
    return Start(quantizer, quantizer.distortion, quantizer.sampled)
