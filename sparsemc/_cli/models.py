"""From the tables of a model file to models and chains."""

from functools import cached_property
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.build import build_chain
from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.formula import Formula
from sparsemc._cli.modelfile import at
from sparsemc._models.arch import ARCH
from sparsemc._models.correlation import correlation_factor, correlation_matrix
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._noise.gaussian import TruncatedGaussian


class FileModel:
    """A checked model with its chain settings. Its chains are built on first use."""

    def __init__(self, place: str, table: schema.ModelTable, shared: schema.ChainTable) -> None:
        self.place, self.table, self.settings = place, table, table.chain or shared
        self.arch = _arch(place, table)
        self.assets = self.arch._shape[0] if self.arch._shape else 1
        self._noise = None
        if noise := self.settings.noise:
            with at(f"{place}.chain.noise" if table.chain else "chain.noise"):
                self._noise = TruncatedGaussian(noise.radius, region=noise.region)

    @cached_property
    def chain(self) -> Chain:
        return self._build(self.settings.size, self._noise, self.settings.grids)

    @cached_property
    def coarse_chain(self) -> Chain | None:
        """The chain on cells twice as wide, or None if the grids are given or too small."""
        size = max(len(grid) for grid in self.chain.grids[1:]) // 2**self.assets
        if self.settings.grids or size <= 2**self.assets:
            return None
        return self._build(size, self.chain.noises[0], None)

    def _build(self, size: int | None, noise: Any, grids: Any) -> Chain:
        with at(self.place):
            return build_chain(
                self.arch, size, noise=noise, scheme=self.settings.scheme, grids=grids
            )


def _arch(place: str, table: schema.ModelTable) -> ARCH:
    if isinstance(table, schema.ArchTable):
        theta = _coefficient(f"{place}.theta", table.theta, table.corr, table.x0, ("k", "X", "S"))
        with at(place):
            return ARCH(theta, table.x0, table.steps)
    if isinstance(table, schema.DiffusionTable):
        sigma = _coefficient(f"{place}.sigma", table.sigma, table.corr, table.spot, ("t", "S"))
    with at(place):
        rates = (table.rate, table.dividend)
        if isinstance(table, schema.DiffusionTable):
            diffusion = Diffusion(sigma, table.spot, *rates)
        elif isinstance(table, schema.CevTable):
            diffusion = CEV(table.spot, table.vol, table.beta, *rates, corr=table.corr)
        else:
            diffusion = BlackScholes(table.spot, table.vol, *rates, corr=table.corr)
        return diffusion.euler(table.horizon, table.steps)


def _coefficient(place: str, entry: Any, corr: Any, start: Any, names: tuple[str, ...]) -> Function:
    """theta or sigma, from one formula, a list with one an asset, or a matrix of them."""
    shape = np.shape(start)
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
