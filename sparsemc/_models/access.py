"""What the engines may ask of a model.

These are functions because the models' classes are public: a method without an underscore would
be a promise to users.
"""

from sparsemc._base.arrays import Floats
from sparsemc._models.diffusion import Diffusion
from sparsemc._models.discrete import ARCH, DiscreteModel, MartingaleKernel
from sparsemc._models.dividends import CashDividends
from sparsemc._models.forward import ForwardMap
from sparsemc._models.rates import Rates


def model_shape(model: Diffusion | DiscreteModel) -> tuple[int, ...]:
    """Return the shape of one state: ``()`` for a scalar model, and ``(d,)`` for a vector one."""
    return model._shape


def rates_of(model: Diffusion | DiscreteModel) -> Rates:
    return model._rates


def breaks_of(model: Diffusion) -> Floats | None:
    """The declared times at which sigma or a rate may jump. None if they must be searched for."""
    return model.breaks


def cash_dividends_of(model: Diffusion | DiscreteModel) -> CashDividends:
    return model._rates.cash_dividends


def forward_map(model: Diffusion | DiscreteModel, times: Floats) -> ForwardMap:
    return model._rates.forward_map(times)


def theta_at(model: ARCH, k: int, states: Floats) -> Floats:
    """Evaluate theta at step k and states ``(N, d)``. The checked result is ``(N, d, q)``."""
    return model._coefficients(k, states)


def kernel_at(model: MartingaleKernel, k: int, states: Floats, z: Floats) -> Floats:
    """Evaluate and check G at step k, for states ``(n, d)`` and noises ``(n, q)``."""
    return model._images(k, states, z)


def volatility_at(model: Diffusion, time: float, states: Floats) -> Floats:
    """Evaluate the volatility of X at `states`. The checked result is ``(N, d, q)``."""
    return model._volatility(time, states)


def has_exact_lipschitz(model: DiscreteModel) -> bool:
    """Whether we know `model.lipschitz` ourselves, in the Frobenius norm too."""
    return model._lipschitz_is_exact


def exact_lipschitz(model: Diffusion) -> float | None:
    """The Lipschitz constant of the volatility of X, if we know it ourselves."""
    return model._exact_lipschitz()
