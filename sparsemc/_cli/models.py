"""The models of a model file, each with its chain."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import AccuracyWarning, InputError
from sparsemc._chain.build import build_chain, build_quietly
from sparsemc._chain.chain import Chain
from sparsemc._chain.plan import checked_plan, default_size
from sparsemc._cli import schema
from sparsemc._cli.dynamics import build_model
from sparsemc._cli.laws import build_noise
from sparsemc._cli.messages import located, suggestion
from sparsemc._laws.noise.base import Noise
from sparsemc._models.access import forward_map, model_shape
from sparsemc._models.diffusion import Diffusion
from sparsemc._models.discrete import ARCH, MartingaleKernel
from sparsemc._models.forward import ForwardMap

MAIN = "main"  # the name of the model in the table [model]


class FileModel:
    """A checked model with the settings of its chain. The chain is built on first use.

    Attributes
    ----------
    settings : ChainTable
        The model's own `chain` table, or else the one that the file shares.
    diffusion : Diffusion or None
        None for a model that is given in discrete time.
    horizon : float or None
    shape : tuple of int
        The shape of one state.
    assets : int
    """

    dates_are_times = True

    def __init__(
        self,
        place: str,
        model: ARCH | MartingaleKernel | Diffusion,
        horizon: float | None,
        steps: int | None,
        settings: schema.ChainTable,
        chain_place: str = "chain",
    ) -> None:
        self._place = place
        self._model = model
        self.settings = settings
        self.diffusion = self._model if isinstance(self._model, Diffusion) else None
        self.horizon = horizon
        self.shape = model_shape(self._model)
        self.assets = math.prod(self.shape)
        self._discrete = self._in_discrete_time(steps)

        self._noise = _given_noise(chain_place, settings)
        if self._discrete is not None:
            with located(chain_place):
                checked_plan(
                    self._discrete, settings.size, self._noise, settings.scheme, settings.grids
                )

    @classmethod
    def of_table(
        cls, place: str, table: schema.ModelTable, shared: schema.ChainTable
    ) -> "FileModel":
        """`shared` has the settings of the chain, unless the table has its own."""
        horizon = table.horizon if isinstance(table, schema.ContinuousModelTable) else None
        chain_place = f"{place}.chain" if table.chain else "chain"
        model = build_model(place, table)
        return cls(place, model, horizon, table.steps, table.chain or shared, chain_place)

    def _in_discrete_time(self, steps: int | None) -> ARCH | MartingaleKernel | None:
        if not isinstance(self._model, Diffusion):
            return self._model
        if steps is None:
            return None
        if self.horizon is None:
            raise InputError(f"{self._place}.horizon: this key is required")
        with located(self._place):
            return self._model.euler(self.horizon, steps)

    def forward_map(self, times: Floats) -> ForwardMap:
        return forward_map(self._model, times)

    @property
    def has_steps(self) -> bool:
        """False for a diffusion without `steps`, which has no Euler scheme and so no chain."""
        return self._discrete is not None

    @property
    def discrete(self) -> ARCH | MartingaleKernel:
        """The model in discrete time. For a diffusion, that is its Euler scheme."""
        if self._discrete is None:
            raise InputError(
                f'{self._place}.steps: this key is required, unless only "diffusion-price" is asked'
            )
        return self._discrete

    @property
    def times(self) -> Floats:
        """The times of its chain."""
        return self.discrete.times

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
        messages = [str(one.message) for one in caught if one.category is AccuracyWarning]
        return chain, " ".join(messages) or None

    @cached_property
    def coarse_chain(self) -> Chain | None:
        """The chain on cells twice as wide, against which the error of a value is estimated.

        It is None if the grids are not ours to choose, or too small to be coarsened.
        """
        if isinstance(self.settings.grids, list) or self.settings.scheme == "tree":
            return None
        sizes = self.settings.size or default_size(self.assets)
        coarse_sizes = np.asarray(sizes) // 2**self.assets
        corners_of_a_box = 2**self.assets
        if coarse_sizes.min() <= corners_of_a_box:
            return None
        return self._build(build_quietly, coarse_sizes.tolist(), self.chain.noises)

    def _build(
        self,
        build: Callable[..., Chain],
        size: int | list[int] | None,
        noise: Noise | Sequence[Noise] | None,
    ) -> Chain:
        model = self.discrete
        settings = self.settings
        with located(self._place):
            return build(model, size, noise=noise, scheme=settings.scheme, grids=settings.grids)


Models: TypeAlias = dict[str, FileModel]


def _given_noise(place: str, settings: schema.ChainTable) -> Noise | list[Noise] | None:
    """One noise for all steps, or one a step, or None if the choice is left to `build_chain`."""
    if settings.noise and settings.noises is not None:
        raise InputError(f"{place}: give noise or noises, not both")
    if settings.noise:
        with located(f"{place}.noise"):
            return build_noise(settings.noise)
    if settings.noises is not None:
        with located(f"{place}.noises"):
            return [build_noise(table) for table in settings.noises]
    return None


def find_model(place: str, name: str | None, models: Models, key: str = "model") -> FileModel:
    """The model that a question names under `key`: by default the only one, or else [model]."""
    if not models:
        raise InputError(f"{place}: this question needs a [model] table")
    if not name:
        name = next(iter(models)) if len(models) == 1 else MAIN
    if name not in models:
        raise InputError(f"{place}.{key}: no model is named {name!r}; {suggestion(name, models)}")
    return models[name]
