"""From the tables of a model file to models and chains."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import AccuracyWarning, InputError
from sparsemc._chain.build import build_chain, build_quietly
from sparsemc._chain.chain import Chain
from sparsemc._chain.plan import checked_plan, default_size
from sparsemc._cli import schema
from sparsemc._cli.answers import at
from sparsemc._cli.formula import Formula, suggestion
from sparsemc._cli.laws import given_law, given_noise
from sparsemc._models.access import model_shape, rates_of
from sparsemc._models.correlation import correlation_factor, correlation_matrix
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._models.discrete import ARCH, MartingaleKernel
from sparsemc._models.start import checked_start

MAIN = "main"  # the name of [model]


class FileModel:
    """A checked model with its chain settings. Its chains are built on first use.

    A diffusion without `steps` has no Euler scheme, and so no chain.
    """

    def __init__(self, place: str, table: schema.ModelTable, shared: schema.ChainTable) -> None:
        self.place, self.table, self.settings = place, table, table.chain or shared
        model = _model(place, table)
        self.shape = model_shape(model)
        self.assets = math.prod(self.shape)
        self.rates = rates_of(model)
        self.diffusion = model if isinstance(model, Diffusion) else None
        self.horizon: float | None = getattr(table, "horizon", None)
        self._discrete = None if isinstance(model, Diffusion) else model
        if self.diffusion and table.steps is not None:
            if self.horizon is None:
                raise InputError(f"{place}.horizon: this key is required")
            with at(place):
                self._discrete = self.diffusion.euler(self.horizon, table.steps)
        self._noise: Any = None
        key, settings = f"{place}.chain" if table.chain else "chain", self.settings
        if settings.noise and settings.noises is not None:
            raise InputError(f"{key}: give noise or noises, not both")
        if settings.noise:
            with at(f"{key}.noise"):
                self._noise = given_noise(settings.noise)
        if settings.noises is not None:
            with at(f"{key}.noises"):
                self._noise = [given_noise(noise) for noise in settings.noises]
        if self._discrete is not None:
            with at(key):
                checked_plan(
                    self._discrete, settings.size, self._noise, settings.scheme, settings.grids
                )

    @property
    def has_steps(self) -> bool:
        return self._discrete is not None

    @property
    def discrete(self) -> ARCH | MartingaleKernel:
        if self._discrete is None:
            raise InputError(
                f'{self.place}.steps: this key is required, unless only "diffusion-price" is asked'
            )
        return self._discrete

    @property
    def chain(self) -> Chain:
        return self._chain_and_warning[0]

    @property
    def warning(self) -> str | None:
        """What `build_chain` says if the chain is known to be poor."""
        return self._chain_and_warning[1]

    @cached_property
    def _chain_and_warning(self) -> tuple[Chain, str | None]:
        # The filters are global, but the command owns its process and builds one chain at a time.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            chain = self._build(build_chain, self.settings.size, self._noise)
        ours = [str(one.message) for one in caught if one.category is AccuracyWarning]
        return chain, " ".join(ours) or None

    @cached_property
    def coarse_chain(self) -> Chain | None:
        """The chain on cells twice as wide, if its grids are ours to choose and large enough."""
        sizes = self.settings.size or default_size(self.assets)
        coarse = np.asarray(sizes) // 2**self.assets
        given = isinstance(self.settings.grids, list) or self.settings.scheme == "tree"
        if given or coarse.min() <= 2**self.assets:
            return None
        return self._build(build_quietly, coarse.tolist(), self.chain.noises)

    def _build(self, build: Callable[..., Chain], size: Any, noise: Any) -> Chain:
        model, scheme, grids = self.discrete, self.settings.scheme, self.settings.grids
        with at(self.place):
            return build(model, size, noise=noise, scheme=scheme, grids=grids)


def _model(place: str, table: schema.ModelTable) -> ARCH | MartingaleKernel | Diffusion:
    key = "x0" if isinstance(table, schema.ArchTable | schema.KernelTable) else "spot"
    if (getattr(table, key) is None) == (table.start is None):
        raise InputError(f"{place}: give either {key}, or start for a random one")
    with at(f"{place}.{'start' if table.start else key}"):
        x0, shape = checked_start(
            given_law(table.start) if table.start else getattr(table, key), key
        )
    if isinstance(table, schema.KernelTable):
        kernel = _kernel(f"{place}.next", table, shape)
        with at(place):
            q = table.noise_dimension or math.prod(shape)
            return MartingaleKernel(
                kernel, x0, table.steps, noise_dimension=q, lipschitz=table.lipschitz
            )
    if isinstance(table, schema.ArchTable):
        theta = _coefficient(f"{place}.theta", table.theta, table.corr, shape, ("k", "X", "S"))
        with at(place):
            return ARCH(theta, x0, table.steps, lipschitz=table.lipschitz)
    if isinstance(table, schema.DiffusionTable):
        sigma = _coefficient(f"{place}.sigma", table.sigma, table.corr, shape, ("t", "S"))
    rates = _curve(f"{place}.rate", table.rate), _curve(f"{place}.dividend", table.dividend)
    with at(place):
        if isinstance(table, schema.DiffusionTable):
            return Diffusion(sigma, x0, *rates, lipschitz=table.lipschitz)
        if isinstance(table, schema.CevTable):
            return CEV(x0, table.vol, table.beta, *rates, corr=table.corr)
        return BlackScholes(x0, table.vol, *rates, corr=table.corr)


def _curve(place: str, entry: Any) -> Any:
    """A rate or a dividend: a number, a formula in t, or a list of those."""
    if isinstance(entry, list):
        return [_curve(f"{place}[{i}]", part) for i, part in enumerate(entry, start=1)]
    if not isinstance(entry, str):
        return entry
    with at(place):
        formula = Formula(entry, {"t": 0})
    return lambda t: formula({"t": t})


def _kernel(place: str, table: schema.KernelTable, shape: tuple[int, ...]) -> Function:
    d, texts = math.prod(shape), table.next if isinstance(table.next, list) else [table.next]
    names = {"k": 0, "X": d, "S": d, "Z": table.noise_dimension or d}
    with at(place):
        if len(texts) != d:
            raise InputError(f"there must be a formula for each of the {d} assets")
        formulas = [Formula(str(text), names) for text in texts]

    def kernel(k: int, x: Floats, z: Floats) -> Floats:
        values = {"k": k, "X": as_columns(x), "S": as_columns(x), "Z": as_columns(z)}
        columns = [np.broadcast_to(formula(values), len(x)) for formula in formulas]
        return np.stack(columns, axis=1).reshape(x.shape)

    return kernel


def _coefficient(
    place: str, entry: Any, corr: Any, shape: tuple[int, ...], names: tuple[str, ...]
) -> Function:
    """theta or sigma, from one formula, a list with one an asset, or a matrix of them."""
    d = shape[0] if shape else 1
    rows = entry if isinstance(entry, list) else [entry]
    full = any(isinstance(row, list) for row in rows)
    rows = rows if full else [[text] for text in rows]
    with at(place):
        if len(rows) != d or len({len(row) for row in rows}) != 1 or not rows[0]:
            raise InputError(
                f"a model of {d} asset{'s' * (d > 1)} needs a formula for each, or a matrix with a "
                "row for each, all of one length"
            )
        if not shape and len(rows[0]) > 1:
            raise InputError("for one asset with several noises, write its start as a list: [100]")
        if full and corr is not None:
            raise InputError("a matrix holds the correlation already; remove corr")
        factor = correlation_factor(correlation_matrix(corr, shape))
    variables = {names[0]: 0} | dict.fromkeys(names[1:], d)
    formulas = []
    for i, row in enumerate(rows, start=1):
        for j, text in enumerate(row, start=1):
            with at(place + f"[{i}]" * isinstance(entry, list) + f"[{j}]" * full):
                formulas.append(Formula(str(text), variables))

    def coefficient(clock: float, states: Floats) -> Floats:
        values = {names[0]: clock} | dict.fromkeys(names[1:], as_columns(states))
        columns = [np.broadcast_to(formula(values), len(states)) for formula in formulas]
        matrices = np.stack(columns, axis=1).reshape(len(states), d, -1)
        return (matrices if full else matrices * factor) if shape else matrices[:, 0, 0]

    return coefficient


def find_model(place: str, name: str | None, models: dict[str, FileModel]) -> FileModel:
    if not models:
        raise InputError(f"{place}: this question needs a [model] table")
    name = name or (next(iter(models)) if len(models) == 1 else MAIN)
    if name not in models:
        raise InputError(
            f"{place}.model: no model is named {name!r}; {suggestion(name, [*models])}"
        )
    return models[name]
