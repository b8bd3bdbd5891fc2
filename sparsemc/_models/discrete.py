"""Martingale models in discrete time."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, frozen, show
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._models.rates import Rates
from sparsemc._models.start import StartLike, checked_start

_BYTES_PER_STEP = 1e3  # a rough allowance for what any chain of the model keeps for a step


class DiscreteModel:
    """What the models in discrete time share."""

    def __init__(self, x0: StartLike, steps: int, lipschitz: ArrayLike | None) -> None:
        self.x0, self._shape = checked_start(x0)
        self.steps = checks.integer(steps, "steps")
        what = f"a model of {self.steps:,} steps"
        require_memory(_BYTES_PER_STEP * self.steps, what, "use fewer steps")
        self.times = frozen(np.arange(self.steps + 1.0))
        self.lipschitz = None if lipschitz is None else checked_lipschitz(lipschitz, self.steps)
        # This is true if we derived `lipschitz` ourselves. It then holds in the Frobenius norm too.
        self._lipschitz_is_exact = False
        self._rates = Rates(0, 0, self._shape)

    def _summary(self) -> str:
        return f"{self.steps} steps to time {self.times[-1]:g}, {describe_shape(self._shape)}"


class ARCH(DiscreteModel):
    """The martingale ``X[k+1] = X[k] + theta(k, X[k]) Z[k+1]``.

    Parameters
    ----------
    theta : callable
        ``theta(k, x)`` maps states ``(N,)`` to ``(N,)`` for a scalar model, and ``(N, d)`` to
        ``(N, d, q)`` for a vector one. It may return a constant: a number, or a ``(d, q)`` matrix.
    x0 : number, vector or law
        A vector is always one point.
    steps : int
    lipschitz : float, or one a step, optional
        A Lipschitz constant of theta in x, in the operator norm, for error bounds.

    Attributes
    ----------
    times : ndarray
        0, 1, ..., `steps`, unless the model is the Euler scheme of a diffusion.

    Examples
    --------
    >>> sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, steps=6)
    ARCH(6 steps to time 6, scalar)
    """

    def __init__(
        self, theta: Function, x0: StartLike, steps: int, *, lipschitz: ArrayLike | None = None
    ) -> None:
        self.theta = checks.function(theta, "theta")
        super().__init__(x0, steps, lipschitz)

    def _coefficients(self, k: int, states: Floats) -> Floats:
        """Evaluate theta at step k and states ``(N, d)``. The checked result is ``(N, d, q)``."""
        states = states.reshape(-1, *self._shape)
        values = checks.call(partial(self.theta, k), [states], "theta")
        return checks.coefficients(values, states, f"theta of step {k}")

    def __repr__(self) -> str:
        return f"ARCH({self._summary()})"


class MartingaleKernel(DiscreteModel):
    """The general Markov martingale ``X[k+1] = G(k, X[k], Z[k+1])``, driven by a bounded noise.

    `build_chain` must be given the noise: any finite one, or for a scalar model also a
    `TruncatedGaussian`. It refuses the model unless ``E G(k, x, Z) = x`` at every state.

    Parameters
    ----------
    G : callable
        ``G(k, x, z)`` maps states and noises, both ``(n,)``, to ``(n,)`` for a scalar model. For a
        vector one it maps ``(n, d)`` and ``(n, q)`` to ``(n, d)``. Under Gaussian noise it is
        called from several threads at once.
    x0 : number, vector or law
    steps : int
    noise_dimension : int, optional
        q, for a vector model. By default that of the noise's points, or else d.
    lipschitz : float, or one a step, optional
        A constant L with ``E |G(k, x, Z) - G(k, y, Z)|^2 <= L^2 |x - y|^2``, for error bounds.

    Examples
    --------
    >>> model = sm.MartingaleKernel(lambda k, x, z: x * np.exp(0.1 * z) / np.cosh(0.1), 100, 20)
    >>> round(sm.build_chain(model, 200, noise=sm.Rademacher()).marginal(-1).mean, 9)
    100.0
    """

    def __init__(
        self,
        G: Function,
        x0: StartLike,
        steps: int,
        *,
        noise_dimension: int | None = None,
        lipschitz: ArrayLike | None = None,
    ) -> None:
        self.G = checks.function(G, "G")
        super().__init__(x0, steps, lipschitz)
        self.noise_dimension = noise_dimension
        if noise_dimension is not None and checks.integer(noise_dimension, "noise_dimension") > 1:
            self._require_vector()

    def _require_vector(self) -> None:
        if not self._shape:
            raise InputError("a scalar model has a scalar noise; for several, write x0 as [x0]")

    def _images(self, k: int, states: Floats, z: Floats) -> Floats:
        """Evaluate and check G at step k, for states ``(n, d)`` and noises ``(n, q)``."""
        if z.shape[1] > 1:
            self._require_vector()
        x = states if self._shape else states[:, 0]
        noises = z if self._shape else z[:, 0]
        images = checks.call(partial(self.G, k), [x, noises], "G")
        if images.shape != x.shape:
            raise InputError(f"G returned shape {images.shape}; it must return {x.shape}, like x")
        images = images.reshape(states.shape)
        if not np.isfinite(images).all():
            i = int(np.isfinite(images).all(axis=1).argmin())
            raise InputError(
                f"G of step {k} is {show(images[i])} at the state {show(states[i])} and the noise "
                f"{show(z[i])}; it must be finite wherever the noise can reach"
            )
        return images

    def __repr__(self) -> str:
        return f"MartingaleKernel({self._summary()})"


def checked_lipschitz(value: ArrayLike, steps: int) -> Floats:
    """Check a user's Lipschitz constant, and return one for each step."""
    constants = checks.real_array(value, "lipschitz")
    if constants.shape not in ((), (steps,)) or not (constants >= 0).all():
        alternative = ", or one a step" if steps > 1 else ""
        raise InputError(f"lipschitz must be a non-negative number{alternative}")
    return frozen(np.broadcast_to(constants, steps).copy())


def describe_shape(shape: tuple[int, ...]) -> str:
    return f"dimension {shape[0]}" if shape else "scalar"
