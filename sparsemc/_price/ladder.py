"""Ever finer chains for one diffusion and one set of dates."""

import math

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._price.lognormal import Lognormal, loadings
from sparsemc._price.space import Space

_RATIO = 1.4
_DENSITIES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
LEVELS = len(_DENSITIES) - 2


class Ladder:
    """Attributes
    ----------
    exact : whether the steps have the exact law, so that there is nothing to extrapolate.
    rank : the dimension of the grids.
    moves : ``(d, rank)``, what one deviation of each noise does to the spot by the first date.
    blind : whether the grids miss some direction in which the spot can be moved.
    """

    def __init__(self, model: Diffusion, spot: Floats, times: Floats, tol: float) -> None:
        self.model, self.spot, self.times, self.tol, d = model, spot, times, tol, len(spot)
        self.discounts = model._rates.discount(times)
        self._growth = model._rates.growth(times).reshape(len(times), d)
        self._spaces: dict[tuple[int, bool], Space] = {}
        self._survey, self._factor = None, np.zeros((d, 1))
        if isinstance(model, BlackScholes) or (
            isinstance(model, CEV) and model._exact_lipschitz() < math.inf
        ):
            self._factor = loadings(np.full(d, model.vol), model.corr, spot)
        else:
            from sparsemc._price.survey import Survey  # scipy.interpolate is slow to import

            survey = Survey(model, spot, times)
            self._survey = None if survey.scales == [None] else survey
        self.exact = self._survey is None
        if self._survey is None:
            self.moves = spot[:, None] * self._factor * math.sqrt(times[0])
            sizes = np.linalg.svd(self._factor, compute_uv=False) if d > 1 else self._factor[0]
            self.blind = len(sizes) < d or bool(sizes[-1] <= 0.02 * sizes[0])
        else:
            self.moves = np.diag(self._survey.units * np.sqrt(self._survey.steps[0]))
            self.blind = False
        self.rank = self.moves.shape[1]
        self.size = max(float((np.abs(spot) * self._growth * self.discounts[:, None]).max()), 1.0)
        # The tails beyond it hold a thousandth of the tolerance, for a payoff of the spot's size.
        radius = math.sqrt(2 * math.log(max(200 * self.size / tol, 1e4)))
        self._radius = min(max(radius, 7.0 if self.rank == 1 else 0), 9.0)

    def density(self, level: int, light: bool) -> float:
        """`light` is for payoffs with no memory to interpolate, which can afford a finer start."""
        if self.exact:
            return float(1.5 * _RATIO**level)
        return _DENSITIES[level + 2 * (light and self.rank == 1)]

    def space(self, level: int, light: bool) -> Space:
        if (level, light) not in self._spaces:
            density, radius = self.density(level, light), self._radius + 0.25 * level
            if self._survey is None:
                along = density * (1.3 if not light else 2.2 if self.rank == 1 else 1.4)
                along *= 1.5 if len(self.times) == 1 else 1
                space: Space = Lognormal(
                    self.spot, self._factor, self.times, self._growth, (along, density), radius
                )
            else:
                from sparsemc._price.local import Local

                space = Local(self._survey, int(density), radius)
            self._spaces[level, light] = space
        return self._spaces[level, light]
