"""Ever finer chains for one diffusion and one set of dates."""

import math

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._models.access import exact_lipschitz, forward_map
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._pricing.discretisations.discretisation import Discretisation
from sparsemc._pricing.discretisations.hierarchy import DENSITIES, GridHierarchy
from sparsemc._pricing.discretisations.local import LocalVolatilityChain
from sparsemc._pricing.discretisations.lognormal import LognormalChain, loadings
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile
from sparsemc._pricing.payoff_batch import PayoffBatch

_RATIO = 1.4


class DiffusionHierarchy(GridHierarchy):
    """Exact lognormal steps where the model has them, and otherwise jumps between neighbours."""

    def __init__(self, model: Diffusion, spot: Floats, times: Floats, tol: float) -> None:
        self.model, self.spot, self.times, self.tol, d = model, spot, times, tol, len(spot)
        self.steps = len(times)
        self.forward = forward_map(model, times)
        self.discounts = self.forward.discounts
        self.growth = forward_map(model, times).growth.reshape(len(times), d)
        self._spaces: dict[tuple[float, ...], Discretisation] = {}
        self._survey, self.factor = None, np.zeros((d, 1))
        if isinstance(model, BlackScholes) or (
            isinstance(model, CEV) and exact_lipschitz(model) != math.inf
        ):
            self.factor = loadings(np.full(d, model.vol), model.corr, spot)
        else:
            survey = VolatilityProfile(model, spot, times)
            self._survey = None if survey.scales == [None] else survey
        self.exact = self._survey is None
        if self._survey is None:
            self.moves = spot[:, None] * self.factor * math.sqrt(times[0])
            sizes = np.linalg.svd(self.factor, compute_uv=False) if d > 1 else self.factor[0]
            longest = (times[1:] - times[:-1]).max(initial=times[0])
            self.small_steps = float(sizes[0]) * math.sqrt(longest) < 0.3 * d
            self.degenerate = len(sizes) < d or bool(sizes[-1] <= 0.02 * sizes[0])
        else:
            self.moves = np.diag(self._survey.units * np.sqrt(self._survey.steps[0]))
            widest = self._survey.units * np.sqrt(self._survey.steps.max(axis=0))
            self.small_steps, self.degenerate = bool((widest < 0.3 * d * np.abs(spot)).all()), False
        self.rank = self.moves.shape[1]
        self.size = max(float((np.abs(spot) * self.growth * self.discounts[:, None]).max()), 1.0)
        # The tails beyond it hold a thousandth of the tolerance, for a payoff of the spot's size.
        self._radius = min(math.sqrt(2 * math.log(max(200 * self.size / tol, 1e4))), 9.0)

    def moved(self, spot: Floats) -> "DiffusionHierarchy":
        return DiffusionHierarchy(self.model, spot, self.times, self.tol)

    def is_planar_integral(self, batch: PayoffBatch) -> bool:
        return self.exact and self.rank == 2 and len(self.times) == 1 and batch.few_memories

    def density(self, level: int, batch: PayoffBatch) -> float:
        """Nodes to a step's deviation. With no memory to interpolate, a finer start is cheap."""
        if self.exact and self.rank == 3 and batch.smooth_sum:  # the tables are large, and smooth
            return float(0.9 * 1.27**level)
        if self.exact:
            return float((2.5 if self.is_planar_integral(batch) else 1.5) * _RATIO**level)
        return DENSITIES[level + 2 * (batch.few_memories and self.rank == 1)]

    def discretisation(self, level: int, batch: PayoffBatch) -> Discretisation:
        density, radius = self.density(level, batch), self._radius
        if (
            self.rank == 1 and not batch.piecewise_linear
        ):  # it may be far larger than the spot, far out
            radius = max(radius, 7.0)
        radius += 0.5 * self.is_planar_integral(batch)
        # Along the lines, stencils limit the accuracy. A plain sum needs them only at its end.
        along = 1.7 if batch.few_memories and self.rank == 1 else 1.0 if batch.smooth_sum else 1.35
        along *= density * (
            1.2 if self.is_planar_integral(batch) else 1.6 if len(self.times) == 1 else 1
        )
        # A last payment on two assets is cheap to look at closely, for corners and small regions.
        across = 5.0 if self.rank == 2 and batch.few_memories else 1.0
        key = density, along * self.exact, across * self.exact, (radius := radius + 0.25 * level)
        if key not in self._spaces and self._survey is not None:
            self._spaces[key] = LocalVolatilityChain(self._survey, int(density), radius)
        elif key not in self._spaces:
            nodes = np.full((len(self.times), self.rank), density)
            nodes[-1] *= across if len(self.times) < 5 else math.sqrt(across)
            nodes[:, -1] = along
            grid = self.times, self.growth, nodes, radius
            self._spaces[key] = LognormalChain(self.spot, self.factor, *grid)
        return self._spaces[key]
