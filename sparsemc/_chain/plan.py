"""The settings of `build_chain`, checked, and refused early if they cannot fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._chain.given import ShrinkingGrids, checked_grids
from sparsemc._chain.rows.moves import Move
from sparsemc._chain.step import SCHEMES
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.convert import as_noise
from sparsemc._laws.noise.finite import FiniteNoise
from sparsemc._models.access import model_shape
from sparsemc._models.discrete import DiscreteModel, MartingaleKernel
from sparsemc._numerics.geometry.mesh import check_mesh_fits
from sparsemc._numerics.integrate.csr import ENTRY_BYTES, SMALLER

GRID_RULES = ("optimal", "fixed", "reachable")
DEFAULT_SIZE_ON_A_LINE = 400
DEFAULT_SIZE = 2500
_MOST_COUNTED = 1e300  # a larger count of points would overflow
_TREE_BYTES = 48  # for each point of a tree, and as much again for each coordinate, while sorting


@dataclass(frozen=True)
class ChainPlan:
    """`sizes` and `grids` have an entry for each time, and `noises` one for each step."""

    scheme: str
    sizes: list[int]
    limited: bool  # whether the user set the sizes
    grids: list[Floats | None]
    rule: str | None  # one of GRID_RULES, or None for the default grids and the user's own
    noises: list[Noise | None]
    shrink: bool  # whether a row that would leave the hull is shrunk, or refused


def default_size(d: int) -> int:
    return DEFAULT_SIZE_ON_A_LINE if d == 1 else DEFAULT_SIZE


def checked_plan(model: object, size: Any, noise: Any, scheme: Any, grids: Any) -> ChainPlan:
    if not isinstance(model, DiscreteModel):
        raise InputError(
            f"model must be an ARCH or a MartingaleKernel, not {model!r:.80}; "
            "for a diffusion, pass diffusion.euler(horizon, steps)"
        )
    scheme = checks.choice(scheme, "scheme", SCHEMES)
    noises = _checked_noises(noise, model.steps)
    _check_scheme(model, scheme, noises, grids)
    rule = checks.choice(grids, "grids", GRID_RULES) if isinstance(grids, str) else None
    if rule in ("optimal", "fixed") and scheme == "primal":
        raise InputError(f"{rule} grids are dual ones; leave grids out of the primal scheme")

    sizes = _checked_sizes(model, size)
    given: list[Floats | None] = [None] * (model.steps + 1)
    if grids is not None and rule is None:
        if size is not None:
            raise InputError("give size or grids, not both")
        own_grids = _checked_own_grids(model, grids)
        given[-len(own_grids) :] = own_grids
        sizes = [len(grid) for grid in own_grids]
    if len(sizes) == model.steps:  # the start has the size of the first step
        sizes.insert(0, sizes[0])
    if rule == "fixed" and len(set(sizes[1:])) > 1:
        raise InputError("a fixed grid has one size for all steps; give size as one number")
    shrink = grids is None or rule in ("optimal", "fixed") or isinstance(grids, ShrinkingGrids)
    return ChainPlan(scheme, sizes, size is not None, given, rule, noises, shrink)


def _check_scheme(
    model: DiscreteModel, scheme: str, noises: list[Noise | None], grids: Any
) -> None:
    if scheme == "tree" and not all(isinstance(noise, FiniteNoise) for noise in noises):
        raise InputError(
            "a tree needs a finite noise, such as Rademacher() or QuantizedGaussian(5)"
        )
    if scheme == "tree" and grids is not None:
        raise InputError("a tree makes its own grids; leave grids out")
    if isinstance(model, MartingaleKernel) and (None in noises or scheme == "matched"):
        raise InputError(
            "a MartingaleKernel needs the noise under which it is a martingale, and has no theta "
            "for the matched scheme to rescale"
        )


def _checked_sizes(model: DiscreteModel, size: Any) -> list[int]:
    default = default_size(math.prod(model_shape(model)))
    sizes = _each(size, "sizes", model.steps)
    return [default if each is None else checks.integer(each, "size") for each in sizes]


def _checked_own_grids(model: DiscreteModel, grids: Any) -> list[Floats]:
    states = _each(checked_grids(grids), "grids", model.steps)
    shape = model_shape(model)
    if states[0].shape[1:] != shape:
        wanted = f"(N, {shape[0]})" if shape else "(N,)"
        raise InputError(f"this model needs grids of shape {wanted}, not {states[0].shape}")
    return [as_columns(grid) for grid in states]


def _checked_noises(noise: Any, steps: int) -> list[Noise | None]:
    """A noise that serves several steps stays one object, so that they can be seen to be alike."""
    given = _each(noise, "noises", steps, start=False)
    distinct = {id(z): z for z in given}
    converted = {key: None if z is None else as_noise(z) for key, z in distinct.items()}
    return [converted[id(z)] for z in given]


def _each(value: Any, name: str, steps: int, start: bool = True) -> list[Any]:
    """One value for each step, and perhaps one before them for the start."""
    array = hasattr(value, "__array__") and np.ndim(value)
    if not (array or isinstance(value, list | tuple | range)):
        return [value] * steps
    if len(value) not in (steps, steps + start):
        also = f", or {steps + 1} with that of the start" if start else ""
        raise InputError(
            f"a model of {steps} steps needs {steps} {name}{also}; there are {len(value)}"
        )
    return list(value)


def check_fits(plan: ChainPlan, move: Move, atoms: list[int | None], d: int) -> None:
    """Estimate the whole chain from its first move, before any row is built.

    `atoms` counts the values of each step's noise, and d is the dimension that the move spans.
    """
    if plan.scheme == "tree":
        _check_tree_fits(plan, move, atoms)
        return
    count = float(len(move.sources))
    entries = 0.0
    meshed = 0  # the size of the largest grid that needs a mesh
    steps = zip(plan.sizes[1:], plan.grids[1:], atoms, _shares(plan, move) ** d, strict=True)
    for size, grid, values, share in steps:
        if values is None or (
            plan.scheme != "primal" and (count * values > size or grid is not None)
        ):
            meshed = max(meshed, size)
        entries += count * min(size, values * (d + 1) if values else size * share + d + 1)
        count = min(size, count * values) if values else size
    if plan.rule == "fixed":  # one matrix may serve every step; `FixedGrid` counts the others
        entries /= len(atoms)
        meshed = plan.sizes[1]
    if meshed:
        check_mesh_fits(meshed, d)
    require_memory(entries * ENTRY_BYTES, f"a chain of about {entries:.3g} non-zeros", SMALLER)


def _check_tree_fits(plan: ChainPlan, move: Move, atoms: list[int | None]) -> None:
    count = float(len(move.sources))
    for k, (size, values) in enumerate(zip(plan.sizes[1:], atoms, strict=True), start=1):
        count = min(count * (values or 1), _MOST_COUNTED)
        if plan.limited and count > size:
            raise InputError(
                f"the tree would have {count:,.0f} points at step {k}, and size is {size:,}; "
                "use fewer steps, a smaller noise, or the dual scheme"
            )
    size_in_bytes = count * (_TREE_BYTES + _TREE_BYTES * move.sources.shape[1])
    remedy = "use fewer steps, or the dual scheme"
    require_memory(size_in_bytes, f"a tree of {count:.3g} points", remedy)


def _shares(plan: ChainPlan, move: Move) -> Floats:
    """A Gaussian row covers its reach, out of a grid that widens like the root of the step."""
    reach = np.median(move.reach(np.eye(move.sources.shape[1])), axis=0)
    half = np.ptp(move.sources, axis=0) / 2 + np.outer(np.arange(1, len(plan.sizes)) ** 0.5, reach)
    for k, grid in enumerate(plan.grids[1:]):
        if grid is not None:
            half[k] = np.ptp(grid, axis=0) / 2
    return np.asarray(
        np.divide(reach, half, out=np.ones(half.shape), where=half > reach).min(axis=1)
    )
